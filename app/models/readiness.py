"""Whether the readings before a moment are good enough to answer from, and what to warn of."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from app.compiled import kernel
from app.errors import Notice, Refusal
from app.glucose import faults, sources
from app.glucose.history import Array, History
from app.glucose.sampling import SLOW_SENSOR_S, interval_s
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S, SENSOR_HIGH_MG_DL, SENSOR_RANGE_MG_DL

READY, STALE, TOO_FEW = 0, 1, 2  # the verdicts

_MAX_AGE_MIN = 15  # of the newest reading
_MAX_SLOW_SENSOR_AGE_MIN = 20
_MIN_AGE_TOLD_IN_DAYS = 2
_OLD_READING_S = 9.75 * MINUTE_S  # two readings of a 5-minute sensor are due, less the jitter of its clock
# A trend needs half an hour. On a 5-minute sensor that is six readings, which span 25 minutes less jitter.
_MIN_TREND_SPAN_S = 24 * MINUTE_S
_MIN_TREND_READINGS = 3
_TREND_WITHIN_S = 2 * HOUR_S  # after a longer gap, a history starts afresh
_GAP_MATTERS_S = 25 * MINUTE_S  # a gap that ended earlier than this no longer blurs the trend
_MIN_GAP_S = 17 * MINUTE_S
_MIN_SLOW_SENSOR_GAP_S = 25 * MINUTE_S
_WIDE_RANGE_TOP_MG_DL = 500.0  # some sensors go on to here

_RECENT_GAP, _AT_LIMIT, _OLD_READING, _SOURCES_DISAGREE = 8, 16, 32, 64  # bits, after those of the sensor's faults
_NOTICES = faults.NOTICES | {
    _RECENT_GAP: Notice("recent_gap", "Readings are missing from the last half hour, so the trend is less sure."),
    _AT_LIMIT: Notice(
        "at_sensor_limit", "The newest reading is at the limit of what sensors report; glucose may lie beyond it."
    ),
    _OLD_READING: Notice(
        "old_reading", "The newest reading is about ten minutes old or more, so glucose may have changed since."
    ),
    _SOURCES_DISAGREE: sources.DISAGREE,
}


@dataclass(frozen=True, slots=True)
class Moments:
    """Times at which one patient's history is asked about. Each array has a value for each moment."""

    history: History
    at_s: Array
    day_fraction: Array
    last: Array  # the position of the newest reading up to the moment; -1 without one
    age_s: Array  # of that reading
    verdict: Array
    slow: Array  # whether the sensor is a 15-minute one
    warnings: Array  # bits
    step: Array  # the reading that ends a step in the sensor's values; -1 without one
    ceiling_mg_dl: Array  # where the rebound after a likely compression ends; infinite without one
    any_step: bool  # false spares a live forecast the search for one

    def __len__(self) -> int:
        return len(self.at_s)

    @property
    def glucose_mg_dl(self) -> Array:
        """The newest reading at each moment."""
        newest: Array = self.history.glucose_mg_dl[self.last]
        return newest

    def take(self, which: Array | slice) -> Self:
        return type(self)(
            history=self.history,
            at_s=self.at_s[which],
            day_fraction=self.day_fraction[which],
            last=self.last[which],
            age_s=self.age_s[which],
            verdict=self.verdict[which],
            slow=self.slow[which],
            warnings=self.warnings[which],
            step=self.step[which],
            ceiling_mg_dl=self.ceiling_mg_dl[which],
            any_step=self.any_step,
        )

    def notices(self, index: int = 0) -> list[Notice]:
        bits = int(self.warnings[index])
        if not bits:
            return []
        return [notice for bit, notice in _NOTICES.items() if bits & bit]


def moments_of(history: History, at_s: Array) -> Moments:
    """Each moment with its verdict, whether or not it can be answered."""
    day_fraction = history.day_fraction(at_s)
    moments = Moments(history, at_s, day_fraction, *_inspect(history.time_s, history.glucose_mg_dl, at_s, day_fraction))
    if len(history.disputed_s):
        moments.warnings[sources.is_disputed_at(history.disputed_s, at_s)] |= _SOURCES_DISAGREE
    return moments


def ready_moments(history: History, at_s: Array | None = None) -> Moments:
    """The moments that can be answered, among `at_s` or else among the readings' own times."""
    moments = moments_of(history, history.time_s if at_s is None else at_s)
    return moments.take(moments.verdict == READY)


