"""The readings at which a meal could be flagged, with the two hours before each. Nothing later is looked at."""

from typing import NamedTuple

import numpy as np

from app.compiled import kernel, vector_kernel
from app.glucose import faults
from app.glucose.history import Array, History
from app.glucose.sampling import SEEN_S, interval_s, look_back
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S

LAGS = 25
_RISE_WITHIN_S = 45 * MINUTE_S
_LEAST_RISE_MG_DL = 7.0  # more than a sensor's flicker
_REBOUND_MG_DL = 15.0  # how far past its old level glucose may come back after pressure


class Rises(NamedTuple):
    """Each array has a row for each rising reading."""

    time_s: Array
    since_s: Array  # the reading before it
    valley_s: Array  # where the rise began
    rise: Array
    lags: Array  # (n, LAGS): glucose 0, 5, 10, ... minutes before
    seen: Array  # (n, LAGS): false inside a gap
    slow: Array
    day: Array  # (n, 3): the last day's mean, standard deviation and usual change in 15 minutes
    day_fraction: Array


def rises_of(history: History) -> Rises:
    time_s, glucose = history.time_s, history.glucose_mg_dl
    rows, valleys, slow = _find(time_s, glucose)
    lags, seen, day = _surroundings(time_s, glucose, rows)
    rise = glucose[rows] - glucose[valleys]
    return Rises(
        time_s[rows], time_s[rows - 1], time_s[valleys], rise, lags, seen, slow, day, history.day_fraction(time_s[rows])
    )


@kernel
def _find(time_s: Array, glucose: Array) -> tuple[Array, Array, Array]:
    """Rises among unbroken readings that are neither a calibration step nor the rebound from lying on the sensor."""
    rows, valleys, slow, count = (
        np.empty(len(time_s), np.int64),
        np.empty(len(time_s), np.int64),
        np.empty(len(time_s), np.bool_),
        0,
    )
    for i in range(2, len(time_s)):
        before = i - 1
        while before > 0 and time_s[i] - time_s[before] < 4 * MINUTE_S:
            before -= 1
        if glucose[i] <= glucose[before]:
            continue
        is_slow = interval_s(time_s, i, 0) > 600
        j = valley = i
        while j > 0 and time_s[i] - time_s[j - 1] <= _RISE_WITHIN_S + 90:
            if time_s[j] - time_s[j - 1] > (20 if is_slow else 12) * MINUTE_S:
                break
            j -= 1
            valley = j if glucose[j] < glucose[valley] else valley
        if glucose[i] - glucose[valley] < _LEAST_RISE_MG_DL or time_s[i] - time_s[j] < 9 * MINUTE_S:
            continue
        step = faults.find_step(time_s, glucose, i, _RISE_WITHIN_S + 90)
        if step >= 0 or glucose[i] < faults.level_before_drop(time_s, glucose, i, 0.0, 2.5 * HOUR_S) + _REBOUND_MG_DL:
            continue
        rows[count], valleys[count], slow[count] = i, valley, is_slow
        count += 1
    return rows[:count], valleys[:count], slow[:count]


@vector_kernel
def _surroundings(time_s: Array, glucose: Array, rows: Array) -> tuple[Array, Array, Array]:
    lags, seen = np.empty((len(rows), LAGS), np.float32), np.empty((len(rows), LAGS), np.bool_)
    values, distance_s, day = np.empty(LAGS), np.empty(LAGS), np.empty((len(rows), 3))
    moved = np.minimum(np.abs(glucose - np.interp(time_s - 900, time_s, glucose)), 60.0) if len(rows) else glucose
    for m, last in enumerate(rows):
        first = np.searchsorted(time_s, time_s[last] - DAY_S)
        look_back(time_s, glucose, first, last, values, distance_s)
        for lag in range(LAGS):
            lags[m, lag], seen[m, lag] = values[lag], distance_s[lag] <= SEEN_S
        total = squares = change = 0.0
        today, moves = glucose[first : last + 1], moved[first : last + 1]
        for i in range(len(today)):
            total, squares, change = total + today[i], squares + today[i] ** 2, change + moves[i]
        # A short record counts with two hours of typical values.
        prior, mean = len(today) * 2 * HOUR_S / (time_s[last] - time_s[first] + 300), total / len(today)
        variance = (squares - total * mean + prior * 25.0**2) / (len(today) + prior)
        day[m] = mean, np.sqrt(max(variance, 1.0)), (change + prior * 8.0) / (len(today) + prior)
    return lags, seen, day
