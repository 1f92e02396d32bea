"""Tell new readings from copies of known ones."""

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array, nearest_index

NEW, DUPLICATE, CONFLICT = 0, 1, 2
SAME_READING_S = 30.0  # two uploaders stamp one reading up to this far apart
_ROUNDING_MG_DL = 0.95  # half of 0.1 mmol/L
_UPLOADERS_MG_DL = 3.0  # their unit conversions and smoothing differ a little more


def classify(time_s: Array, glucose: Array, rank: Array, stored_s: Array, stored: Array) -> tuple[Array, Array]:
    """A verdict for each reading, and the value that it met. Among new copies, the lowest rank is kept."""
    verdicts, met = np.full(len(time_s), NEW), np.full(len(time_s), np.nan)
    order = np.lexsort((rank, time_s))
    if len(stored_s):
        nearest = nearest_index(stored_s, time_s)
        apart_s, met = np.abs(stored_s[nearest] - time_s), stored[nearest]
        same = np.abs(met - glucose) < np.where(apart_s < 0.5, _ROUNDING_MG_DL, _UPLOADERS_MG_DL)
        verdicts = np.where(apart_s <= SAME_READING_S, np.where(same, DUPLICATE, CONFLICT), NEW)
        if len(time_s) > 2 and np.median(np.diff(time_s[order])) > 240:
            # A spreadsheet drops the seconds when it saves a file, which moves a reading by up to a minute.
            cut = (time_s // 60 == stored_s[nearest] // 60) & ((time_s % 60 == 0) | (stored_s[nearest] % 60 == 0))
            verdicts[cut & same] = DUPLICATE
    _among_themselves(order, time_s, glucose, verdicts, met)
    return verdicts, met


@kernel
def _among_themselves(order: Array, time_s: Array, glucose: Array, verdicts: Array, met: Array) -> None:
    kept = -1
    for i in order:
        if verdicts[i] != NEW:
            continue
        if kept < 0 or time_s[i] - time_s[kept] > SAME_READING_S:
            kept = i
            continue
        tolerance = _ROUNDING_MG_DL if time_s[i] - time_s[kept] < 0.5 else _UPLOADERS_MG_DL
        verdicts[i] = DUPLICATE if abs(glucose[i] - glucose[kept]) < tolerance else CONFLICT
        met[i] = glucose[kept]


def choose_pass(time_s: Array, other_s: Array, glucose: Array, stored_s: Array, stored: Array) -> Array:
    """Times in a repeated hour belong to its second pass if other readings already fill the first."""
    open_rows = np.flatnonzero(np.isfinite(other_s))
    if not len(open_rows) or not len(stored_s):
        return time_s
    first_s = time_s[open_rows]
    verdicts, _ = classify(first_s, glucose[open_rows], open_rows, stored_s, stored)
    after = stored_s.searchsorted(first_s).clip(1, len(stored_s) - 1)
    enclosed = (
        (stored_s[after] > first_s) & (stored_s[after - 1] < first_s) & (stored_s[after] - stored_s[after - 1] < 330)
    )
    taken = (verdicts == CONFLICT) | ((verdicts == NEW) & enclosed)
    moved = open_rows[np.isin(first_s // 43_200, first_s[taken] // 43_200)]
    chosen = time_s.copy()
    chosen[moved] = other_s[moved]
    return chosen
