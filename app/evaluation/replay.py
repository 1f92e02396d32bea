"""Replay a record as the service would have met it, calibrating on the past as time goes on."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from app.errors import Refusal
from app.glucose.history import Array, History
from app.glucose.units import DAY_S, HOUR_S
from app.models.base import Model, Weights


def calibration_times(history: History) -> Array:
    """Never more often than the service calibrates: daily for two weeks, and then, to save time, weekly."""
    young = np.concatenate([np.array([6, 12]) * HOUR_S, np.arange(1, 14) * DAY_S])
    span_s = history.time_s[-1] - history.time_s[0]
    after_s = np.concatenate([young, np.arange(14 * DAY_S, span_s, 7 * DAY_S)])
    times_s: Array = history.time_s[0] + after_s[after_s < span_s]
    return times_s


def calibrated(
    model: Model, history: History, at_s: Array, times_s: Array | None = None
) -> Iterator[tuple[slice, Weights | None]]:
    """Runs of some rising moments, each with the last calibration fitted before it."""
    times_s = calibration_times(history) if times_s is None else times_s
    edges, personal = [0, *at_s.searchsorted(times_s), len(at_s)], None
    for index, until_s in enumerate([None, *times_s]):
        if edges[index] == edges[index + 1]:
            continue
        if until_s is not None and model.calibration_span_s:
            with suppress(Refusal):
                personal = model.calibrate(history.between(until_s - model.calibration_span_s, until_s))
        yield slice(edges[index], edges[index + 1]), personal
