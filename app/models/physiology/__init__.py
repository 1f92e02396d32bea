"""What insulin and carbs do to glucose. Every answer that must obey the body draws on this one model.

- action.py: how fast a bolus acts and food is absorbed.
- body.py: how strongly they move one patient's glucose.
- refinement.py: how far a calibration may change that.
- effects.py: what the logged entries have yet to do.
- no_action.py: glucose if nobody eats or doses.
"""
