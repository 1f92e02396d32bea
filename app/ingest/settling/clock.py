"""From wall-clock times to true ones, across the clock changes of a time zone.

When daylight saving ends, the wall clock passes through one hour twice, so a time in it has a first and a second
pass. When it begins, an hour is skipped, and no time should fall in it. A journey does the same with several hours.
`wall_s` is a wall clock's time as seconds since 1970, and `rows` are positions in the arrays, each of which has one
value for each row.
"""

from collections.abc import Mapping
from datetime import timedelta, tzinfo
from typing import NamedTuple

import numpy as np

from app.glucose.history import Array
from app.glucose.itinerary import Itinerary
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S
from app.ingest.parsing.dates import EPOCH
from app.ingest.settling.travel_clock import TravelClock, clock_of

HALF_STEP_S = 150.0  # half the five minutes between readings: times closer than this are at the same step
MAX_DRIFT_S = 10 * MINUTE_S  # a clock that is off by more than this was changed
MAX_CHANGE_S = 26 * HOUR_S  # the span of the world's zones, and so the most that a clock is changed by

_HALF_MINUTE_STEP_S = 30.0  # as HALF_STEP_S, for a sensor that reads every minute
_NEIGHBOUR_WITHIN_S = 30 * MINUTE_S  # of either end of a repeated hour
_MIN_BETWEEN_CHANGES_S = 12 * HOUR_S  # repeated times that lie further apart belong to different changes
_MIN_SECOND_PASS_SHARE = 0.25  # two whole passes give a half; with a smaller share the pairs are taken for strays


class Instants(NamedTuple):
    """Wall-clock times under the offset before a clock change, and under the one after.

    They are equal on most days. In a repeated hour `after_s` is later; in a skipped hour it is earlier.
    """

    before_s: Array
    after_s: Array


class Placed(NamedTuple):
    """True times."""

    time_s: Array
    other_s: Array  # the second instant that a time may mean, where nothing settled it; else NaN
    doubtful: Array  # true for rows in a repeated or skipped hour that nothing settled


class _Passes(NamedTuple):
    """How the rows of one repeated hour divide."""

    second: Array  # the rows of the second pass
    is_doubtful: bool = False  # whether the sender is warned
    is_open: bool = False  # whether all the rows may yet move to the second pass, if stored readings fill the first


def instants(wall_s: Array, zone: tzinfo) -> Instants:
    """The offset is looked up once for each day, and for each row only on a day when it changes."""
    day = wall_s // DAY_S
    days = np.unique(day)
    day_of_row = days.searchsorted(day)
    del day  # at two million rows, each array counts
    opening_offset_s = np.array([_offset_s(day * DAY_S, zone, after_change=False) for day in days])
    closing_offset_s = np.array([_offset_s((day + 1) * DAY_S, zone, after_change=True) for day in days])
    before_s = wall_s - opening_offset_s[day_of_row]
    after_s = before_s.copy()
    day_has_change = opening_offset_s != closing_offset_s
    if isinstance(zone, TravelClock):  # a patient may go and come back within a day
        day_has_change |= zone.may_change_on(days)
    for row in np.flatnonzero(day_has_change[day_of_row]):
        before_s[row] = wall_s[row] - _offset_s(wall_s[row], zone, after_change=False)
        after_s[row] = wall_s[row] - _offset_s(wall_s[row], zone, after_change=True)
    return Instants(before_s, after_s)


def first_instant_s(wall_s: float, itinerary: Itinerary) -> float:
    """Of one time on a patient's clock. One that is repeated or skipped is read on the clock before the change."""
    return wall_s - _offset_s(wall_s, clock_of(itinerary), after_change=False)


def _offset_s(wall_s: float, zone: tzinfo, *, after_change: bool) -> float:
    wall = EPOCH + timedelta(seconds=wall_s)
    offset = zone.utcoffset(wall.replace(fold=int(after_change)))
    return offset.total_seconds() if offset else 0.0


def is_oldest_first(time_s: Array) -> bool:
    """Whether at least as many of the steps from row to row go forward as back."""
    return bool(np.count_nonzero(time_s[1:] > time_s[:-1]) >= np.count_nonzero(time_s[1:] < time_s[:-1]))


def selection(is_chosen: Array) -> Array | slice:
    """An index for some rows. Where it is all of them, as it mostly is, indexing makes no copy."""
    return slice(None) if is_chosen.all() else is_chosen


def place(
    written_s: Array, clock: Array, stream: Array, zones: Mapping[int, tzinfo], glucose_mg_dl: Array | None
) -> Placed:
    """The true times of rows in the order written. Entries have no glucose.

    `zones` has the zone of each wall clock, by its number in `clock`. Rows on any other clock are in UTC already.
    """
    placed = Placed(written_s.copy(), np.full(len(written_s), np.nan), np.zeros(len(written_s), bool))
    for number in zones.keys() & np.unique(clock).tolist():
        on_clock = clock == number
        for each in np.unique(stream[on_clock]):
            rows = selection(on_clock & (stream == each))
            stream_mg_dl = None if glucose_mg_dl is None else glucose_mg_dl[rows]
            of_stream = _place_stream(written_s[rows], zones[number], stream_mg_dl)
            placed.time_s[rows] = of_stream.time_s
            placed.other_s[rows] = of_stream.other_s
            placed.doubtful[rows] = of_stream.doubtful
    return placed


