"""How often a sensor reports, and what time its readings stand for."""

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array
from app.glucose.units import MINUTE_S

LAG_S = 5 * MINUTE_S  # the step at which models look back, whatever the sensor
SLOW_SENSOR_S = 10 * MINUTE_S  # a usual step above this is a 15-minute sensor
SEEN_S = 8.5 * MINUTE_S  # a point this near a reading is known, also on a 15-minute sensor

_STEPS_JUDGED = 12  # how many steps between readings tell the sensor's interval
# The longest step that each sensor makes when it loses no reading.
_MAX_ONE_MINUTE_STEP_S = 2.5 * MINUTE_S
_MAX_FIVE_MINUTE_STEP_S = 7.5 * MINUTE_S
_MAX_FIFTEEN_MINUTE_STEP_S = 20 * MINUTE_S
# A step of about ten minutes is as likely one lost reading as a Libre's scan, so it counts for less.
_MAX_DOUBTFUL_STEP_S = 12.5 * MINUTE_S
_DOUBTFUL_STEP_DISCOUNT = 3
_GAP_INTERVALS = 1.5  # a step of more intervals than this has lost a reading


@kernel
def interval_s(time_s: Array, last: int, first: int = 0) -> float:
    """The sensor's interval (1, 5 or 15 minutes), judged from the readings up to `last`.

    It is the step that fills most of the time, so scans between a Libre's readings do not shorten it.
    """
    in_ones_s = in_fives_s = in_fifteens_s = 0.0
    for i in range(last, max(first, last - _STEPS_JUDGED), -1):
        step_s = time_s[i] - time_s[i - 1]
        if step_s < _MAX_ONE_MINUTE_STEP_S:
            in_ones_s += step_s
        elif step_s < _MAX_FIVE_MINUTE_STEP_S:
            in_fives_s += step_s
        elif step_s <= _MAX_DOUBTFUL_STEP_S:
            in_fifteens_s += step_s / _DOUBTFUL_STEP_DISCOUNT
        elif step_s <= _MAX_FIFTEEN_MINUTE_STEP_S:
            in_fifteens_s += step_s
    if in_fifteens_s > in_fives_s + in_ones_s:
        return 15 * MINUTE_S
    return MINUTE_S if in_ones_s > in_fives_s else 5 * MINUTE_S


@kernel
def durations_s(time_s: Array) -> Array:
    """The time that each reading stands for: up to the next one, or one interval if a gap follows."""
    newest = len(time_s) - 1
    durations = np.empty(len(time_s))
    for i in range(len(time_s)):
        step_s = time_s[i + 1] - time_s[i] if i < newest else np.inf
        usual_s = interval_s(time_s, min(i + _STEPS_JUDGED // 2, newest), 0)
        is_gap = step_s > max(_GAP_INTERVALS * usual_s, _MAX_FIVE_MINUTE_STEP_S)
        durations[i] = usual_s if is_gap else step_s
    return durations


def wear(time_s: Array, start_s: float, end_s: float) -> float:
    """The share of a period that the readings in it cover."""
    if end_s <= start_s:
        return 0.0
    inside_s = time_s[time_s.searchsorted(start_s) : time_s.searchsorted(end_s, "right")]
    covered_s = np.minimum(durations_s(inside_s), end_s - inside_s)
    return float(covered_s.sum() / (end_s - start_s))


@kernel
def look_back(time_s: Array, glucose: Array, first: int, last: int, values: Array, distance_s: Array) -> None:
    """Fill `values` with glucose 0, 5, 10, ... minutes before reading `last`, from readings `first` to `last`.

    `distance_s` gets how far each point is from a real reading, so that a caller can mask the gaps.
    """
    before = last
    for lag in range(len(values)):
        point_s = time_s[last] - LAG_S * lag
        while before > first and time_s[before] > point_s:
            before -= 1
        if time_s[before] >= point_s:  # on a reading, or earlier than the first
            values[lag] = glucose[before]
            distance_s[lag] = time_s[before] - point_s
        else:
            since_s = point_s - time_s[before]
            until_s = time_s[before + 1] - point_s
            values[lag] = glucose[before] + (glucose[before + 1] - glucose[before]) * since_s / (since_s + until_s)
            distance_s[lag] = min(since_s, until_s)
