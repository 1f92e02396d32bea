"""A band for any point forecast, from the errors that it made in training."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from app.glucose.history import Array, History
from app.glucose.units import LOW_MG_DL, VERY_LOW_MG_DL
from app.models.base import Training, Weights, require
from app.models.forecast import personal
from app.models.forecast.base import (
    CONTEXT_S,
    LEADS_MIN,
    NORMAL_SCORES,
    QUANTILES,
    Case,
    Curves,
    Forecaster,
    fit_moments,
    outcomes,
)
from app.models.readiness import Moments

_FEWEST_ERRORS = 200
_LEVELS_MG_DL = (65, 80, 100, 140, 200)


def error_quantiles(errors: Array) -> Array:
    """(leads, QUANTILES) of errors (n, leads). A lead with few errors takes after its neighbours."""
    counts = np.isfinite(errors).sum(0)
    require(int(counts.max(initial=0)), _FEWEST_ERRORS, "forecasts with a known outcome")
    usable = counts >= counts.max() / 2
    known = np.nanquantile(errors[:, usable], QUANTILES, axis=0) / np.sqrt(LEADS_MIN[usable])
    return np.column_stack([np.interp(LEADS_MIN, LEADS_MIN[usable], row) * np.sqrt(LEADS_MIN) for row in known])


def _stratum(moments: Moments) -> Array:
    """Errors differ by sensor, and by level: from a low there is far more room above than below."""
    stratum: Array = moments.slow * (len(_LEVELS_MG_DL) + 1) + np.digitize(moments.glucose_mg_dl, _LEVELS_MG_DL)
    return stratum


def chance_of_low(quantiles: Array) -> Array:
    """From the band alone: the highest chance so far of being under each threshold."""
    chances = []
    for threshold in (LOW_MG_DL, VERY_LOW_MG_DL):
        above = (quantiles < threshold).sum(-1, keepdims=True).clip(1, len(QUANTILES) - 1)
        low, high = (np.take_along_axis(quantiles, index, -1) for index in (above - 1, above))
        score = NORMAL_SCORES[above - 1] + np.diff(NORMAL_SCORES)[above - 1] * (threshold - low) / (high - low + 1e-6)
        chances.append(np.maximum.accumulate(ndtr(score), axis=1))
    return np.concatenate(chances, axis=-1)


class PointForecaster(Forecaster):
    """Errors are taken as ratios, since they grow with glucose."""

    calibration_span_s = personal.SPAN_S + CONTEXT_S

    @staticmethod
    @abstractmethod
    def centre(moments: Moments) -> Array:
        """(n, leads) in mg/dL."""

    def _population(self, moments: Sequence[Moments]) -> Curves:
        mean = np.concatenate([self.centre(each) for each in moments])
        strata = np.concatenate([_stratum(each) for each in moments])
        quantiles = mean[..., None] * np.exp(self.weights.arrays["log_errors"])[strata]
        return Curves(mean, quantiles, np.empty(0))

    def _curves(self, cases: Sequence[Case]) -> Curves:
        curves = self._population([case.moments for case in cases])
        personal.apply_all(curves, cases)
        return curves._replace(p_low=chance_of_low(curves.quantiles))

    def calibrate(self, history: History) -> Weights:
        moments = personal.recent_moments(history)
        return personal.fit(moments, self._population([moments]))

    @classmethod
    def _fit(cls, histories: Sequence[History], training: Training) -> dict[str, Array]:
        rng = training.rng()
        samples = [fit_moments(each, np.sort(rng.permutation(each.time_s)[:10_000])) for each in histories]
        require(sum(map(len, samples)), _FEWEST_ERRORS, "readings to learn from")
        errors = np.concatenate([np.log(outcomes(each.history, each.at_s) / cls.centre(each)) for each in samples])
        strata = np.concatenate([_stratum(each) for each in samples])
        own = [errors[strata == stratum] for stratum in range(2 * (len(_LEVELS_MG_DL) + 1))]
        pooled = error_quantiles(errors)
        return {
            "log_errors": np.array(
                [error_quantiles(each) if len(each) > 2 * _FEWEST_ERRORS else pooled for each in own]
            )
        }
