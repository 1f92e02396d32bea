"""Runs of low or high glucose, measured in time and not in rows, so that they mean the same on every sensor."""

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array
from app.glucose.sampling import durations_s
from app.glucose.units import MINUTE_S

_JITTER_SHARE = 0.1  # of an interval: three readings are 15 minutes even if the sensor's clock makes them 14:55


def runs(time_s: Array, beyond: Array, shortest_s: float, recovery_s: float = 0.0) -> Array:
    """The start and end (n, 2) of each stretch of `beyond` readings that lasts long enough. A gap ends one.

    With `recovery_s`, a stretch goes on until glucose has been back for that long.
    """
    return _runs(time_s, durations_s(time_s), beyond, float(shortest_s), float(recovery_s))


@kernel
def _runs(time_s: Array, durations: Array, beyond: Array, shortest_s: float, recovery_s: float) -> Array:
    starts_s = np.empty(len(time_s))
    ends_s = np.empty(len(time_s))
    count = 0
    in_episode = False
    beyond_since_s = 0.0
    for i in range(len(time_s)):
        after_gap = i == 0 or time_s[i] - time_s[i - 1] > durations[i - 1]
        until_s = time_s[i] + durations[i]
        jitter_s = _JITTER_SHARE * max(durations[i], MINUTE_S)
        if after_gap:
            in_episode = False
        if not beyond[i]:
            if in_episode and until_s - ends_s[count - 1] >= recovery_s - jitter_s:
                in_episode = False
            continue
        if after_gap or not beyond[i - 1]:
            beyond_since_s = time_s[i]
        if not in_episode and until_s - beyond_since_s >= shortest_s - jitter_s:
            in_episode = True
            starts_s[count] = beyond_since_s
            count += 1
        if in_episode:
            ends_s[count - 1] = until_s
    return np.column_stack((starts_s[:count], ends_s[:count]))
