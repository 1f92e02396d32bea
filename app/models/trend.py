"""The arrow beside a reading: how fast glucose is moving, where the readings can be trusted to tell."""

from bisect import bisect_left, bisect_right
from itertools import pairwise
from statistics import linear_regression
from typing import Literal

from app.glucose.units import MINUTE_S
from app.models.readiness import STALE, Moments, is_at_limit

Trend = Literal["rising_fast", "rising", "rising_slowly", "steady", "falling_slowly", "falling", "falling_fast"]

# Each trend with the rate, in mg/dL a minute, above which it holds, as on a sensor's own display.
_MIN_RATES: dict[Trend, float] = {
    "rising_fast": 3,
    "rising": 2,
    "rising_slowly": 1,
    "steady": -1,
    "falling_slowly": -2,
    "falling": -3,
}
# A likely compression is not among these, since it may be a real fall.
_WARNINGS_AGAINST_TREND = frozenset({"old_reading", "recent_gap", "sensor_step", "sensor_stuck"})

_WINDOW_S = 16.5 * MINUTE_S  # a quarter of an hour, and the jitter of a sensor's clock
_SLOW_SENSOR_WINDOW_S = 21 * MINUTE_S
_MIN_SPAN_S = 9 * MINUTE_S  # over less, the sensor's noise would turn the arrow
_MIN_READINGS = 3  # a 15-minute sensor has only two
# Glucose has turned if the line's slope is this far from the rate of the last five minutes.
_MAX_TURN_MG_DL_A_MIN = 1.5
_MIN_LAST_STEP_MIN = 4.5
_AFTER_TURN_MIN = 11.0
# No body makes a step that is both this large and this fast.
_MIN_JUMP_MG_DL = 25.0
_MIN_JUMP_MG_DL_A_MIN = 10.0


def trend_of(rate_mg_dl_per_min: float) -> Trend:
    for trend, min_rate in _MIN_RATES.items():
        if rate_mg_dl_per_min > min_rate:
            return trend
    return "falling_fast"


def rate_mg_dl_per_min(moment: Moments) -> float | None:
    """The slope of the line through the last quarter hour of readings before one moment. None if it would mislead."""
    if moment.verdict.item() == STALE or any(notice.code in _WARNINGS_AGAINST_TREND for notice in moment.notices()):
        return None
    history = moment.history
    last = moment.last.item()
    is_slow = moment.slow.item()
    newest_s = history.time_s.item(last)
    first = history.time_s.searchsorted(newest_s - (_SLOW_SENSOR_WINDOW_S if is_slow else _WINDOW_S))
    minutes = ((history.time_s[first : last + 1] - newest_s) / MINUTE_S).tolist()
    glucose_mg_dl = history.glucose_mg_dl[first : last + 1].tolist()

    if newest_s - history.time_s.item(first) < _MIN_SPAN_S or (len(minutes) < _MIN_READINGS and not is_slow):
        return None
    if any(map(is_at_limit, glucose_mg_dl)) or _has_jump(minutes, glucose_mg_dl):
        return None
    return _present_slope(minutes, glucose_mg_dl)


def _present_slope(minutes: list[float], glucose_mg_dl: list[float]) -> float | None:
    """After a turn, the line through all the readings points the old way, so a shorter one is tried."""
    step_start = max(bisect_right(minutes, -_MIN_LAST_STEP_MIN) - 1, 0)
    last_rate = (glucose_mg_dl[-1] - glucose_mg_dl[step_start]) / -minutes[step_start]
    shorter_start = min(bisect_left(minutes, -_AFTER_TURN_MIN), step_start)
    for start in (0, shorter_start):
        slope = linear_regression(minutes[start:], glucose_mg_dl[start:]).slope
        if abs(slope - last_rate) <= _MAX_TURN_MG_DL_A_MIN:
            return slope
    # The start of a sharp fall or rise is when an arrow matters most, and the shorter line only understates it.
    is_gathering_pace = trend_of(slope) != "steady" and last_rate / slope > 1
    return slope if is_gathering_pace else None


def _has_jump(minutes: list[float], glucose_mg_dl: list[float]) -> bool:
    """Unlike the warning `sensor_step`, this needs no flat trace around it."""
    return any(
        abs(later_mg_dl - earlier_mg_dl) >= max(_MIN_JUMP_MG_DL, _MIN_JUMP_MG_DL_A_MIN * (later - earlier))
        for (earlier, earlier_mg_dl), (later, later_mg_dl) in pairwise(zip(minutes, glucose_mg_dl, strict=True))
    )
