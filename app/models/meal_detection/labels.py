"""What a log says of when a person ate. It judges and trains flags, and never raises one."""

from typing import NamedTuple

import numpy as np

from app.glucose.history import AMOUNT, TIME, Array, History
from app.glucose.sampling import durations_s
from app.glucose.units import DAY_S, MINUTE_S
from app.models.meal_response.meals import merge_entries

# Where an entry may lie, seen from a flag.
MATCH_BEFORE_S = 120 * MINUTE_S
MATCH_AFTER_S = 15 * MINUTE_S

# A meal is found if a flag comes between these delays after it.
_MIN_DELAY_S = -15 * MINUTE_S
MAX_DELAY_S = 90 * MINUTE_S

_LARGE_MEAL_G = 30.0
# As in O'Callaghan et al. 2020, a bolus over the first of these stands for a meal, and one from the second on may.
_MEAL_BOLUS_UNITS = 1.0
_AMBIGUOUS_BOLUS_UNITS = 0.25
_MIN_WEAR = 0.7
_MIN_MEALS_A_DAY = 2


class Labels(NamedTuple):
    meals_s: Array  # meals known to be large enough to have to be found
    unmeasured_s: Array  # meals of unknown size
    entries_s: Array  # anything that may have been food
    logged_days: Array  # local days, counted from 1970, with two meals or more and enough wear


def labels_of(history: History, min_carbs_g: float = _LARGE_MEAL_G) -> Labels:
    """From the meal log, or from boluses where there is none."""
    if len(history.meals) or len(history.unmeasured_meal_times_s):
        entries_s = np.sort(np.concatenate([history.meal_times_s, history.unmeasured_meal_times_s]))
        meals_s = merged_times_s(entries_s)
        measured = merge_entries(history.meals)
        large_meals_s = measured[measured[:, AMOUNT] >= min_carbs_g, TIME]
    else:
        entries_s = history.bolus_times_s[history.bolus_units >= _AMBIGUOUS_BOLUS_UNITS]
        meals_s = merged_times_s(history.bolus_times_s[history.bolus_units > _MEAL_BOLUS_UNITS])
        large_meals_s = meals_s
    days, meal_counts = np.unique(_day_of(history, meals_s), return_counts=True)
    logged_days = np.intersect1d(days[meal_counts >= _MIN_MEALS_A_DAY], worn_days(history))
    return Labels(large_meals_s, merged_times_s(history.unmeasured_meal_times_s), entries_s, logged_days)


def merged_times_s(entries_s: Array) -> Array:
    """The time of each meal that some entries make."""
    return merge_entries(entries_s[:, None])[:, TIME]


def _day_of(history: History, time_s: Array) -> Array:
    return (history.local_s(time_s) // DAY_S).astype(int)


def is_on(days: Array, history: History, time_s: Array) -> Array:
    """Whether each time lies on one of some local days."""
    return np.isin(_day_of(history, time_s), days)


def worn_days(history: History) -> Array:
    """The local days that readings cover for 70% or more."""
    days, day_of_reading = np.unique(_day_of(history, history.time_s), return_inverse=True)
    covered_s = np.bincount(day_of_reading, weights=durations_s(history.time_s), minlength=len(days))
    worn: Array = days[covered_s >= _MIN_WEAR * DAY_S]
    return worn


def any_between(events_s: Array, start_s: Array, end_s: Array) -> Array:
    """For each period, whether one of some rising times lies in it. Both ends are included."""
    found: Array = events_s.searchsorted(end_s, "right") > events_s.searchsorted(start_s)
    return found


def is_logged(entries_s: Array, flags_s: Array) -> Array:
    """Whether each flag matches an entry."""
    return any_between(entries_s, flags_s - MATCH_BEFORE_S, flags_s + MATCH_AFTER_S)


def is_false(log: Labels, history: History, flags_s: Array) -> Array:
    """Whether each flag lies on a logged day and matches no entry."""
    return np.asarray(is_on(log.logged_days, history, flags_s) & ~is_logged(log.entries_s, flags_s))


def follows_meal_bolus(history: History, time_s: Array) -> Array:
    """Whether a bolus of a meal's size would match a flag at each time."""
    return is_logged(history.bolus_times_s[history.bolus_units > _MEAL_BOLUS_UNITS], time_s)


def delays_s(meals_s: Array, flags_s: Array) -> Array:
    """How long after each meal it was found, or NaN if it was missed."""
    flags_then_never_s = np.append(flags_s, np.inf)
    until_flag_s = flags_then_never_s[flags_s.searchsorted(meals_s + _MIN_DELAY_S)] - meals_s
    return np.where(until_flag_s <= MAX_DELAY_S, until_flag_s, np.nan)
