"""Patterns that a sensor makes and a body does not. Each looks only at readings up to `last`."""

import numpy as np

from app.compiled import kernel
from app.errors import Notice
from app.glucose.history import Array

STUCK, STEP, COMPRESSION = 1, 2, 4

NOTICES = {
    STUCK: Notice(
        "sensor_stuck",
        "The sensor has repeated one value for 45 minutes or more, as an expired one does. Check it before "
        "trusting this answer.",
    ),
    STEP: Notice(
        "sensor_step",
        "Glucose jumped by 25 mg/dL or more on a flat trace, as after a calibration. The jump is not taken as a trend.",
    ),
    COMPRESSION: Notice(
        "possible_compression",
        "A sudden drop at night can come from lying on the sensor. It may also be a real low, and is treated as one.",
    ),
}

_STEP_MG_DL = 24.9  # 25, less rounding in a unit conversion
_FLAT_MG_DL = 12.0


@kernel
def _spread_before(time_s: Array, glucose: Array, last: int, span_s: float) -> float:
    """Highest less lowest over a span that ends at `last`; infinite if too little of it was seen."""
    i = last
    low = high = glucose[last]
    while i > 0 and time_s[last] - time_s[i - 1] <= span_s:
        i -= 1
        low, high = min(low, glucose[i]), max(high, glucose[i])
    return float(high - low) if time_s[last] - time_s[i] >= span_s / 2.5 else np.inf


@kernel
def is_stuck(time_s: Array, glucose: Array, last: int) -> bool:
    if not 40.5 < glucose[last] < 399.5:  # at its limits a working sensor repeats itself too
        return False
    i = last
    while i > 0 and glucose[i - 1] == glucose[last] and time_s[i] - time_s[i - 1] <= 1800:
        i -= 1
        if time_s[last] - time_s[i] >= 2700 and last - i >= 5:
            return True
    return False


@kernel
def stuck_share(time_s: Array, glucose: Array) -> float:
    stuck = 0
    for last in range(len(time_s)):
        stuck += is_stuck(time_s, glucose, last)
    return stuck / max(len(time_s), 1)


@kernel
def find_step(time_s: Array, glucose: Array, last: int, within_s: float) -> int:
    """The reading that ends a recent jump between two flat stretches, or -1."""
    low = high = glucose[last]
    for i in range(last, 0, -1):
        low, high = min(low, glucose[i]), max(high, glucose[i])
        if time_s[last] - time_s[i] > within_s or high - low > _FLAT_MG_DL:
            break
        # A meal can add 25 mg/dL in 15 minutes, so a slow sensor has to show the flat stretch after.
        longest_s = 390.0 if i == last else 1200.0
        sudden = time_s[i] - time_s[i - 1] <= longest_s and abs(glucose[i] - glucose[i - 1]) >= _STEP_MG_DL
        if sudden and _spread_before(time_s, glucose, i - 1, 1860.0) <= _FLAT_MG_DL:
            return i
    return -1


@kernel
def level_before_drop(time_s: Array, glucose: Array, last: int, day_fraction: float, within_s: float) -> float:
    """The steady level from which glucose recently fell at 2 mg/dL a minute or more at night, or NaN."""
    if 8 / 24 <= day_fraction < 22 / 24:
        return np.nan
    for end in range(last, 0, -1):
        if time_s[last] - time_s[end] > within_s:
            break
        if glucose[end] >= 90:
            continue
        for start in range(end - 1, -1, -1):
            minutes = (time_s[end] - time_s[start]) / 60
            if minutes > 21:
                break
            sudden = glucose[start] - glucose[end] >= max(_STEP_MG_DL, 1.9 * minutes)
            if sudden and _spread_before(time_s, glucose, start, 1860.0) <= 1.5 * _FLAT_MG_DL:
                return float(glucose[start])
    return np.nan


@kernel
def recent_faults(time_s: Array, glucose: Array, last: int, day_fraction: float) -> tuple[int, int]:
    """The faults at a reading as bits, and the reading that ends a step (-1 without one)."""
    found = STUCK if is_stuck(time_s, glucose, last) else 0
    if glucose[last] < level_before_drop(time_s, glucose, last, day_fraction, 2700.0) - _FLAT_MG_DL:
        return found | COMPRESSION, -1
    step = find_step(time_s, glucose, last, 1800.0)
    return (found | STEP if step >= 0 else found), step
