"""The low in the night that is predicted, and the nights on which a method is trained and scored.

A night is the seven hours after any moment. A low that is under way at the moment counts, from when it began.
The earlier nights in past.py are read in slots of a quarter hour, so a low at their very edge may count differently.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.glucose import episodes
from app.glucose.history import Array, History
from app.glucose.sampling import wear
from app.glucose.units import DAY_S, HOUR_S, LOW_MG_DL, MINUTE_S
from app.models.readiness import Moments, ready_moments

NIGHT_S = 7 * HOUR_S
LOW_LASTS_S = 15 * MINUTE_S
MIN_WEAR = 0.7  # of a night, for its outcome to be known
BEDTIME_HOUR = 23

_BEDTIME_WITHIN_H = 3
_ZONE_STEP_S = 15 * MINUTE_S  # every time zone's hours begin on a quarter hour of UTC


class Nights(NamedTuple):
    """Moments of one history that can be answered, and that have a well-worn night after them."""

    moments: Moments
    happened: Array


def is_low(glucose_mg_dl: Array) -> Array:
    """To the whole mg/dL that a sensor works in."""
    return glucose_mg_dl.round() < LOW_MG_DL


def hours_from(hour: Array | float, day_fraction: Array) -> Array:
    """From 0 to 12: how far a time of day is from an hour, whichever way round the clock is shorter."""
    later_s = (day_fraction * DAY_S - hour * HOUR_S).round() % DAY_S
    hours: Array = np.minimum(later_s, DAY_S - later_s) / HOUR_S
    return hours


def is_bedtime(moment: Moments) -> bool:
    return bool(hours_from(BEDTIME_HOUR, moment.day_fraction).item() <= _BEDTIME_WITHIN_H)


def lows_of(history: History) -> Array:
    """The start and end (n, 2) of each low."""
    return episodes.runs(history.time_s, is_low(history.glucose_mg_dl), LOW_LASTS_S)


def nights(history: History, hours: Sequence[int]) -> Nights:
    """Those that begin at some hours of the patient's clock."""
    moments = ready_moments(history, worn_starts_s(history, hours))
    starts_s, ends_s = lows_of(history).T
    begun_in_time = starts_s.searchsorted(moments.at_s + NIGHT_S - LOW_LASTS_S, "right")
    over_already = ends_s.searchsorted(history.time_s[moments.last], "right")
    return Nights(moments, happened=begun_in_time > over_already)


def worn_starts_s(history: History, hours: Sequence[int]) -> Array:
    """The times at some hours of the patient's clock that have a well-worn night after them."""
    if not len(history):
        return np.empty(0)
    first_s = history.time_s[0] // _ZONE_STEP_S * _ZONE_STEP_S
    steps_s = np.arange(first_s, history.time_s[-1], _ZONE_STEP_S)
    hour = history.local_s(steps_s) % DAY_S / HOUR_S
    starts_s = steps_s[np.isin(hour, hours)]
    worn = np.array([wear(history.time_s, start_s, start_s + NIGHT_S) for start_s in starts_s])
    return starts_s[worn >= MIN_WEAR]