def take_live_pass(placed: Placed, now_s: float) -> None:
    """Move rows in doubt to their second pass if it ends about now, as it does when they are sent as they happen."""
    is_open = placed.doubtful & (np.abs(placed.other_s - now_s) < MAX_CHANGE_S)
    if is_open.any() and abs(placed.other_s[is_open].max() - now_s) <= MAX_DRIFT_S:
        placed.time_s[is_open] = placed.other_s[is_open]
        placed.other_s[is_open] = np.nan


def _place_stream(wall_s: Array, zone: tzinfo, glucose_mg_dl: Array | None) -> Placed:
    """The times of one stream, which is written oldest or newest first."""
    before_s, after_s = instants(wall_s, zone)
    skipped = after_s < before_s
    repeated = after_s > before_s
    placed = Placed(time_s=before_s, other_s=np.full(len(wall_s), np.nan), doubtful=skipped)

    oldest_first = is_oldest_first(wall_s)
    for rows in _by_change(np.flatnonzero(repeated), wall_s):
        if not oldest_first:
            rows = rows[::-1]
        repeat_s = after_s[rows[0]] - before_s[rows[0]]
        passes = _divide_passes(rows, wall_s, repeated, glucose_mg_dl, repeat_s)
        placed.time_s[passes.second] = after_s[passes.second]
        placed.doubtful[rows] = passes.is_doubtful
        if passes.is_open:
            placed.other_s[rows] = after_s[rows]
    return placed


def _by_change(repeated_rows: Array, wall_s: Array) -> list[Array]:
    """The rows that each clock change repeats, in the order written."""
    if not len(repeated_rows):
        return []
    by_time = repeated_rows[np.argsort(wall_s[repeated_rows])]
    starts = np.flatnonzero(np.diff(wall_s[by_time]) > _MIN_BETWEEN_CHANGES_S) + 1
    return [np.sort(rows) for rows in np.split(by_time, starts)]


def _divide_passes(
    rows: Array, wall_s: Array, repeated: Array, glucose_mg_dl: Array | None, repeat_s: float
) -> _Passes:
    """Divide the rows of one repeated hour, given in the order in which they were made, by the best evidence."""
    # The order settles it if the clock steps back exactly once.
    steps_back = np.flatnonzero(np.diff(wall_s[rows]) < -HALF_STEP_S)
    if len(steps_back) == 1:
        return _Passes(second=rows[steps_back[0] + 1 :])

    start_s = wall_s[rows[0]]
    reach_s = repeat_s + _NEIGHBOUR_WITHIN_S
    neighbours = ~repeated & (wall_s > start_s - reach_s) & (wall_s < start_s + reach_s)
    earlier = np.flatnonzero(neighbours & (wall_s < start_s))
    has_earlier = len(earlier) > 0
    has_later = bool((neighbours & (wall_s > start_s)).any())

    # The two passes may have been sorted together.
    if glucose_mg_dl is not None:
        by_time = rows[np.argsort(wall_s[rows], kind="stable")]
        lead_in = earlier[wall_s[earlier].argmax()] if has_earlier else by_time[0]
        second = _second_of_pairs(by_time, wall_s, glucose_mg_dl, glucose_mg_dl[lead_in])
        if len(second) > _MIN_SECOND_PASS_SHARE * len(rows):
            return _Passes(second, is_doubtful=True)

    # There is one pass. It joins the rows on one side of it, and is in doubt if there are some on both or neither.
    if has_later and not has_earlier:
        return _Passes(second=rows)
    return _Passes(second=np.empty(0, np.int64), is_doubtful=has_earlier == has_later, is_open=True)


def _second_of_pairs(rows: Array, wall_s: Array, glucose_mg_dl: Array, trace_mg_dl: float) -> Array:
    """The second pass among rows in time order. Of two at one step, the first pass has the one nearer the trace.

    The trace starts at `trace_mg_dl` and goes on through the first pass.
    """
    steps_s = np.diff(wall_s[rows])
    same_step_s = HALF_STEP_S if (steps_s >= HALF_STEP_S).any() else _HALF_MINUTE_STEP_S
    second_pass = []
    position = 0
    while position < len(rows):
        first = rows[position]
        is_pair = position < len(steps_s) and steps_s[position] <= same_step_s
        if is_pair:
            second = rows[position + 1]
            if abs(glucose_mg_dl[second] - trace_mg_dl) < abs(glucose_mg_dl[first] - trace_mg_dl):
                first, second = second, first
            is_copy = wall_s[second] == wall_s[first] and glucose_mg_dl[second] == glucose_mg_dl[first]
            if not is_copy:
                second_pass.append(second)
        trace_mg_dl = glucose_mg_dl[first]
        position += 2 if is_pair else 1
    return np.array(second_pass, np.int64)
