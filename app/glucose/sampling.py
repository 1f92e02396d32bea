"""How often a sensor reports, and what time its readings stand for."""

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array
from app.glucose.units import MINUTE_S

SLOW_SENSOR_S = 10 * MINUTE_S  # a usual step above this is a 15-minute sensor
SEEN_S = 8.5 * MINUTE_S  # a point this near a reading is known, also on a 15-minute sensor
_STEPS_SEEN = 12
_LONGEST_STEP_S = 20 * MINUTE_S


@kernel
def interval_s(time_s: Array, last: int, first: int = 0) -> float:
    """The sensor's interval (1, 5 or 15 minutes), judged from the readings up to `last`.

    It is the step that fills most of the time, so scans between a Libre's readings do not shorten it.
    """
    one = five = fifteen = 0.0
    for i in range(last, max(first, last - _STEPS_SEEN), -1):
        step = time_s[i] - time_s[i - 1]
        if step < 150:
            one += step
        elif step < 450:
            five += step
        elif step <= _LONGEST_STEP_S:
            # A ten-minute step is as likely one lost reading as a scan, so it counts for less.
            fifteen += step if step > 750 else step / 3
    if fifteen > five + one:
        return 900.0
    return 60.0 if one > five else 300.0


@kernel
def durations_s(time_s: Array) -> Array:
    """The time that each reading stands for: up to the next one, or one interval if a gap follows."""
    durations = np.empty(len(time_s))
    for i in range(len(time_s)):
        step = time_s[i + 1] - time_s[i] if i + 1 < len(time_s) else np.inf
        usual = interval_s(time_s, min(i + _STEPS_SEEN // 2, len(time_s) - 1), 0)
        durations[i] = step if step <= max(1.5 * usual, 450.0) else usual
    return durations


def wear(time_s: Array, start_s: float, end_s: float) -> float:
    """The share of a period that the readings in it cover."""
    inside = time_s[time_s.searchsorted(start_s) : time_s.searchsorted(end_s, "right")]
    if end_s <= start_s:
        return 0.0
    return float(np.minimum(durations_s(inside), end_s - inside).sum() / (end_s - start_s))


@kernel
def look_back(time_s: Array, glucose: Array, first: int, last: int, values: Array, distance_s: Array) -> None:
    """Fill `values` with glucose 0, 5, 10, ... minutes before reading `last`, from readings `first` to `last`.

    `distance_s` gets how far each point is from a real reading, so that a caller can mask the gaps.
    """
    j = last
    for lag in range(len(values)):
        when = time_s[last] - 300.0 * lag
        while j > first and time_s[j] > when:
            j -= 1
        if time_s[j] >= when:
            values[lag] = glucose[j]
            distance_s[lag] = time_s[j] - when
        else:
            since, until = when - time_s[j], time_s[j + 1] - when
            values[lag] = glucose[j] + (glucose[j + 1] - glucose[j]) * since / (since + until)
            distance_s[lag] = min(since, until)
