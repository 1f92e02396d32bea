"""Whether the readings before a moment are fit to predict from, and what to warn of."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from app.compiled import kernel
from app.errors import Notice, Refusal
from app.glucose import faults
from app.glucose.history import Array, History
from app.glucose.sampling import SLOW_SENSOR_S, interval_s
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S

FIT, STALE, TOO_FEW = 0, 1, 2
_GAPS, _AT_LIMIT = 8, 16
_TREND_WITHIN_S = 2 * HOUR_S  # after a longer gap, a record starts afresh

_NOTICES = faults.NOTICES | {
    _GAPS: Notice("recent_gap", "Readings are missing from the last half hour, so the trend is less sure."),
    _AT_LIMIT: Notice(
        "at_sensor_limit", "The newest reading is at the limit of what sensors report; glucose may lie beyond it."
    ),
}


@dataclass(frozen=True, slots=True)
class Moments:
    """Times at which one patient's record is asked about. Each array has an entry a moment."""

    history: History
    at_s: Array
    day_fraction: Array
    last: Array  # the newest reading up to the moment; -1 without one
    age_s: Array
    verdict: Array
    slow: Array  # on a 15-minute sensor
    warnings: Array  # bits
    step: Array  # the reading that ends a calibration step; -1 without one
    any_step: bool

    def __len__(self) -> int:
        return len(self.at_s)

    @property
    def glucose_mg_dl(self) -> Array:
        now: Array = self.history.glucose_mg_dl[self.last]
        return now

    def take(self, which: Array | slice) -> Self:
        columns = (self.at_s, self.day_fraction, self.last, self.age_s, self.verdict, self.slow, self.warnings)
        at_s, day_fraction, last, age_s, verdict, slow, warnings = (column[which] for column in columns)
        step = self.step[which]
        return type(self)(self.history, at_s, day_fraction, last, age_s, verdict, slow, warnings, step, self.any_step)

    def notices(self, index: int = 0) -> list[Notice]:
        bits = int(self.warnings[index])
        return [notice for bit, notice in _NOTICES.items() if bits & bit] if bits else []


def moments_of(history: History, at_s: Array) -> Moments:
    day_fraction = history.day_fraction(at_s)
    return Moments(history, at_s, day_fraction, *_judge(history.time_s, history.glucose_mg_dl, at_s, day_fraction))


def fit_moment(history: History, at_s: float, *, needs_trend: bool = True) -> Moments:
    """The one moment, or the Refusal that says why it cannot be answered."""
    moments = moments_of(history, np.array([at_s]))
    if moments.verdict[0] == STALE:
        if moments.last[0] < 0:
            raise Refusal(
                "stale_data", "No reading is recent enough. Send newer ones, or pass `at` to replay a moment."
            )
        age_min = round(float(moments.age_s[0]) / MINUTE_S, 1)
        raise Refusal(
            "stale_data",
            f"The newest reading is {age_min:g} minutes old; the limit is {20 if moments.slow[0] else 15}. Send "
            "newer readings, or pass `at` to replay an earlier moment.",
            age_min=age_min,
        )
    if moments.verdict[0] == TOO_FEW and needs_trend:
        raise Refusal("insufficient_data", "This needs 30 minutes of recent readings. Ask again when they are in.")
    return moments


@kernel
def _judge(
    time_s: Array, glucose: Array, at_s: Array, day_fraction: Array
) -> tuple[Array, Array, Array, Array, Array, Array, bool]:
    count = len(at_s)
    lasts = np.searchsorted(time_s, at_s, "right") - 1
    age_s, verdict, slow = np.zeros(count), np.full(count, STALE), np.zeros(count, np.bool_)
    warnings, step = np.zeros(count, np.int64), np.full(count, -1)
    for m, last in enumerate(lasts):
        if last < 0:
            continue
        first = min(np.searchsorted(time_s, at_s[m] - DAY_S), last)
        age_s[m] = at_s[m] - time_s[last]
        slow[m] = interval_s(time_s, last, first) > SLOW_SENSOR_S
        if age_s[m] > (20 if slow[m] else 15) * MINUTE_S:
            continue
        # Six readings of a 5-minute sensor are its first half hour, and span 25 minutes less jitter.
        recent = np.searchsorted(time_s, time_s[last] - _TREND_WITHIN_S)
        verdict[m] = FIT if last - recent >= 2 and time_s[last] - time_s[recent] >= 24 * MINUTE_S else TOO_FEW
        warnings[m], step[m] = faults.recent_faults(time_s, glucose, last, day_fraction[m])
        if glucose[last] <= 40 or 400 <= glucose[last] <= 401 or glucose[last] >= 500:
            warnings[m] |= _AT_LIMIT
        for i in range(last, first, -1):
            if time_s[last] - time_s[i] >= 25 * MINUTE_S:
                break
            if time_s[i] - time_s[i - 1] > (25 if slow[m] else 17) * MINUTE_S:
                warnings[m] |= _GAPS
    return lasts, age_s, verdict, slow, warnings, step, bool((step >= 0).any())
