"""A band for any point forecast, from the errors that it made in training."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from app.glucose.history import Array, History
from app.models.base import Training, Weights, require
from app.models.forecast import calibration
from app.models.forecast.base import CONTEXT_S, Case, Forecaster
from app.models.forecast.curves import (
    LOW_THRESHOLDS_MG_DL,
    MAX_HORIZON_MIN,
    MAX_READING_AGE_MIN,
    NORMAL_SCORES,
    ONE_HOUR_LEADS_MIN,
    QUANTILES,
    STEP_MIN,
    Curves,
    minutes_up_to,
)
from app.models.forecast.outcomes import outcomes
from app.models.readiness import Moments, ready_moments

_MIN_ERRORS = 200
_MAX_MOMENTS_A_PERSON = 10_000
# Errors differ by sensor, and by level: from a low there is far more room above than below.
_LEVEL_EDGES_MG_DL = (65, 80, 100, 140, 200)
_LEVELS = len(_LEVEL_EDGES_MG_DL) + 1
_STRATA = 2 * _LEVELS  # the levels on a 5-minute sensor, and then on a 15-minute one
_TINY_MG_DL = 1e-6  # keeps two equal quantiles from dividing by zero


def error_quantiles(errors: Array, leads_min: Array = ONE_HOUR_LEADS_MIN) -> Array:
    """(leads, QUANTILES) of errors (n, leads).

    A lead with few errors takes after its neighbours, on the rule that errors grow with the root of the lead.
    """
    counts = np.isfinite(errors).sum(0)
    require(int(counts.max(initial=0)), _MIN_ERRORS, "forecasts with a known outcome")
    usable = counts >= counts.max() / 2
    growth = np.sqrt(leads_min)
    known = np.nanquantile(errors[:, usable], QUANTILES, axis=0) / growth[usable]
    return np.column_stack([np.interp(leads_min, leads_min[usable], row) * growth for row in known])


def chance_of_low(quantiles: Array) -> Array:
    """(n, leads, 2) from the band alone: the highest chance so far of being under each threshold."""
    chances = []
    for threshold in LOW_THRESHOLDS_MG_DL:
        above = (quantiles < threshold).sum(-1, keepdims=True).clip(1, len(QUANTILES) - 1)
        below = above - 1
        below_mg_dl = np.take_along_axis(quantiles, below, -1)
        above_mg_dl = np.take_along_axis(quantiles, above, -1)
        share = (threshold - below_mg_dl) / (above_mg_dl - below_mg_dl + _TINY_MG_DL)
        score = NORMAL_SCORES[below] + share * (NORMAL_SCORES[above] - NORMAL_SCORES[below])
        chances.append(np.maximum.accumulate(ndtr(score), axis=1))
    return np.concatenate(chances, axis=-1)


def _stratum(moments: Moments) -> Array:
    stratum: Array = moments.slow * _LEVELS + np.digitize(moments.glucose_mg_dl, _LEVEL_EDGES_MG_DL)
    return stratum


class PointForecaster(Forecaster):
    """A method that gives a centre alone. Its errors are taken as ratios, since they grow with glucose.

    Its one array, `log_errors`, is (strata, leads, QUANTILES).
    """

    calibration_span_s = calibration.SPAN_S + CONTEXT_S

    def __init__(self, weights: Weights) -> None:
        super().__init__(weights)
        _, leads, _ = weights.arrays["log_errors"].shape
        self.leads_min = minutes_up_to(STEP_MIN * leads)

    @staticmethod
    @abstractmethod
    def centre(moments: Moments, leads_min: Array) -> Array:
        """(n, leads) in mg/dL, for leads five minutes apart."""

    def _population_curves(self, moments: Sequence[Moments]) -> Curves:
        """Before any calibration, and so with no chances yet."""
        mean = np.concatenate([self.centre(each, self.leads_min) for each in moments])
        strata = np.concatenate([_stratum(each) for each in moments])
        quantiles = mean[..., None] * np.exp(self.weights.arrays["log_errors"])[strata]
        return Curves(mean, quantiles, p_low=np.empty(0))

    def _curves(self, cases: Sequence[Case]) -> Curves:
        curves = self._population_curves([case.moments for case in cases])
        calibration.apply(curves, self.leads_min, cases)
        return curves._replace(p_low=chance_of_low(curves.quantiles))

    def calibrate(self, history: History) -> Weights:
        moments = calibration.recent_moments(history)
        return calibration.fit(moments, self._population_curves([moments]), self.leads_min)

    @classmethod
    def _fit(cls, histories: Sequence[History], training: Training) -> dict[str, Array]:
        rng = training.rng()
        samples = []
        for history in histories:
            at_s = np.sort(rng.permutation(history.time_s)[:_MAX_MOMENTS_A_PERSON])
            samples.append(ready_moments(history, at_s))
        require(sum(map(len, samples)), _MIN_ERRORS, "readings to learn from")
        leads_min = minutes_up_to(MAX_HORIZON_MIN + MAX_READING_AGE_MIN)
        ratios = [outcomes(each.history, each.at_s, leads_min) / cls.centre(each, leads_min) for each in samples]
        errors = np.log(np.concatenate(ratios))
        strata = np.concatenate([_stratum(each) for each in samples])
        pooled = error_quantiles(errors, leads_min)
        log_errors = []
        for stratum in range(_STRATA):
            own = errors[strata == stratum]
            log_errors.append(error_quantiles(own, leads_min) if len(own) > 2 * _MIN_ERRORS else pooled)
        return {"log_errors": np.array(log_errors)}
