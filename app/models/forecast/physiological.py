"""Method `physiological`: Burgos et al. 2019, "A computational technique to predict the level of glucose of a
diabetic patient with uncertainty in the short term". docs/models/forecast.md lists the departures.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from app.glucose.history import Array, History
from app.glucose.units import DAY_S, MINUTE_S, POSSIBLE_MG_DL
from app.models.base import Training, Weights, require
from app.models.forecast import equations, swarms
from app.models.forecast.base import LEADS_MIN, Case, Curves, Forecaster, fit_moments, outcomes
from app.models.forecast.empirical import chance_of_low, error_quantiles
from app.models.forecast.equations import BOUNDS, LOWER, UPPER, Inputs

WINDOW_MIN = 30
WIDE_PRIOR = np.array([(LOWER + UPPER) / 2, (UPPER - LOWER) / 3])
_CARRIED_MIN = 480
_USUAL_WEIGHT_KG = 70.0
_NAMED = 6  # the paper's parameters; the rest is starting state, and belongs to one window
_CALIBRATION_WINDOWS = 6


def window(history: History, last: int, at_s: float) -> tuple[Inputs, Array, Array]:
    """The equations' inputs, and the minute and the value of each reading in the half hour up to `last`."""
    time_s, end_s = history.time_s, history.time_s[last]
    first = min(int(time_s.searchsorted(end_s - (WINDOW_MIN + 2.5) * MINUTE_S)), last - 1)
    minutes, rows = np.unique(
        np.rint((time_s[first : last + 1] - time_s[first]) / MINUTE_S).astype(np.int64), return_index=True
    )
    readings, weight_kg = history.glucose_mg_dl[first + rows], history.weight_kg or _USUAL_WEIGHT_KG

    def by_minute(log: Array, scale: float) -> Array:
        minute = np.floor((log[:, 0] - time_s[first]) / MINUTE_S).astype(int) + _CARRIED_MIN
        known = (minute >= 0) & (log[:, 0] <= at_s)
        return np.bincount(
            minute[known], log[known, 1] * scale, _CARRIED_MIN + minutes[-1] + int(LEADS_MIN[-1])
        ).astype(float)

    carbs, insulin = by_minute(history.meals, 1), by_minute(history.boluses, 1000)
    carried = equations.carried_states(carbs[:_CARRIED_MIN], insulin[:_CARRIED_MIN], weight_kg)
    return (
        Inputs(float(readings[0]), float(weight_kg), carbs[_CARRIED_MIN:], insulin[_CARRIED_MIN:], carried),
        minutes,
        readings,
    )


def _ensemble(history: History, last: int, at_s: float, prior: Array) -> tuple[Array, Array, Array]:
    """The chosen parameters, the mean change of their curves to each lead, and the curves' spread there."""
    inputs, minutes, readings = window(history, last, at_s)
    parameters = swarms.fit(inputs, minutes, readings, prior)
    curves = equations.run(parameters, inputs, minutes[-1] + int(LEADS_MIN[-1])).clip(*POSSIBLE_MG_DL)
    ahead = curves[minutes[-1] + LEADS_MIN.astype(int)]
    return parameters, ahead.mean(1) - curves[minutes[-1]].mean(), ahead.std(1) + 2


def _summary(parameters: Array) -> dict[str, Any]:
    lower, upper = np.percentile(parameters, [2.5, 97.5], axis=1)
    figures = {"mean": parameters.mean(1), "sd": parameters.std(1), "lower": lower, "upper": upper}
    return {
        name: {key: float(f"{row[i]:.4g}") for key, row in figures.items()}
        for i, name in enumerate(list(BOUNDS)[:_NAMED])
    }


def _prior_from(parameters: Array) -> Array:
    prior = WIDE_PRIOR.copy()
    prior[:, :_NAMED] = parameters[:_NAMED].mean(1), parameters[:_NAMED].std(1)
    return prior


class PhysiologicalForecaster(Forecaster):
    method = "physiological"
    is_slow = calibrates_weekly = True
    calibration_span_s = 3 * DAY_S
    defaults = {"windows": 500}

    def _curves(self, cases: Sequence[Case]) -> Curves:
        arrays, means, spreads, fitted = self.weights.arrays, [], [], []
        for case in cases:
            moments, prior = case.moments, (case.personal or self.weights).arrays["prior"]
            for last, at_s, now in zip(moments.last, moments.at_s, moments.glucose_mg_dl, strict=True):
                parameters, change, spread = _ensemble(moments.history, last, at_s, prior)
                means.append(now + arrays["trust"] * change)
                spreads.append(spread)
                fitted.append(_summary(parameters))
        quantiles = np.array(means)[..., None] + np.array(spreads)[..., None] * arrays["errors"]
        return Curves(np.array(means), quantiles, chance_of_low(quantiles), fitted)

    def calibrate(self, history: History) -> Weights:
        moments = fit_moments(history)
        require(len(moments), 48, "moments with a forecast")
        spaced = np.linspace(0, len(moments) - 1, _CALIBRATION_WINDOWS + 1).astype(int)[1:].tolist()
        prior = self.weights.arrays["prior"]
        parameters = np.hstack([_ensemble(history, moments.last[i], moments.at_s[i], prior)[0] for i in spaced])
        return Weights({"prior": _prior_from(parameters)}, {"windows": len(spaced), "priors": _summary(parameters)})

    @classmethod
    def _fit(cls, histories: Sequence[History], training: Training) -> dict[str, Array]:
        """How much of the curves' change comes true, and how the errors stand to their spread."""
        rng, wanted = training.rng(), training.settings["windows"]
        usable = [moments for each in histories if len(moments := fit_moments(each))]
        require(len(usable), 1, "records with a forecast")
        rows = []
        for index in range(wanted):
            moments = usable[index * len(usable) // wanted]
            one = moments.take(rng.integers(len(moments), size=1))
            _, change, spread = _ensemble(one.history, one.last[0], one.at_s[0], WIDE_PRIOR)
            rows.append([change, spread, outcomes(one.history, one.at_s)[0] - one.glucose_mg_dl[0]])
            training.progress(index / wanted)
        change, spread, actual = np.array(rows).transpose(1, 0, 2)
        weight = np.isfinite(actual) / (spread**2 + change**2)  # or one wild curve would decide
        # Pooled with the neighbouring leads, since a 15-minute sensor has no outcome at most of them.
        agreed, stated = (
            np.convolve(np.nansum(weight * change * other, 0), np.ones(3), "same") for other in (actual, change)
        )
        trust = (agreed / (stated + 1e-9)).clip(0, 1)
        return {"prior": WIDE_PRIOR, "trust": trust, "errors": error_quantiles((actual - trust * change) / spread)}
