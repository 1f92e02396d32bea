"""Runs of low or high glucose, measured in time and not in rows, so that they mean the same on every sensor.

A short gap is bridged: glucose that is beyond a threshold at both of its ends was so throughout, as on the straight
line that iglu draws between them. Where the ends lie on different sides, no reading says when glucose crossed. Such a
gap counts as time back from the threshold, so that one stray reading beside it does not become an episode.
"""

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array
from app.glucose.sampling import durations_s
from app.glucose.units import MINUTE_S

_MAX_BRIDGED_STEP_S = 45 * MINUTE_S  # between two readings; the default of iglu's `inter_gap`
_JITTER_SHARE = 0.1  # of an interval: three readings are 15 minutes even if the sensor's clock makes them 14:55


def runs(time_s: Array, beyond: Array, shortest_s: float, recovery_s: float = 0.0) -> Array:
    """The start and end (n, 2) of each stretch of `beyond` readings that lasts long enough. A long gap ends one.

    With `recovery_s`, a stretch goes on until glucose has been back for that long.
    """
    return _runs(time_s, durations_s(time_s), beyond, float(shortest_s), float(recovery_s))


def sustained_levels(time_s: Array, glucose_mg_dl: Array, span_s: float) -> Array:
    """The level that glucose did not pass for a span from each reading on; infinite if a long gap comes first.

    It answers for every threshold at once: `runs` finds a low of that span exactly if a level is under the threshold.
    """
    return _sustained_levels(time_s, durations_s(time_s), glucose_mg_dl, float(span_s))


@kernel
def _jitter_s(duration_s: float) -> float:
    return _JITTER_SHARE * max(duration_s, MINUTE_S)


@kernel
def _follows_long_gap(time_s: Array, durations: Array, i: int) -> bool:
    return bool(time_s[i] - time_s[i - 1] > _MAX_BRIDGED_STEP_S + _jitter_s(durations[i - 1]))


@kernel
def _runs(time_s: Array, durations: Array, beyond: Array, shortest_s: float, recovery_s: float) -> Array:
    starts_s = np.empty(len(time_s))
    ends_s = np.empty(len(time_s))
    count = 0
    in_episode = False
    beyond_since_s = 0.0
    for i in range(len(time_s)):
        starts_afresh = i == 0 or _follows_long_gap(time_s, durations, i)
        if starts_afresh:
            in_episode = False
        if not beyond[i]:
            continue
        jitter_s = _jitter_s(durations[i])
        if starts_afresh or not beyond[i - 1]:
            beyond_since_s = time_s[i]
            if in_episode and time_s[i] - ends_s[count - 1] >= recovery_s - _jitter_s(durations[i - 1]):
                in_episode = False
        until_s = time_s[i] + durations[i]
        if not in_episode and until_s - beyond_since_s >= shortest_s - jitter_s:
            in_episode = True
            starts_s[count] = beyond_since_s
            count += 1
        if in_episode:
            ends_s[count - 1] = until_s
    return np.column_stack((starts_s[:count], ends_s[:count]))


@kernel
def _sustained_levels(time_s: Array, durations: Array, glucose_mg_dl: Array, span_s: float) -> Array:
    levels = np.full(len(time_s), np.inf)
    for first in range(len(time_s)):
        highest = 0.0
        for last in range(first, len(time_s)):
            if last > first and _follows_long_gap(time_s, durations, last):
                break
            highest = max(highest, glucose_mg_dl[last])
            if time_s[last] + durations[last] - time_s[first] >= span_s - _jitter_s(durations[last]):
                levels[first] = highest
                break
    return levels
