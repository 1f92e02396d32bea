"""The interface of the forecast methods, and all that they share: refusals, sensor faults and bands."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array, History
from app.glucose.units import DAY_S, LOW_MG_DL, MINUTE_S, POSSIBLE_MG_DL, VERY_LOW_MG_DL
from app.models.base import Model, Weights
from app.models.readiness import FIT, Moments, moments_of

STEP_MIN = 5
MAX_HORIZON_MIN = 60
# Leads count from the newest reading, which may be 20 minutes older than the request.
LEADS_MIN = np.arange(STEP_MIN, MAX_HORIZON_MIN + 21, STEP_MIN, dtype=np.float64)
QUANTILES = np.array([0.005, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.995])
MEDIAN = len(QUANTILES) // 2
NORMAL_SCORES = np.array([NormalDist().inv_cdf(quantile) for quantile in QUANTILES])
CONTEXT_S = DAY_S  # no method reads further back
TRUTH_WITHIN_S = 2.5 * MINUTE_S


class Curves(NamedTuple):
    """What a method expects at each lead, for n moments."""

    mean: Array  # (n, leads) in mg/dL
    quantiles: Array  # (n, leads, QUANTILES) in mg/dL
    p_low: Array  # (n, leads, 2): of a reading under 70, and under 54, up to that lead
    parameters: list[dict[str, Any]] | None = None  # for each moment, where a method fits any


@dataclass(frozen=True, slots=True)
class Case:
    """Moments of one patient that are fit for a forecast, and the calibration to use."""

    moments: Moments
    personal: Weights | None = None


class Forecasts(NamedTuple):
    """Answers for n moments, every 5 minutes after each."""

    points: Array  # (n, steps, 3): glucose, lower and upper in mg/dL
    p_low: Array  # (n, steps, 2)
    parameters: list[dict[str, Any]] | None


class Forecaster(Model):
    kind = "forecast"
    is_slow: ClassVar[bool] = False  # it fits at each request, so it runs off the event loop and is scored on a sample

    @abstractmethod
    def _curves(self, cases: Sequence[Case]) -> Curves:
        """The curves of all the cases' moments, in order."""

    def curves(self, cases: Sequence[Case]) -> Curves:
        """As `_curves`, but a calibration step is not taken for a trend."""
        curves = self._curves(cases)
        offset = 0
        for case in cases:
            for index in np.flatnonzero(case.moments.step >= 0) if case.moments.any_step else ():
                row = offset + index
                level = self._curves([replace(case, moments=_without_step(case.moments, int(index)))])
                # The jump may be real after all, so the band spans both readings of it.
                curves.mean[row] = level.mean[0]
                both = np.stack([curves.quantiles[row], level.quantiles[0]])
                curves.quantiles[row] = np.where(QUANTILES < 0.5, both.min(0), both.max(0))
                curves.p_low[row] = np.maximum(curves.p_low[row], level.p_low[0])
            offset += len(case.moments)
        return curves

    def forecast(self, cases: Sequence[Case], horizon_min: int = 15, level: float = 0.95) -> Forecasts:

        age_s = np.concatenate([case.moments.age_s for case in cases])
        return read_off(self.curves(cases), age_s, horizon_min, level)


def read_off(curves: Curves, age_s: Array, horizon_min: int, level: float) -> Forecasts:
    """The points and the band of one level, counted from the request and not from the newest reading."""
    steps, position = horizon_min // STEP_MIN, _upper_position(level)
    return Forecasts(*_read_off(curves.mean, curves.quantiles, curves.p_low, age_s, steps, position), curves.parameters)


def fit_moments(history: History, at_s: Array | None = None) -> Moments:
    """The moments that can be answered, among `at_s` or else among the readings' own times."""
    moments = moments_of(history, history.time_s if at_s is None else at_s)
    return moments.take(moments.verdict == FIT)


