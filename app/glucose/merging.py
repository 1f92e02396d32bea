"""Tell new readings from copies of known ones."""

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array, nearest_index
from app.glucose.units import HOUR_S, MINUTE_S

NEW, DUPLICATE, CONFLICT = 0, 1, 2  # the verdicts
SAME_READING_S = 30.0  # two uploaders stamp one reading up to this far apart

_SAME_INSTANT_S = 0.5
_ROUNDING_MG_DL = 0.95  # half of 0.1 mmol/L
_UPLOADERS_MG_DL = 3.0  # their unit conversions and smoothing differ a little more
_MIN_SPARSE_STEP_S = 4 * MINUTE_S  # readings this far apart cannot share a minute
_MAX_UNBROKEN_STEP_S = 5.5 * MINUTE_S
_CHUNK_READINGS = 100_000  # compared at once, which bounds the memory that a large import takes
_NIGHT_S = 12 * HOUR_S  # the readings of one clock change lie within one such block


def classify(time_s: Array, glucose: Array, rank: Array, stored_s: Array, stored: Array) -> tuple[Array, Array]:
    """A verdict for each reading, and the value that it met. Among new copies, the lowest rank is kept."""
    order = np.lexsort((rank, time_s))
    verdicts = np.full(len(time_s), NEW)
    met_mg_dl = np.full(len(time_s), np.nan)
    if len(stored_s):
        is_sparse = len(time_s) > 2 and bool(np.median(np.diff(time_s[order])) > _MIN_SPARSE_STEP_S)
        for start in range(0, len(time_s), _CHUNK_READINGS):
            chunk = slice(start, start + _CHUNK_READINGS)
            verdicts[chunk], met_mg_dl[chunk] = _classify_against_stored(
                time_s[chunk], glucose[chunk], stored_s, stored, is_sparse=is_sparse
            )
    _classify_among_themselves(order, time_s, glucose, verdicts, met_mg_dl)
    return verdicts, met_mg_dl


def _classify_against_stored(
    time_s: Array, glucose: Array, stored_s: Array, stored: Array, *, is_sparse: bool
) -> tuple[Array, Array]:
    nearest = nearest_index(stored_s, time_s)
    met_mg_dl = stored[nearest]
    apart_s = np.abs(stored_s[nearest] - time_s)
    tolerance_mg_dl = np.where(apart_s < _SAME_INSTANT_S, _ROUNDING_MG_DL, _UPLOADERS_MG_DL)
    same_value = np.abs(met_mg_dl - glucose) < tolerance_mg_dl
    same_time = apart_s <= SAME_READING_S
    verdicts = np.full(len(time_s), NEW)
    verdicts[same_time & same_value] = DUPLICATE
    verdicts[same_time & ~same_value] = CONFLICT
    if is_sparse:
        verdicts[same_value & _differ_by_dropped_seconds(time_s, stored_s[nearest])] = DUPLICATE
    return verdicts, met_mg_dl


def _differ_by_dropped_seconds(time_s: Array, other_s: Array) -> Array:
    """A spreadsheet drops the seconds when it saves a file, which moves a reading by up to a minute."""
    same_minute = time_s // MINUTE_S == other_s // MINUTE_S
    one_is_whole = (time_s % MINUTE_S == 0) | (other_s % MINUTE_S == 0)
    differ: Array = same_minute & one_is_whole
    return differ


@kernel
def _classify_among_themselves(order: Array, time_s: Array, glucose: Array, verdicts: Array, met_mg_dl: Array) -> None:
    kept = -1
    for i in order:
        if verdicts[i] != NEW:
            continue
        if kept < 0 or time_s[i] - time_s[kept] > SAME_READING_S:
            kept = i
            continue
        tolerance_mg_dl = _ROUNDING_MG_DL if time_s[i] - time_s[kept] < _SAME_INSTANT_S else _UPLOADERS_MG_DL
        verdicts[i] = DUPLICATE if abs(glucose[i] - glucose[kept]) < tolerance_mg_dl else CONFLICT
        met_mg_dl[i] = glucose[kept]


def choose_pass(time_s: Array, other_s: Array, glucose: Array, stored_s: Array, stored: Array) -> Array:
    """Times in a repeated hour belong to its second pass if other readings already fill the first.

    `time_s` holds each reading's first pass, and `other_s` its second, or NaN if its time is not in doubt.
    """
    doubtful = np.flatnonzero(np.isfinite(other_s))
    if not len(doubtful) or not len(stored_s):
        return time_s
    first_pass_s = time_s[doubtful]
    verdicts, _ = classify(first_pass_s, glucose[doubtful], doubtful, stored_s, stored)
    taken = (verdicts == CONFLICT) | ((verdicts == NEW) & _inside_unbroken_trace(first_pass_s, stored_s))
    night = first_pass_s // _NIGHT_S
    moved = doubtful[np.isin(night, night[taken])]
    chosen_s = time_s.copy()
    chosen_s[moved] = other_s[moved]
    return chosen_s


def _inside_unbroken_trace(time_s: Array, stored_s: Array) -> Array:
    """Whether each time falls between two stored readings that have no room for another."""
    after = stored_s.searchsorted(time_s).clip(1, len(stored_s) - 1)
    before_s, after_s = stored_s[after - 1], stored_s[after]
    inside: Array = (before_s < time_s) & (time_s < after_s) & (after_s - before_s < _MAX_UNBROKEN_STEP_S)
    return inside
