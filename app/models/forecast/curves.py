"""What a method expects at each lead, and how the answer for one horizon and level is read off it."""

from functools import lru_cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array
from app.glucose.units import LOW_MG_DL, MINUTE_S, POSSIBLE_MG_DL, VERY_LOW_MG_DL

STEP_MIN = 5
MAX_HORIZON_MIN = 120
# Leads count from the newest reading, which may be this much older than the moment, so they reach past the horizon.
MAX_READING_AGE_MIN = 20

QUANTILES = np.array([0.005, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.995])
MEDIAN = len(QUANTILES) // 2  # its position
NORMAL_SCORES = np.array([NormalDist().inv_cdf(quantile) for quantile in QUANTILES])

GLUCOSE, LOWER, UPPER = range(3)  # the last axis of `points`
BELOW_70, BELOW_54 = range(2)  # the last axis of `p_low`
LOW_THRESHOLDS_MG_DL = (LOW_MG_DL, VERY_LOW_MG_DL)

_HALF_A_COUNT_MG_DL = 0.5  # a sensor reports whole mg/dL, so "under 70" is under 69.5 before rounding


def minutes_up_to(last_min: int) -> Array:
    """5, 10, 15, ..."""
    return np.arange(STEP_MIN, last_min + 1, STEP_MIN, dtype=np.float64)


ONE_HOUR_LEADS_MIN = minutes_up_to(60 + MAX_READING_AGE_MIN)  # of the methods and versions that forecast one hour


class Curves(NamedTuple):
    """What a method expects at each of its leads, for n moments. Between leads it is a straight line."""

    mean: Array  # (n, leads) in mg/dL
    quantiles: Array  # (n, leads, QUANTILES) in mg/dL
    p_low: Array  # (n, leads, 2): of a reading under 70, and under 54, up to that lead
    parameters: list[dict[str, Any]] | None = None  # for each moment, where a method fits any
    band_bounds_chances: bool = True  # whether a chance of a low is raised to what the band implies


class Forecasts(NamedTuple):
    """Answers for n moments, every 5 minutes after each."""

    points: Array  # (n, steps, 3): glucose, lower and upper in mg/dL
    p_low: Array  # (n, steps, 2)
    parameters: list[dict[str, Any]] | None


def read_off(curves: Curves, leads_min: Array, age_s: Array, horizon_min: int, level: float) -> Forecasts:
    """The points and the band of one level, counted from the moment and not from the newest reading."""
    steps = horizon_min // STEP_MIN
    points, p_low = _read_off(
        curves.mean,
        curves.quantiles,
        curves.p_low,
        curves.band_bounds_chances,
        leads_min,
        age_s,
        steps,
        _upper_position(level),
    )
    return Forecasts(points, p_low, curves.parameters)


@lru_cache(maxsize=64)
def _upper_position(level: float) -> float:
    """Where a band's upper edge lies among QUANTILES, which are joined on the normal scale."""
    score = NormalDist().inv_cdf(0.5 + level / 2)
    return float(np.interp(score, NORMAL_SCORES, np.arange(len(QUANTILES))))


@kernel
def _read_off(
    mean: Array,
    quantiles: Array,
    p_low: Array,
    band_bounds_chances: bool,
    leads_min: Array,
    age_s: Array,
    steps: int,
    upper_position: float,
) -> tuple[Array, Array]:
    points = np.empty((len(age_s), steps, 3))
    chances = np.empty((len(age_s), steps, 2))
    floor, ceiling = POSSIBLE_MG_DL
    for m in range(len(age_s)):
        for step in range(steps):
            lead_min = min((step + 1) * STEP_MIN + age_s[m] / MINUTE_S, leads_min[-1])
            early = min(int(np.searchsorted(leads_min, lead_min, "right")), len(leads_min) - 1) - 1
            late_share = (lead_min - leads_min[early]) / (leads_min[early + 1] - leads_min[early])

            early_lower, early_upper = _band(quantiles[m, early], upper_position)
            late_lower, late_upper = _band(quantiles[m, early + 1], upper_position)
            centre = min(max(_between(mean[m, early], mean[m, early + 1], late_share), floor), ceiling)
            points[m, step, GLUCOSE] = centre
            points[m, step, LOWER] = max(min(_between(early_lower, late_lower, late_share), centre), floor)
            points[m, step, UPPER] = min(max(_between(early_upper, late_upper, late_share), centre), ceiling)

            for low, threshold in enumerate(LOW_THRESHOLDS_MG_DL):
                # A low within the horizon is at least as likely as one at its end, or one within less of it.
                stated = _between(p_low[m, early, low], p_low[m, early + 1, low], late_share)
                at_the_end = chance_under(quantiles[m, early], threshold) if band_bounds_chances else 0.0
                sooner = chances[m, step - 1, low] if step else 0.0
                chances[m, step, low] = max(stated, at_the_end, sooner)
            chances[m, step, BELOW_54] = min(chances[m, step, BELOW_54], chances[m, step, BELOW_70])
    return points, chances


@kernel
def _between(first: float, second: float, share_of_second: float) -> float:
    return (1 - share_of_second) * first + share_of_second * second


@kernel
def _band(quantiles: Array, upper_position: float) -> tuple[float, float]:
    """The lower and the upper edge, which lie equally far from the ends of QUANTILES."""
    top = len(QUANTILES) - 1
    inner = min(int(upper_position), top - 1)
    outer_share = upper_position - inner
    lower = _between(quantiles[top - inner], quantiles[top - inner - 1], outer_share)
    upper = _between(quantiles[inner], quantiles[inner + 1], outer_share)
    return lower, upper


@kernel
def chance_under(quantiles: Array, limit_mg_dl: float) -> float:
    """Of a reading under a limit, on a straight line between the two quantiles around it."""
    threshold = limit_mg_dl - _HALF_A_COUNT_MG_DL
    if quantiles[0] >= threshold:
        return 0.0
    for above in range(1, len(quantiles)):
        if quantiles[above] >= threshold:
            share = (threshold - quantiles[above - 1]) / (quantiles[above] - quantiles[above - 1])
            return _between(QUANTILES[above - 1], QUANTILES[above], share)
    return float(QUANTILES[-1])
