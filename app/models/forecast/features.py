"""What the forecast network sees at a reading: the last three hours closely, and the last day in outline."""

import numpy as np

from app.compiled import vector_kernel
from app.glucose.history import Array
from app.glucose.sampling import SEEN_S, interval_s, look_back

COUNT = 94
LOG_COLUMNS = slice(70, 82)
CONDITION_COLUMNS = slice(82, 84)
PERSONAL_COLUMNS = np.r_[0:6, 18:21, 60, 69:82, 84:94]  # the trend, the level and the logs
# Inputs that hardly change from one reading to the next, and so could serve as a record's fingerprint.
SLOW_MOVING = np.isin(np.arange(COUNT), np.r_[21:26, 47:60, 74:76, 80:82])

_DAY_LAGS = 289
_RESPONSE_MIN = (8.0, 20.0, 45.0, 100.0)  # from a sweet drink to the tail of a bolus


@vector_kernel
def _squash(value: float) -> float:
    """Linear near zero and a square root far from it, so that one wild reading cannot swamp a layer."""
    return float(value / np.sqrt(1.0 + 0.25 * abs(value)))


@vector_kernel
def _texture(change: Array, known: Array, lags: int, out: Array) -> None:
    """How far and how roughly glucose moved over some lags, and how much of them was seen."""
    count = size = rough = power = next_one = next_three = 0.0
    for k in range(lags):
        weight = known[k] * known[k + 1]
        count += weight
        size += weight * abs(change[k])
        rough += weight * abs(change[k] - change[k + 1])
        power += weight * change[k] * change[k]
        next_one += weight * change[k] * change[k + 1]
        next_three += weight * change[k] * change[k + 3]
    out[0] = np.log((size + 3.0) / (count + 1.0))
    out[1] = np.log((rough + 3.0) / (count + 1.0))
    out[2] = next_one / (power + 10.0)
    out[3] = next_three / (power + 10.0)
    out[4] = count / lags


@vector_kernel
def _log_effects(log: Array, last_s: float, at_s: float, first_s: float, typical: float, out: Array) -> None:
    """Logged amounts spread over several response times, and the day's total for scale."""
    total = 0.0
    out[:] = 0.0
    for i in range(np.searchsorted(log[:, 0], at_s, "right") - 1, -1, -1):
        if log[i, 0] < first_s:
            break
        age_min = max(last_s - log[i, 0], 0.0) / 60
        amount = log[i, 1] / typical
        total += amount
        if age_min < 480:
            out[0] += amount * np.exp(-age_min / 10)
            for k, peak_min in enumerate(_RESPONSE_MIN):
                out[k + 1] += amount * age_min / peak_min * np.exp(1 - age_min / peak_min)
    out[5] = total / 4
    for k in range(6):
        out[k] = np.log1p(out[k])


@vector_kernel
def _record_before(time_s: Array, first: int, index: int) -> int:
    """The reading 15 minutes before another, or -1. A Libre's records fall 14 to 16 minutes apart."""
    for j in range(index - 1, first - 1, -1):
        if time_s[index] - time_s[j] > 990:
            break
        if time_s[index] - time_s[j] >= 870:
            return j
    return -1


@vector_kernel
def _records_alone(time_s: Array, glucose: Array, first: int, last: int, out: Array) -> None:
    """A Libre smooths its 15-minute records and not the scans between them, so the records get their own inputs."""
    newest = last
    for i in range(last, max(first, last - 8), -1):
        before = _record_before(time_s, first, i)
        if before >= 0 and _record_before(time_s, first, before) >= 0:
            newest = i
            break
    out[0] = newest < last
    out[1] = min(time_s[last] - time_s[newest], 1800.0) / 600
    out[2] = _squash((glucose[last] - glucose[newest]) / 6)
    i = newest
    for k in range(5):
        j = _record_before(time_s, first, i)
        if j < 0:
            break
        out[3 + k], out[8] = _squash((glucose[i] - glucose[j]) / 10), (k + 1) / 5
        i = j
    out[9] = np.log1p((last - i) - 5 * out[8])  # scans among them


@vector_kernel
def features(
    time_s: Array,
    glucose: Array,
    meals: Array,
    boluses: Array,
    condition: int,
    lasts: Array,
    at_s: Array,
    day_fraction: Array,
    span_s: Array,
) -> Array:
    """A row for each reading in `lasts`, from no more than `span_s` before `at_s`.

    `condition` is 1 for type 1, 0 for any other and -1 if unknown.
    """
    rows = np.zeros((len(lasts), COUNT), np.float32)
    level, distance = np.empty(_DAY_LAGS), np.empty(_DAY_LAGS)
    change, known = np.zeros(_DAY_LAGS + 3), np.zeros(_DAY_LAGS + 3)
    for m, last in enumerate(lasts):
        row, now = rows[m], glucose[last]
        first = min(np.searchsorted(time_s, at_s[m] - span_s[m]), last)
        look_back(time_s, glucose, first, last, level, distance)
        seen = total = squares = 0.0
        for k in range(_DAY_LAGS - 1):
            known[k] = 1.0 if max(distance[k], distance[k + 1]) <= SEEN_S else 0.0
            change[k] = known[k] * (level[k] - level[k + 1])
            seen += known[k]
            total += known[k] * (level[k] - now)
            squares += known[k] * (level[k] - now) ** 2
        for k in range(18):
            row[k] = _squash((level[k] - level[k + 1]) / 4)
        for k, lag in enumerate((3, 6, 12, 18, 24, 30, 36, 48)):
            row[18 + k] = _squash((now - level[lag]) / 20)
        for k, lag in enumerate((1, 2, 3, 4, 6, 9, 12, 24)):
            row[26 + k] = np.log1p(min(distance[lag], 1800.0) / 60)
        slow = interval_s(time_s, last, first) > 600
        i = last
        for k in range(4):  # the readings as they came, which shows a scan among a Libre's records
            j = i - 1
            while j >= first and not slow and time_s[i] - time_s[j] < 270:
                j -= 1
            if j < first:
                break
            row[34 + 2 * k] = np.log(min(max(time_s[i] - time_s[j], 60.0), 3600.0) / 300)
            row[35 + 2 * k] = _squash((glucose[i] - glucose[j]) / 6)
            i = j
        for k, lags in enumerate((9, 36, _DAY_LAGS - 1)):
            _texture(change, known, lags, row[42 + 5 * k : 47 + 5 * k])
        mean = total / (seen + 1)
        row[57] = _squash(mean / 30)
        row[58] = np.log(np.sqrt(max(squares / (seen + 1) - mean * mean, 0.0)) + 5)
        row[59] = _squash(change[-13:-4].sum() / 20)  # the next 45 minutes, as they went a day ago
        row[60] = np.log(now / 130)
        row[61] = now / 130
        row[62] = max(0.0, 90 - now) / 20
        row[63] = max(0.0, now - 360) / 40
        row[64] = slow
        angle = 2 * np.pi * day_fraction[m]
        row[65], row[66] = np.sin(angle), np.cos(angle)
        row[67], row[68] = np.sin(2 * angle), np.cos(2 * angle)
        row[69] = _squash((level[0] - 2 * level[1] + level[2]) / 4)
        _log_effects(meals, time_s[last], at_s[m], at_s[m] - span_s[m], 40.0, row[70:76])
        _log_effects(boluses, time_s[last], at_s[m], at_s[m] - span_s[m], 4.0, row[76:82])
        row[82], row[83] = condition == 1, condition == 0
        if slow:
            _records_alone(time_s, glucose, first, last, row[84:])
    return rows
