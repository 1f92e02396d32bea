"""Runs of low or high glucose, measured in time and not in rows, so that they mean the same on every sensor."""

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array
from app.glucose.sampling import durations_s


def runs(time_s: Array, beyond: Array, shortest_s: float, recovery_s: float = 0.0) -> Array:
    """The start and end (n, 2) of each stretch of `beyond` readings that lasts long enough. A gap ends one.

    With `recovery_s`, a stretch goes on until glucose has been back for that long.
    """
    return _runs(time_s, durations_s(time_s), beyond, float(shortest_s), float(recovery_s))


@kernel
def _runs(time_s: Array, durations: Array, beyond: Array, shortest_s: float, recovery_s: float) -> Array:
    found, count, is_open, start_s = np.empty((len(time_s), 2)), 0, False, 0.0
    for i in range(len(time_s)):
        joined = i > 0 and time_s[i] - time_s[i - 1] <= durations[i - 1]
        end_s, jitter_s = time_s[i] + durations[i], 0.1 * max(durations[i], 60.0)
        is_open = is_open and joined
        if not beyond[i]:
            is_open = is_open and end_s - found[count - 1, 1] < recovery_s - jitter_s
            continue
        if not (joined and beyond[i - 1]):
            start_s = time_s[i]
        if not is_open and end_s - start_s >= shortest_s - jitter_s:
            found[count, 0], is_open = start_s, True
            count += 1
        if is_open:
            found[count - 1, 1] = end_s
    return found[:count]
