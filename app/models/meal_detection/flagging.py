"""Which of the rises that score above a threshold become flags, so that one meal gets one flag."""

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array
from app.glucose.units import MINUTE_S
from app.models.meal_detection.rises import Rises

# After a flag, the wait for a rise from a new valley, and for one that only goes on.
_QUIET_FOR_FRESH_RISE_S = 70 * MINUTE_S
_QUIET_FOR_SAME_RISE_S = 150 * MINUTE_S
# A valley is looked for over 45 minutes, so one that is nearly as old is no new valley.
_MAX_FRESH_RISE_S = 42 * MINUTE_S
_MAX_RUN_STEP_S = 5.5 * MINUTE_S  # rises this close are one run, even if a reading between them was no rise


def flagged_rows(rises: Rises, is_above: Array, *, needs_crossing: bool = False) -> Array:
    """The rows of the rises that are above the threshold, unless they belong to the meal of the flag before.

    With `needs_crossing`, only the first of a run can be flagged, so a run that begins during the wait gets no flag.
    """
    return _flagged_rows(rises.time_s, rises.previous_s, rises.valley_s, is_above, needs_crossing)


@kernel
def _flagged_rows(time_s: Array, previous_s: Array, valley_s: Array, is_above: Array, needs_crossing: bool) -> Array:
    is_flagged = np.zeros(len(time_s), np.bool_)
    last_flag_s = -np.inf
    for row in range(len(time_s)):
        if not is_above[row]:
            continue
        same_run_from_s = min(previous_s[row], time_s[row] - _MAX_RUN_STEP_S)
        was_above = row > 0 and is_above[row - 1] and time_s[row - 1] >= same_run_from_s
        is_fresh = time_s[row] - valley_s[row] < _MAX_FRESH_RISE_S
        quiet_s = _QUIET_FOR_FRESH_RISE_S if is_fresh else _QUIET_FOR_SAME_RISE_S
        if not (needs_crossing and was_above) and time_s[row] - last_flag_s > quiet_s:
            is_flagged[row] = True
            last_flag_s = time_s[row]
    return np.flatnonzero(is_flagged)
