"""The interface of the forecast methods, and the handling of a sensor's steps, which they share."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from app.errors import BadInput
from app.glucose.history import Array
from app.glucose.units import DAY_S, POSSIBLE_MG_DL
from app.models.base import Model, Weights
from app.models.forecast.curves import MAX_READING_AGE_MIN, ONE_HOUR_LEADS_MIN, QUANTILES, Curves, Forecasts, read_off
from app.models.readiness import Moments, moments_of

CONTEXT_S = DAY_S  # no method reads readings from further back


@dataclass(frozen=True, slots=True)
class Case:
    """Moments of one patient that are ready for a forecast, and the calibration to use."""

    moments: Moments
    calibration: Weights | None = None


def with_rows(cases: Sequence[Case]) -> Iterator[tuple[Case, slice]]:
    """Each case, with the rows that its moments have in an array of all the cases' moments."""
    start = 0
    for case in cases:
        end = start + len(case.moments)
        yield case, slice(start, end)
        start = end


class Forecaster(Model):
    kind = "forecast"
    is_slow: ClassVar[bool] = False  # it fits at each request, so it runs off the event loop and is scored on a sample

    leads_min: Array = ONE_HOUR_LEADS_MIN  # at which `_curves` answers

    @property
    def reach_min(self) -> int:
        """The longest horizon that this version can forecast."""
        return int(self.leads_min[-1]) - MAX_READING_AGE_MIN

    @abstractmethod
    def _curves(self, cases: Sequence[Case]) -> Curves:
        """The curves of all the cases' moments, in order."""

    def curves(self, cases: Sequence[Case]) -> Curves:
        """As `_curves`, but a step in the sensor's values is not taken for a trend."""
        curves = self._curves(cases)
        for case, rows in with_rows(cases):
            if not case.moments.any_step:
                continue
            for index in np.flatnonzero(case.moments.step >= 0).tolist():
                levelled = self._curves([replace(case, moments=_without_step(case.moments, index))])
                _allow_for_step(curves, rows.start + index, levelled)
        return curves

    def forecast(self, cases: Sequence[Case], horizon_min: int = 15, level: float = 0.95) -> Forecasts:
        self.check_horizon(horizon_min)
        age_s = np.concatenate([case.moments.age_s for case in cases])
        return read_off(self.curves(cases), self.leads_min, age_s, horizon_min, level)

    def check_horizon(self, horizon_min: int) -> None:
        if horizon_min > self.reach_min:
            detail = (
                f"`horizon`: this version of {self.method} forecasts up to {self.reach_min} minutes. Ask for no more, "
                "or use the newest version of the default method."
            )
            raise BadInput("horizon_too_long", detail, max_horizon=self.reach_min)


def _without_step(moments: Moments, index: int) -> Moments:
    """One of the moments, with the readings before its step moved to the level after it."""
    history = moments.history
    at_s = moments.at_s[index]
    step = moments.step[index]
    jump_mg_dl = history.glucose_mg_dl[step] - history.glucose_mg_dl[step - 1]
    recent = history.between(at_s - CONTEXT_S, at_s)
    is_before = recent.time_s < history.time_s[step]
    levelled = np.where(is_before, recent.glucose_mg_dl + jump_mg_dl, recent.glucose_mg_dl).clip(*POSSIBLE_MG_DL)
    return moments_of(replace(history, time_s=recent.time_s, glucose_mg_dl=levelled), np.array([at_s]))


def _allow_for_step(curves: Curves, row: int, levelled: Curves) -> None:
    """The centre ignores the jump. It may be real after all, so the band and the chances allow for both."""
    curves.mean[row] = levelled.mean[0]
    both = np.stack([curves.quantiles[row], levelled.quantiles[0]])
    curves.quantiles[row] = np.where(QUANTILES < 0.5, both.min(0), both.max(0))
    curves.p_low[row] = np.maximum(curves.p_low[row], levelled.p_low[0])
