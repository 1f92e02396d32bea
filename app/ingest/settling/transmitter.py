"""Correct the times of a device whose clock was changed, by the transmitter's own count of seconds.

A reading's time less its count is when the count began. That start is the same for all the readings that were made
under one setting of the clock, and jumps when the clock is changed. A shift is what must be added to a time.
"""

from collections.abc import Callable

import numpy as np

from app.glucose.history import Array, nearest_index
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S
from app.ingest.settling.clock import HALF_STEP_S, MAX_CHANGE_S, MAX_DRIFT_S, selection
from app.ingest.settling.rows import WrittenReadings

# Gives the times and the glucose in mg/dL of the patient's stored readings between two times.
LoadStored = Callable[[float, float], tuple[Array, Array]]

_QUARTER_HOUR_S = 900  # the offsets of time zones are multiples of it

# The shares and tolerances below are tuned values.
_MIN_DISTINCT_COUNT_SHARE = 0.45  # with fewer, the counts were rounded by a spreadsheet or are no counts
_MAX_START_SPREAD_S = 3 * MAX_DRIFT_S  # under one setting; with more, the counter does not count seconds
_MAX_SETTINGS = 200  # that are corrected in one run of the counter
_MAX_REPEATED_COUNT_SHARE = 0.5  # with more, the rows are a new sensor's and not under a changed clock
_MAX_OFF_QUARTER_S = 4 * MINUTE_S  # a shift nearer than this to whole quarter hours is taken to be them

_STORED_MARGIN_S = 2 * DAY_S  # more than any shift
_COMPARED_READINGS = 5000  # a longer upload is thinned to this many
_MAX_COPY_APART_S = 2
_MAX_COPY_APART_MG_DL = 1
_MIN_AGREEING_SHARE = 0.95  # of the readings that meet a stored one
_MIN_AGREEING_VALUES = 10  # so many different ones do not agree by chance

_MAX_ENTRY_APART_S = HOUR_S  # from the reading whose shift an entry takes


def reading_shifts_s(
    time_s: Array, glucose_mg_dl: Array, written: WrittenReadings, load_stored: LoadStored | None
) -> Array:
    """A shift for each reading, 0 where it has no count. Each stream is one transmitter."""
    shifts_s = np.zeros(len(time_s), np.float32)
    counted = np.isfinite(written.counter_s)
    for stream in np.unique(written.stream[counted]):
        rows = selection(counted & (written.stream == stream))
        shifts_s[rows] = _shifts_to_counter_s(time_s[rows], written.counter_s[rows])
        if load_stored is not None:
            shifts_s[rows] += _shift_to_stored_s(time_s[rows] + shifts_s[rows], glucose_mg_dl[rows], load_stored)
    return shifts_s


def entry_shifts_s(entry_s: Array, reading_s: Array, shifts_s: Array) -> Array:
    """Meals and doses have no count, so each takes the shift of the nearest reading. All times are unshifted."""
    if not shifts_s.any():
        return np.zeros(len(entry_s))
    by_time = np.argsort(reading_s, kind="stable")
    nearest = by_time[nearest_index(reading_s[by_time], entry_s)]
    is_near = np.abs(reading_s[nearest] - entry_s) <= _MAX_ENTRY_APART_S
    return np.where(is_near, shifts_s[nearest], 0.0)


def _shifts_to_counter_s(time_s: Array, counter_s: Array) -> Array:
    """The shifts that make one transmitter's times run as its count does.

    The clock setting under which most readings were made is taken as the right one.
    """
    shifts_s = np.zeros(len(time_s), np.float32)  # it holds whole seconds of a day or so exactly
    start_s = time_s - counter_s
    has_one_setting = np.ptp(start_s) <= MAX_DRIFT_S
    if has_one_setting or len(np.unique(counter_s)) < _MIN_DISTINCT_COUNT_SHARE * len(counter_s):
        return shifts_s
    # A jump that no change of the clock explains means that the counter began again.
    for run in _split_at_jumps(np.argsort(start_s), start_s, MAX_CHANGE_S):
        settings = _split_at_jumps(run, start_s, MAX_DRIFT_S)
        right, *others = sorted(settings, key=lambda rows: (-len(rows), counter_s[rows].min()))
        if np.ptp(start_s[right]) > _MAX_START_SPREAD_S:
            continue
        seen_counts_s = np.sort(counter_s[right])
        for rows in others[:_MAX_SETTINGS]:
            if _repeats_counts(counter_s[rows], seen_counts_s):
                continue
            seen_counts_s = np.sort(np.concatenate([seen_counts_s, counter_s[rows]]))
            shifts_s[rows] = _rounded_shift_s(np.median(start_s[right]) - np.median(start_s[rows]))
    return shifts_s


def _split_at_jumps(rows: Array, start_s: Array, max_step_s: float) -> list[Array]:
    """Split rows, which are in the order of `start_s`, wherever it rises by more than a step."""
    return np.split(rows, np.flatnonzero(np.diff(start_s[rows]) > max_step_s) + 1)


def _repeats_counts(counter_s: Array, seen_counts_s: Array) -> bool:
    apart_s = np.abs(seen_counts_s[nearest_index(seen_counts_s, counter_s)] - counter_s)
    return bool((apart_s < HALF_STEP_S).mean() > _MAX_REPEATED_COUNT_SHARE)


def _rounded_shift_s(shift_s: float) -> int:
    quarters_s = round(shift_s / _QUARTER_HOUR_S) * _QUARTER_HOUR_S
    return quarters_s if abs(shift_s - quarters_s) < _MAX_OFF_QUARTER_S else round(shift_s)


def _shift_to_stored_s(time_s: Array, glucose_mg_dl: Array, load_stored: LoadStored) -> float:
    """The quarter hours by which these readings lie off their stored copies; 0 if they do not, or have none.

    An earlier export of the same transmitter may have taken another clock setting as the right one.
    """
    stored_s, stored_mg_dl = load_stored(time_s.min() - _STORED_MARGIN_S, time_s.max() + _STORED_MARGIN_S)
    if not len(stored_s):
        return 0.0
    in_reach = np.flatnonzero((time_s > stored_s[0] - MAX_CHANGE_S) & (time_s < stored_s[-1] + MAX_CHANGE_S))
    compared = in_reach[:: len(in_reach) // _COMPARED_READINGS + 1]
    compared_s = time_s[compared]
    compared_mg_dl = glucose_mg_dl[compared]

    smallest_first = sorted(np.arange(-MAX_CHANGE_S, MAX_CHANGE_S + 1, _QUARTER_HOUR_S), key=abs)
    for shift_s in smallest_first:
        nearest = nearest_index(stored_s, compared_s + shift_s)
        meets = np.abs(stored_s[nearest] - compared_s - shift_s) <= _MAX_COPY_APART_S
        agrees = meets & (np.abs(stored_mg_dl[nearest] - compared_mg_dl) < _MAX_COPY_APART_MG_DL)
        nearly_all_agree = agrees.sum() > _MIN_AGREEING_SHARE * meets.sum()
        if nearly_all_agree and len(np.unique(compared_mg_dl[agrees])) >= _MIN_AGREEING_VALUES:
            return float(shift_s)
    return 0.0
