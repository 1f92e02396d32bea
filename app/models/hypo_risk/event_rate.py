"""Method `event_rate`, the default: a Poisson model of next week's lows, from the patient's own lows and near misses.

The method is ours and follows no paper. event_rate_inputs.py has its inputs, and docs/models/hypo-risk.md its scores.
"""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from app.glucose.history import Array, History
from app.glucose.units import DAY_S
from app.models.base import Training
from app.models.hypo_risk.base import CONTEXT_S, Factor, RiskModel, Score
from app.models.hypo_risk.event_rate_inputs import INPUTS, Group, input_row, measure
from app.models.hypo_risk.link import fit_link, link_arrays
from app.models.hypo_risk.outcome import Outcome, training_weeks

_MAX_COUNTED_LOWS = 4  # in a training week, since one bad sensor day can hold many
_PENALTY = 400.0  # large, since the daily training weeks overlap sevenfold
_ADDED_SD = 1e-3  # an input may not vary at all, as when everyone wears the same sensor
_DEVICE_INPUTS = {each.name for each in INPUTS.inputs if each.group is Group.DEVICE}


class EventRate(RiskModel):
    """The score is the log of the rate of lows, against a typical patient's. Its own arrays are these.

    input_mean  (INPUTS,)  The typical patient: each input's mean in training.
    slopes      (INPUTS,)  The change of the score for a unit of each input.
    """

    method = "event_rate"
    defaults = asdict(Outcome())

    def _score(self, history: History, at_s: float) -> Score:
        arrays = self.weights.arrays
        measures = measure(history, at_s, self.outcome)
        effects = (input_row(measures) - arrays["input_mean"]) * arrays["slopes"]
        factors = []
        for name, measured in measures.items():
            effect = float(effects[INPUTS.position(name)])
            factors.append(Factor(name, measured.text, measured.shown_value, round(effect, 3)))
        return Score(effects.sum(), sorted(factors, key=_order_shown))

    @classmethod
    def _fit(cls, histories: Sequence[History], training: Training) -> dict[str, Array]:
        """Counts say more than yes or no, so they fit the slopes. A logistic link then gives the probability."""
        outcome = Outcome.from_settings(training.settings)
        people = training_weeks(histories, outcome, step_s=DAY_S)
        rows = []
        for index, person in enumerate(people):
            for at_s in person.at_s:
                known = person.history.between(at_s - CONTEXT_S, at_s)
                rows.append(input_row(measure(known, at_s, outcome)))
            training.progress(index / len(people))
        lows_after = np.concatenate([person.lows_after for person in people])

        input_mean = np.mean(rows, axis=0)
        centred = np.array(rows) - input_mean
        slopes = _poisson_slopes(centred, lows_after)
        scores = centred @ slopes
        happened = lows_after > 0
        link = fit_link(scores, happened)
        return {"input_mean": input_mean, "slopes": slopes} | link_arrays(link, scores, happened)


def _poisson_slopes(centred: Array, lows_after: Array) -> Array:
    """A ridge Poisson regression on (weeks, INPUTS). The inputs are scaled for it, so that the penalty is even."""
    from sklearn.linear_model import PoissonRegressor

    scale = centred.std(axis=0) + _ADDED_SD
    regression = PoissonRegressor(alpha=_PENALTY / len(centred))
    regression.fit(centred / scale, np.minimum(lows_after, _MAX_COUNTED_LOWS))
    slopes: Array = regression.coef_ / scale
    return slopes


def _order_shown(factor: Factor) -> tuple[bool, float]:
    """The patient comes before the device, and a larger effect before a smaller one."""
    return factor.name in _DEVICE_INPUTS, -abs(factor.effect or 0)
