"""The three-hour glucose curve of a meal. docs/models/meal-response.md is its card.

- Shared: `base` is the interface, `meals` finds the meals of a history, `state` describes the patient at one,
  and `curves` shapes the answer.
- `planning` joins a method's curve to the forecast and the physiology, and is what the service calls.
- The default method is `hierarchical`, with its inputs in `hierarchical_inputs`.
- The method `physiological` takes the steps of Fonnegra 2020: `windows` (1 and 2), `history_fit` (3 to 5),
  `absorption` (6) and `physiological` (7). `equations` is its model of the body, and `summaries` shows its fits.
"""
