"""The chance of 15 minutes under 70 mg/dL in the next seven hours.

- outcome.py: what counts as a low in the night, and the nights that are trained and scored on.
- recent.py, past.py and on_board.py: what the last hours, the earlier days and the logs say.
- inputs.py: the numbers that a method makes of those, and factors.py: the sentences.
- base.py: the answer, with the rules that no fit can change.
- additive.py: the method.
"""
