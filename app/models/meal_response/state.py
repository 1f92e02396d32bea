"""What is known of a patient at a meal, from the readings and the log up to it."""

from typing import NamedTuple

import numpy as np

from app.compiled import vector_kernel
from app.glucose.history import Array
from app.glucose.sampling import SEEN_S, look_back
from app.glucose.units import DAY_S
from app.models.meal_response.base import JUST_LOGGED_S
from app.models.readiness import Moments

PAST_S = 14 * DAY_S
_LAGS = (1, 3, 6, 12, 24)  # of five minutes
_SLOTS = 48


class State(NamedTuple):
    """Each array has a row for each meal."""

    now: Array
    trend: Array  # the change over each of _LAGS
    usual: Array  # the mean of the last two weeks, of the last day, and their 10th percentile
    swing: Array  # their standard deviation, and their usual change in an hour
    profile: Array  # the usual glucose at this time of day and each half hour on, less the mean
    earlier: Array  # carbs still at work from earlier meals, on three time scales
    day_fraction: Array
    type_1: Array


def state_at(moments: Moments) -> State:
    history = moments.history
    rows = _measure(history.time_s, history.glucose_mg_dl, history.meals, moments.last, moments.at_s)
    trend, usual, swing, profile, earlier = np.split(rows, np.cumsum([len(_LAGS), 3, 2, 7]), axis=1)
    # Where the condition is not given, swings as wide as type 1's stand in for it.
    guessed = ((swing[:, 0] - 30) / 15).clip(0, 1)
    type_1 = guessed if history.condition is None else np.full(len(rows), float(history.condition == "type1"))
    return State(moments.glucose_mg_dl, trend, usual, swing, profile, earlier, moments.day_fraction, type_1)


@vector_kernel
def _measure(time_s: Array, glucose: Array, meals: Array, lasts: Array, at_s: Array) -> Array:
    """Every measure starts from a typical value, worth a few hours of readings, so that a new patient has one."""
    rows = np.zeros((len(lasts), len(_LAGS) + 15))
    lags = int(PAST_S / 300)
    level, distance = np.empty(lags), np.empty(lags)
    for m, last in enumerate(lasts):
        row = rows[m]
        look_back(time_s, glucose, min(np.searchsorted(time_s, at_s[m] - PAST_S), last), last, level, distance)
        for k, lag in enumerate(_LAGS):
            row[k] = level[0] - level[lag]
        seen = distance <= SEEN_S
        values, today = level[seen], level[:288][seen[:288]]
        mean = (values.sum() + 24 * 125) / (len(values) + 24)
        row[5], row[6] = mean, (today.sum() + 24 * mean) / (len(today) + 24)
        row[7] = (len(values) * np.sort(values[::3])[len(values) // 30] + 24 * 0.75 * mean) / (len(values) + 24)
        typical = max(0.45 * (mean - 70), 15.0)
        row[8] = np.sqrt((((values - mean) ** 2).sum() + 100 * typical**2) / (len(values) + 100))
        hourly = (level[12:] - level[:-12])[seen[12:] & seen[:-12]]
        row[9] = np.sqrt(((hourly**2).sum() + 100 * (0.8 * typical) ** 2) / (len(hourly) + 100))
        total, count = np.zeros(_SLOTS), np.zeros(_SLOTS)
        for lag in range(144, lags):  # from half a day back, so that today's trace is not its own profile
            if seen[lag]:
                slot = ((3 - lag) // 6) % _SLOTS
                total[slot] += level[lag] - mean
                count[slot] += 1
        row[10:17] = total[:7] / (count[:7] + 18)
        for i in range(np.searchsorted(meals[:, 0], at_s[m] - JUST_LOGGED_S) - 1, -1, -1):
            hours = (at_s[m] - meals[i, 0]) / 3600
            if hours > 8:
                break
            for k, scale_h in enumerate((0.5, 1.5, 4.0)):
                row[17 + k] += meals[i, 1] / 50 * np.exp(-hours / scale_h)
    return rows