def spaced_moments(history: History, start_s: float, end_s: float) -> Moments:
    """The readings of a period that can be answered, thinned so that a one-minute sensor counts much like others."""
    at_s = history.between(start_s, end_s).time_s
    return fit_moments(history, at_s[np.unique(at_s // (4 * MINUTE_S), return_index=True)[1]])


def outcomes(history: History, at_s: Array) -> Array:
    """The real readings at each lead after each moment; NaN where there is none."""
    return history.nearest(at_s[:, None] + LEADS_MIN * MINUTE_S, TRUTH_WITHIN_S)


@kernel
def lowest_ahead(time_s: Array, glucose: Array, at_s: Array) -> Array:
    """The lowest reading after each moment up to each lead; NaN from the first gap on."""
    lowest = np.full((len(at_s), len(LEADS_MIN)), np.nan)
    for m in range(len(at_s)):
        i = np.searchsorted(time_s, at_s[m], "right")
        low, seen_s = np.inf, at_s[m]
        for k in range(len(LEADS_MIN)):
            end_s = at_s[m] + LEADS_MIN[k] * 60
            while i < len(time_s) and time_s[i] <= end_s + TRUTH_WITHIN_S and time_s[i] - seen_s <= 1200:
                low, seen_s = min(low, glucose[i]), time_s[i]
                i += 1
            if seen_s >= end_s - TRUTH_WITHIN_S:
                lowest[m, k] = low
    return lowest


def _without_step(moments: Moments, index: int) -> Moments:
    history, at_s, step = moments.history, moments.at_s[index], moments.step[index]
    jump = history.glucose_mg_dl[step] - history.glucose_mg_dl[step - 1]
    recent = history.between(at_s - CONTEXT_S, at_s)
    shifted = recent.glucose_mg_dl + jump * (recent.time_s < history.time_s[step])
    return moments_of(replace(recent, glucose_mg_dl=shifted.clip(*POSSIBLE_MG_DL)), np.array([at_s]))


@lru_cache(maxsize=64)
def _upper_position(level: float) -> float:
    """Where a band's upper edge lies among QUANTILES, which are joined on the normal scale."""
    return float(np.interp(NormalDist().inv_cdf(0.5 + level / 2), NORMAL_SCORES, np.arange(len(QUANTILES))))


@kernel
def _chance_under(band: Array, threshold: float) -> float:
    for q in range(len(band)):
        if band[q] >= threshold:
            share = (threshold - band[q - 1]) / (band[q] - band[q - 1]) if q else 0.0
            return float(QUANTILES[q - 1] + share * (QUANTILES[q] - QUANTILES[q - 1])) if q else 0.0
    return float(QUANTILES[-1])


@kernel
def _read_off(
    mean: Array, quantiles: Array, p_low: Array, age_s: Array, steps: int, position: float
) -> tuple[Array, Array]:
    points, risk = np.empty((len(age_s), steps, 3)), np.empty((len(age_s), steps, 2))
    top, (floor, ceiling) = len(QUANTILES) - 1, POSSIBLE_MG_DL
    inner = min(int(position), top - 1)
    outward = position - inner
    for m in range(len(age_s)):
        for step in range(steps):
            lead = min(step + age_s[m] / 300, len(LEADS_MIN) - 1.0)
            early = min(int(lead), len(LEADS_MIN) - 2)
            centre = lower = upper = under_70 = under_54 = 0.0
            for k, share in ((early, early + 1 - lead), (early + 1, lead - early)):
                band = quantiles[m, k]
                centre += share * mean[m, k]
                lower += share * ((1 - outward) * band[top - inner] + outward * band[top - inner - 1])
                upper += share * ((1 - outward) * band[inner] + outward * band[inner + 1])
                under_70 += share * p_low[m, k, 0]
                under_54 += share * p_low[m, k, 1]
            centre = min(max(centre, floor), ceiling)
            points[m, step] = centre, max(min(lower, centre), floor), min(max(upper, centre), ceiling)
            for low, chance in enumerate((under_70, under_54)):
                # A low within the horizon is at least as likely as one at its end, or one within less of it.
                at_end = _chance_under(quantiles[m, early], (LOW_MG_DL, VERY_LOW_MG_DL)[low] - 0.5)
                risk[m, step, low] = max(chance, at_end, risk[m, step - 1, low] if step else 0.0)
            risk[m, step, 1] = min(risk[m, step, 0], risk[m, step, 1])
    return points, risk