def spaced_moments(history: History, start_s: float, end_s: float) -> Moments:
    """The readings of a period that can be answered, thinned so that a one-minute sensor counts much like others."""
    at_s = history.between(start_s, end_s).time_s
    _, first_of_each_slot = np.unique(at_s // (4 * MINUTE_S), return_index=True)
    return ready_moments(history, at_s[first_of_each_slot])


def ready_moment(history: History, at_s: float, *, needs_trend: bool = True) -> Moments:
    """The one moment, or the Refusal that says why it cannot be answered."""
    moment = moments_of(history, np.array([at_s]))
    if moment.verdict[0] == STALE:
        raise _stale(moment)
    if moment.verdict[0] == TOO_FEW and needs_trend:
        raise Refusal("insufficient_data", "This needs 30 minutes of recent readings. Ask again when they are in.")
    return moment


def _stale(moment: Moments) -> Refusal:
    if moment.last[0] < 0:
        return Refusal("stale_data", "No reading is recent enough. Send newer ones, or pass `at` to replay a moment.")
    age_min = round(float(moment.age_s[0]) / MINUTE_S, 1)
    max_age_min = _MAX_SLOW_SENSOR_AGE_MIN if moment.slow[0] else _MAX_AGE_MIN
    age_days = float(moment.age_s[0]) / DAY_S
    age = f"{age_days:.0f} days" if age_days >= _MIN_AGE_TOLD_IN_DAYS else f"{age_min:g} minutes"
    detail = (
        f"The newest reading is {age} old; the limit is {max_age_min} minutes. Send newer readings, or pass "
        "`at` to replay an earlier moment."
    )
    return Refusal("stale_data", detail, age_min=age_min)


@kernel
def _inspect(
    time_s: Array, glucose: Array, at_s: Array, day_fraction: Array
) -> tuple[Array, Array, Array, Array, Array, Array, Array, bool]:
    """The fields of Moments from `last` on."""
    lasts = np.searchsorted(time_s, at_s, "right") - 1
    age_s = np.zeros(len(at_s))
    verdict = np.full(len(at_s), STALE)
    slow = np.zeros(len(at_s), np.bool_)
    warnings = np.zeros(len(at_s), np.int64)
    step = np.full(len(at_s), -1)
    ceiling_mg_dl = np.full(len(at_s), np.inf)
    for m, last in enumerate(lasts):
        if last < 0:
            continue
        first = min(np.searchsorted(time_s, at_s[m] - DAY_S), last)
        age_s[m] = at_s[m] - time_s[last]
        slow[m] = interval_s(time_s, last, first) > SLOW_SENSOR_S
        max_age_min = _MAX_SLOW_SENSOR_AGE_MIN if slow[m] else _MAX_AGE_MIN
        if age_s[m] > max_age_min * MINUTE_S:
            continue
        verdict[m] = READY if _has_trend(time_s, last) else TOO_FEW
        warnings[m], step[m] = faults.recent_faults(time_s, glucose, last, day_fraction[m])
        ceiling_mg_dl[m] = faults.rebound_ceiling(time_s, glucose, last, day_fraction[m])
        if not slow[m] and age_s[m] >= _OLD_READING_S:
            warnings[m] |= _OLD_READING
        if is_at_limit(glucose[last]):
            warnings[m] |= _AT_LIMIT
        if _has_recent_gap(time_s, first, last, slow[m]):
            warnings[m] |= _RECENT_GAP
    return lasts, age_s, verdict, slow, warnings, step, ceiling_mg_dl, bool((step >= 0).any())


@kernel
def _has_trend(time_s: Array, last: int) -> bool:
    first = np.searchsorted(time_s, time_s[last] - _TREND_WITHIN_S)
    return bool(last - first + 1 >= _MIN_TREND_READINGS and time_s[last] - time_s[first] >= _MIN_TREND_SPAN_S)


@kernel
def is_at_limit(glucose_mg_dl: float) -> bool:
    bottom, top = SENSOR_RANGE_MG_DL
    return (
        glucose_mg_dl <= bottom or top <= glucose_mg_dl <= SENSOR_HIGH_MG_DL or glucose_mg_dl >= _WIDE_RANGE_TOP_MG_DL
    )


@kernel
def _has_recent_gap(time_s: Array, first: int, last: int, slow: bool) -> bool:
    min_gap_s = _MIN_SLOW_SENSOR_GAP_S if slow else _MIN_GAP_S
    for i in range(last, first, -1):
        if time_s[last] - time_s[i] >= _GAP_MATTERS_S:
            break
        if time_s[i] - time_s[i - 1] > min_gap_s:
            return True
    return False
