"""What a log says of when a person ate. It judges and trains flags, and never raises one."""

from typing import NamedTuple

import numpy as np

from app.glucose.history import Array, History
from app.glucose.sampling import durations_s
from app.glucose.units import DAY_S, MINUTE_S
from app.models.meal_response.meals import merge_entries

MATCH_BEFORE_S, MATCH_AFTER_S = 120 * MINUTE_S, 15 * MINUTE_S  # where an entry may lie, seen from a flag
LARGE_MEAL_G = 30.0
_MEAL_BOLUS_U, _AMBIGUOUS_BOLUS_U = 1.0, 0.25
_LEAST_WEAR = 0.7


class Labels(NamedTuple):
    meals_s: Array  # meals large enough to have to be found
    entries_s: Array  # anything that may have been food
    days: Array  # local days, counted from 1970, with two meals or more and enough wear


def labels_of(history: History, least_g: float = LARGE_MEAL_G) -> Labels:
    """From the meal log, or from boluses where there is none."""
    if len(history.meals):
        entries_s, meals = history.meals[:, 0], merge_entries(history.meals)
        large_s = meals[meals[:, 1] >= least_g, 0]
    else:
        entries_s = history.boluses[history.boluses[:, 1] >= _AMBIGUOUS_BOLUS_U, 0]
        meals = merge_entries(history.boluses[history.boluses[:, 1] > _MEAL_BOLUS_U])
        large_s = meals[:, 0]
    days, counts = np.unique(day_of(history, meals[:, 0]), return_counts=True)
    return Labels(large_s, entries_s, np.intersect1d(days[counts >= 2], worn_days(history)))


def day_of(history: History, time_s: Array) -> Array:
    return (history.local_s(time_s) // DAY_S).astype(int)


def worn_days(history: History) -> Array:
    days, which = np.unique(day_of(history, history.time_s), return_inverse=True)
    worn: Array = days[np.bincount(which, durations_s(history.time_s), len(days)) >= _LEAST_WEAR * DAY_S]
    return worn


def any_between(events_s: Array, start_s: Array, end_s: Array) -> Array:
    found: Array = events_s.searchsorted(end_s, "right") > events_s.searchsorted(start_s)
    return found


def is_logged(entries_s: Array, flags_s: Array) -> Array:
    return any_between(entries_s, flags_s - MATCH_BEFORE_S, flags_s + MATCH_AFTER_S)
