"""From wall-clock times to true ones, across clock changes."""

from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from app.glucose.history import Array, nearest_index
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S

_EPOCH = datetime(1970, 1, 1)
_JUMP_S = 10 * MINUTE_S  # less than this is drift
_WIDEST_JUMP_S = 26 * HOUR_S  # the span of the world's zones; more means that the counter began again
_PAIR_S = 150.0
_TELLING_VALUES = 10  # so many different ones do not agree by chance


class Placed(NamedTuple):
    time_s: Array
    other_s: Array  # the second instant that a time may mean, where nothing settled it; else NaN
    doubtful: Array  # rows in a repeated or skipped hour that nothing settled


def instants(wall_s: Array, zone: ZoneInfo) -> tuple[Array, Array]:
    """Each wall-clock time under the offset before a clock change, and under the one after.

    They are equal on most days. In a repeated hour the second is later; in a skipped hour it is earlier.
    """

    def offset_s(wall: float, fold: int) -> float:
        offset = zone.utcoffset((_EPOCH + timedelta(seconds=wall)).replace(fold=fold))
        return offset.total_seconds() if offset else 0.0

    days, day = np.unique(wall_s // DAY_S, return_inverse=True)
    opening = np.array([offset_s(each * DAY_S, 0) for each in days])
    closing = np.array([offset_s((each + 1) * DAY_S, 1) for each in days])
    before, after = wall_s - opening[day], wall_s - opening[day]
    for row in np.flatnonzero((opening != closing)[day]):
        before[row], after[row] = (wall_s[row] - offset_s(wall_s[row], fold) for fold in (0, 1))
    return before, after


def place(wall_s: Array, zone: ZoneInfo, values: Array | None) -> Placed:
    """Times of one stream in the order written, oldest or newest first. That order settles a repeated hour."""
    time_s, later_s = instants(wall_s, zone)
    placed = Placed(time_s, np.full(len(wall_s), np.nan), later_s < time_s)
    repeated = later_s > time_s
    order = np.arange(len(wall_s))[:: 1 if np.sign(np.diff(wall_s)).sum() >= 0 else -1]
    for night in np.unique((wall_s[repeated] + DAY_S / 2) // DAY_S):
        rows = order[(repeated & ((wall_s + DAY_S / 2) // DAY_S == night))[order]]
        steps = np.diff(wall_s[rows])
        turns = np.flatnonzero(steps < -_PAIR_S)
        near = ~repeated & (np.abs(wall_s - wall_s[rows[0]]) < 1.5 * HOUR_S)
        earlier, later = (np.flatnonzero(near & side) for side in (wall_s < wall_s[rows[0]], wall_s > wall_s[rows[0]]))
        if len(turns) == 1:
            second = rows[turns[0] + 1 :]
        else:
            rows = rows[np.argsort(wall_s[rows], kind="stable")]
            before = earlier[wall_s[earlier].argmax()] if len(earlier) else rows[0]
            second = rows[:0] if values is None else _second_of_pairs(rows, wall_s, values, values[before])
            placed.doubtful[rows] = len(second) > 0 or (len(earlier) > 0) == (len(later) > 0)
            if not len(second) and len(later) and not len(earlier):
                second = rows
            elif not len(second):
                placed.other_s[rows] = later_s[rows]
        time_s[second] = later_s[second]
    return placed


def _second_of_pairs(rows: Array, wall_s: Array, values: Array, start: float) -> Array:
    """Where both passes of an hour were sorted together, the first is the one that continues the trace."""
    steps = np.diff(wall_s[rows])
    close_s = _PAIR_S if len(steps) and steps.max() >= _PAIR_S else 30.0
    second, i = [], 0
    while i < len(rows):
        pair = rows[i : i + 2] if i < len(steps) and steps[i] <= close_s else rows[i : i + 1]
        first, *rest = sorted(pair, key=lambda row: abs(values[row] - start))
        second += [row for row in rest if (wall_s[row], values[row]) != (wall_s[first], values[first])]
        start, i = values[first], i + len(pair)
    return np.array(second if len(second) > len(rows) / 4 else [], np.int64)


def counter_shifts(time_s: Array, counter_s: Array) -> Array:
    """What to add to one transmitter's times so that they run as its own count of seconds does.

    The clock setting under which most readings were made is taken as the right one.
    """
    shifts = np.zeros(len(time_s))
    if len(np.unique(counter_s)) < 0.45 * len(counter_s):  # rounded by a spreadsheet, or not a counter
        return shifts
    start_s = time_s - counter_s
    order = np.argsort(start_s)
    for run in np.split(order, np.flatnonzero(np.diff(start_s[order]) > _WIDEST_JUMP_S) + 1):
        settings = np.split(run, np.flatnonzero(np.diff(start_s[run]) > _JUMP_S) + 1)
        right, *others = sorted(settings, key=lambda rows: (-len(rows), counter_s[rows].min()))
        if np.ptp(start_s[right]) > _JUMP_S * 3:  # a counter that does not count seconds
            continue
        counted_s = np.sort(counter_s[right])
        for rows in others[:200]:
            apart_s = np.abs(counted_s[nearest_index(counted_s, counter_s[rows])] - counter_s[rows])
            if (apart_s < _PAIR_S).mean() > 0.5:  # the same counts again: a new sensor, and not a changed clock
                continue
            counted_s = np.sort(np.concatenate([counted_s, counter_s[rows]]))
            shift = np.median(start_s[right]) - np.median(start_s[rows])
            quarters = round(shift / 900) * 900
            shifts[rows] = quarters if abs(shift - quarters) < 4 * MINUTE_S else round(shift)
    return shifts


def shift_to_match(time_s: Array, glucose: Array, stored_s: Array, stored: Array) -> float:
    """The quarter hours by which these readings lie off their stored copies; 0 if they do not, or have none.

    An earlier export of the same transmitter may have taken another clock setting as the right one.
    """
    if not len(stored_s):
        return 0.0
    near = np.flatnonzero((time_s > stored_s[0] - _WIDEST_JUMP_S) & (time_s < stored_s[-1] + _WIDEST_JUMP_S))
    rows = near[:: len(near) // 5000 + 1]
    for shift_s in sorted(np.arange(-_WIDEST_JUMP_S, _WIDEST_JUMP_S + 1, 900), key=abs):
        nearest = nearest_index(stored_s, time_s[rows] + shift_s)
        met = np.abs(stored_s[nearest] - time_s[rows] - shift_s) <= 2
        same = met & (np.abs(stored[nearest] - glucose[rows]) < 1)
        if same.sum() > 0.95 * met.sum() and len(np.unique(glucose[rows][same])) >= _TELLING_VALUES:
            return float(shift_s)
    return 0.0


def shifts_near(time_s: Array, known_s: Array, shifts: Array) -> Array:
    """For events without a counter: the shift of the nearest reading within an hour."""
    order = np.argsort(known_s, kind="stable")
    nearest = order[nearest_index(known_s[order], time_s)]
    return np.where(np.abs(known_s[nearest] - time_s) <= HOUR_S, shifts[nearest], 0.0)


def setbacks(time_s: Array) -> Array:
    """The rows at which an otherwise ordered stream steps back into a stretch that it has already covered."""
    steps = np.diff(time_s)
    forward = steps * (1 if np.sign(steps).sum() >= 0 else -1)
    if (forward < 0).sum() > 0.1 * len(steps) + 1:
        return np.empty(0, np.int64)
    rows = np.flatnonzero((forward < -_JUMP_S) & (forward > -_WIDEST_JUMP_S))[:100] + 1
    return np.array([row for row in rows if np.abs(time_s[:row] - time_s[row]).min() <= _JUMP_S], np.int64)
