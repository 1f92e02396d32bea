"""When a person seems to have eaten, from glucose alone. docs/models/meal-detection.md is its card.

- From readings to flags: `rises` finds the candidates, a method scores them, `flagging` raises a flag where a score
  crosses one of the `thresholds`, and `outcomes` gives it a probability and an onset. `base` runs these steps.
- For training and scoring: `labels` reads a log, and `examples` picks the rises that a network learns from.
- The methods are `network` (the default), `lstm`, `sarima` and `grid`.
"""
