"""Follow one trace where two apps upload the same sensor with different values.

Each app stamps the sensor's readings by its own clock, so the two traces interleave and the record zigzags. That is
told from the readings alone, whichever route they came by. The lower trace is followed, since it hides no low and is
the same choice wherever a history begins. Nothing after a reading shapes the verdict on it.

Apps that stamp the same instants leave no zigzag. `app.services.nightscout.following` chooses between those.
"""

import numpy as np

from app.compiled import kernel
from app.errors import Notice
from app.glucose.history import Array
from app.glucose.units import MINUTE_S

DISAGREE = Notice(
    "sources_disagree",
    "Two apps seem to upload this sensor with different values. This answer follows one of them. Check which app "
    "is right, and stop the other.",
)

MIN_GAP_MG_DL = 10.0  # two apps that are closer than this differ only in their smoothing

_SENSOR_PERIOD_S = 5 * MINUTE_S
_MAX_PERIOD_S = 16 * MINUTE_S  # of one app's readings
_JITTER_S = 45.0
# A 5-minute sensor makes no reading between two of its own, so there a short zigzag is proof. At any other spacing
# it could be a noisy sensor, and has to be taller and to last.
_MIN_TURNS = 2
_MIN_DOUBTFUL_TURNS = 7
_MIN_DOUBTFUL_GAP_MG_DL = 18.0

_AGREED_MG_DL = 5.0
_GAP_SMOOTHING = 0.3  # the weight of the newest gap between the traces
_MIN_PATIENCE_S = 10 * MINUTE_S  # the followed app may miss a reading before the other takes over
_OTHER_GONE_S = 20 * MINUTE_S
_MATTERS_S = 20 * MINUTE_S  # a moment this soon after a disputed reading gets the warning


@kernel
def follow_one(time_s: Array, glucose: Array) -> tuple[Array, Array, Array]:
    """The times and the glucose of the readings to use, and the times of all that came while two traces differed."""
    is_kept = np.ones(len(time_s), np.bool_)
    is_disputed = np.zeros(len(time_s), np.bool_)
    proof = _find_zigzag(time_s, glucose, 0)
    if proof < 0:
        return time_s, glucose, time_s[:0].copy()
    while proof >= 0:
        end = _follow_lower(time_s, glucose, proof, is_kept, is_disputed)
        proof = _find_zigzag(time_s, glucose, end)
    return time_s[is_kept], glucose[is_kept], time_s[is_disputed]


def is_disputed_at(disputed_s: Array, at_s: Array) -> Array:
    """For each moment, whether two traces differed shortly before it."""
    found: Array = disputed_s.searchsorted(at_s, "right") > disputed_s.searchsorted(at_s - _MATTERS_S)
    return found


@kernel
def _above_neighbours(time_s: Array, glucose: Array, before: int, middle: int, after: int) -> float:
    """How far the middle reading lies above the line between the other two, in mg/dL."""
    share = (time_s[middle] - time_s[before]) / (time_s[after] - time_s[before])
    return float(glucose[middle] - glucose[before] - share * (glucose[after] - glucose[before]))


@kernel
def _find_zigzag(time_s: Array, glucose: Array, first: int) -> int:
    """The earliest reading by which a zigzag that began at `first` or later is proven, or -1."""
    turns = 0
    last_gap_mg_dl = last_period_s = 0.0
    for i in range(first + 2, len(time_s)):
        period_s = time_s[i] - time_s[i - 2]
        gap_mg_dl = _above_neighbours(time_s, glucose, i - 2, i - 1, i)
        is_doubtful = abs(period_s - _SENSOR_PERIOD_S) > _JITTER_S
        min_gap_mg_dl = _MIN_DOUBTFUL_GAP_MG_DL if is_doubtful else MIN_GAP_MG_DL
        is_copy = glucose[i - 1] in (glucose[i - 2], glucose[i])  # copies that agree make stairs of a steep rise
        if is_copy or period_s > _MAX_PERIOD_S or abs(gap_mg_dl) < min_gap_mg_dl:
            turns = 0
        elif gap_mg_dl * last_gap_mg_dl < 0 and abs(period_s - last_period_s) <= _JITTER_S:
            turns += 1
        else:
            turns = 1
        if turns >= (_MIN_DOUBTFUL_TURNS if is_doubtful else _MIN_TURNS):
            return i
        last_gap_mg_dl, last_period_s = gap_mg_dl, period_s
    return -1


@kernel
def _follow_lower(time_s: Array, glucose: Array, proof: int, is_kept: Array, is_disputed: Array) -> int:
    """Mark the readings from `proof` on, until the traces agree or one ends. Returns the first reading after that."""
    period_s = time_s[proof] - time_s[proof - 2]
    gap_mg_dl = _above_neighbours(time_s, glucose, proof - 2, proof - 1, proof)
    lower, higher = (proof, proof - 1) if gap_mg_dl > 0 else (proof - 1, proof)  # each trace's newest reading
    gap_mg_dl = abs(gap_mg_dl)
    is_kept[proof] = proof == lower
    is_disputed[proof] = True
    patience_s = max(period_s, _MIN_PATIENCE_S) + _JITTER_S
    for i in range(proof + 1, len(time_s)):
        since_lower_s = time_s[i] - time_s[lower]
        since_higher_s = time_s[i] - time_s[higher]
        if since_lower_s > patience_s or since_higher_s > _OTHER_GONE_S or gap_mg_dl < _AGREED_MG_DL:
            return i
        if _off_beat_s(since_higher_s, period_s) < _off_beat_s(since_lower_s, period_s):
            is_kept[i] = False
            is_disputed[i] = True
            higher = i
            continue
        if higher > lower:
            gap_mg_dl += _GAP_SMOOTHING * (_above_neighbours(time_s, glucose, lower, higher, i) - gap_mg_dl)
        lower = i
    return len(time_s)


@kernel
def _off_beat_s(since_s: float, period_s: float) -> float:
    """How far a time is from a whole number of periods."""
    return float(abs(since_s - period_s * np.rint(since_s / period_s)))
