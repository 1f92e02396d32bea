"""Replay a history as the service would have met it, calibrating on the past as time goes on."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from app.errors import Refusal
from app.glucose.history import Array, History
from app.glucose.units import DAY_S, HOUR_S, WEEK_S
from app.models.base import Model, Weights

_FIRST_DAY_S = np.array([6, 12]) * HOUR_S
_DAILY_UNTIL_S = 2 * WEEK_S


def calibration_times(history: History) -> Array:
    """Never more often than the service calibrates: daily for two weeks, and then, to save time, weekly."""
    length_s = history.time_s[-1] - history.time_s[0]
    daily_s = np.arange(DAY_S, _DAILY_UNTIL_S, DAY_S)
    weekly_s = np.arange(_DAILY_UNTIL_S, length_s, WEEK_S)
    after_s = np.concatenate([_FIRST_DAY_S, daily_s, weekly_s])
    times_s: Array = history.time_s[0] + after_s[after_s < length_s]
    return times_s


def calibrated(
    model: Model, history: History, at_s: Array, times_s: Array | None = None
) -> Iterator[tuple[slice, Weights | None]]:
    """Runs of some rising moments, each with the last calibration fitted before it."""
    if times_s is None:
        times_s = calibration_times(history)
    starts = [0, *at_s.searchsorted(times_s)]
    ends = [*starts[1:], len(at_s)]
    calibration = None
    for until_s, start, end in zip([None, *times_s], starts, ends, strict=True):
        if start == end:
            continue
        if until_s is not None and model.calibration_span_s:
            with suppress(Refusal):  # the earlier calibration stays in force, as in the service
                calibration = model.calibrate(history.between(until_s - model.calibration_span_s, until_s))
        yield slice(start, end), calibration
