"""The consensus measures of a CGM record (Battelino et al. 2019 and 2023), weighted by time.

Each reading counts for the time that it stands for, so that the measures mean the same on every sensor.
"""

from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from app.glucose import episodes
from app.glucose.history import Array, History
from app.glucose.sampling import durations_s
from app.glucose.units import HIGH_MG_DL, LOW_MG_DL, MINUTE_S, VERY_HIGH_MG_DL, VERY_LOW_MG_DL, Unit, in_unit

Threshold = Literal["below_54", "below_70", "above_180", "above_250"]
RangeName = Literal["very_low", "low", "in_range", "high", "very_high"]  # the fields of Ranges

MIN_WEAR = 0.7  # for a period's measures to be typical of it
EPISODE_S = 15 * MINUTE_S  # an episode lasts at least this long, and ends once glucose has been back for as long

# The glucose management indicator, which estimates HbA1c from mean glucose (Bergenstal et al. 2018).
_GMI_INTERCEPT_PERCENT = 3.31
_GMI_PERCENT_PER_MG_DL = 0.02392

# Kovatchev's scale maps 20 to 600 mg/dL onto a range that is symmetric around 0, at 112.5 mg/dL.
_SCALE_FACTOR = 1.509
_SCALE_EXPONENT = 1.084
_SCALE_OFFSET = 5.381
_RISK_FACTOR = 10  # makes the risk 100 at both ends of that range

_HOURS_A_DAY = 24
_HOUR_NUDGE = 1e-9  # so that rounding does not put a reading on the hour into the hour before


class Ranges(BaseModel, frozen=True):
    """Shares of the time worn: under 54, 54 to 69, 70 to 180, 181 to 250 and over 250 mg/dL."""

    very_low: float
    low: float
    in_range: float
    high: float
    very_high: float


class Episodes(BaseModel, frozen=True):
    count: int
    minutes: int


class Hour(BaseModel, frozen=True):
    hour: int = Field(description="In the patient's time zone.")
    p5: float
    p25: float
    p50: float
    p75: float
    p95: float


class Measures(BaseModel, frozen=True):
    """Rounded as an answer shows them, with glucose in the unit that was asked for."""

    mean: float
    sd: float
    gmi_percent: float
    cv_percent: float
    time_in_ranges: Ranges
    lbgi: float
    hbgi: float
    episodes: dict[Threshold, Episodes]
    time_of_day: list[Hour]


def risk_indices(glucose_mg_dl: Array) -> tuple[Array, Array]:
    """Kovatchev's low and high risk of each reading. Their means are the LBGI and the HBGI."""
    symmetric = _SCALE_FACTOR * (np.log(glucose_mg_dl) ** _SCALE_EXPONENT - _SCALE_OFFSET)
    low_risk = _RISK_FACTOR * np.minimum(symmetric, 0) ** 2
    high_risk = _RISK_FACTOR * np.maximum(symmetric, 0) ** 2
    return low_risk, high_risk


def measures(history: History, unit: Unit) -> Measures:
    """The measures of a history that has at least one reading."""
    glucose_mg_dl = history.glucose_mg_dl
    weights_s = durations_s(history.time_s)
    mean_mg_dl = average(glucose_mg_dl, weights_s)
    sd_mg_dl = average((glucose_mg_dl - mean_mg_dl) ** 2, weights_s) ** 0.5
    low_risk, high_risk = risk_indices(glucose_mg_dl)
    beyond = _beyond_thresholds(glucose_mg_dl)
    return Measures(
        mean=in_unit(mean_mg_dl, unit),
        sd=in_unit(sd_mg_dl, unit),
        gmi_percent=round(_GMI_INTERCEPT_PERCENT + _GMI_PERCENT_PER_MG_DL * mean_mg_dl, 2),
        cv_percent=round(100 * sd_mg_dl / mean_mg_dl, 1),
        time_in_ranges=time_in_ranges(glucose_mg_dl, weights_s),
        lbgi=round(average(low_risk, weights_s), 2),
        hbgi=round(average(high_risk, weights_s), 2),
        episodes={threshold: _episodes(history.time_s, is_beyond) for threshold, is_beyond in beyond.items()},
        time_of_day=_by_hour(history, weights_s, unit),
    )


def range_of(glucose_mg_dl: float) -> RangeName:
    """The range in which `measures` counts a reading."""
    beyond = _beyond_thresholds(np.array(glucose_mg_dl))
    if beyond["below_70"]:
        return "very_low" if beyond["below_54"] else "low"
    if beyond["above_180"]:
        return "very_high" if beyond["above_250"] else "high"
    return "in_range"


def average(values: Array, weights_s: Array) -> float:
    return float(np.average(values, weights=weights_s))


def _beyond_thresholds(glucose_mg_dl: Array) -> dict[Threshold, Array]:
    # To the whole mg/dL that a sensor works in: 10.0 mmol/L converts to 180.2, and is in range.
    whole_mg_dl = glucose_mg_dl.round()
    return {
        "below_54": whole_mg_dl < VERY_LOW_MG_DL,
        "below_70": whole_mg_dl < LOW_MG_DL,
        "above_180": whole_mg_dl > HIGH_MG_DL,
        "above_250": whole_mg_dl > VERY_HIGH_MG_DL,
    }


def time_in_ranges(glucose_mg_dl: Array, weights_s: Array) -> Ranges:
    beyond = _beyond_thresholds(glucose_mg_dl)

    def share(is_inside: Array) -> float:
        return round(average(is_inside, weights_s), 4)

    return Ranges(
        very_low=share(beyond["below_54"]),
        low=share(beyond["below_70"] & ~beyond["below_54"]),
        in_range=share(~beyond["below_70"] & ~beyond["above_180"]),
        high=share(beyond["above_180"] & ~beyond["above_250"]),
        very_high=share(beyond["above_250"]),
    )


def _episodes(time_s: Array, is_beyond: Array) -> Episodes:
    starts_and_ends_s = episodes.runs(time_s, is_beyond, EPISODE_S, EPISODE_S)
    total_s = np.diff(starts_and_ends_s).sum()
    return Episodes(count=len(starts_and_ends_s), minutes=round(total_s / MINUTE_S))


def _by_hour(history: History, weights_s: Array, unit: Unit) -> list[Hour]:
    """Percentiles for each hour of the patient's day that has readings."""
    hours = (history.day_fraction(history.time_s) * _HOURS_A_DAY + _HOUR_NUDGE).astype(int) % _HOURS_A_DAY
    profile = []
    for hour in np.unique(hours).tolist():
        in_hour = hours == hour
        percentiles_mg_dl = np.percentile(
            history.glucose_mg_dl[in_hour], (5, 25, 50, 75, 95), weights=weights_s[in_hour], method="inverted_cdf"
        )
        p5, p25, p50, p75, p95 = (in_unit(value, unit) for value in percentiles_mg_dl)
        profile.append(Hour(hour=hour, p5=p5, p25=p25, p50=p50, p75=p75, p95=p95))
    return profile
