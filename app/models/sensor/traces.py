"""A sensor's voltage over time."""

import math
from typing import NamedTuple, Self

import numpy as np

from app.errors import BadInput
from app.glucose.history import Array

MIN_POINTS = 8
MAX_POINTS = 20_000
SAME_TIME_MIN = 1e-9  # two times that are nearer than this differ only by rounding
_MAX_MAGNITUDE = 1e6  # of a time or a voltage
_MAX_FITTED_POINTS = 400
_LEVEL_SAMPLES = 50


class Trace(NamedTuple):
    """One run of a sensor. The minutes rise, and count from when the sample went in."""

    minutes: Array
    voltages: Array

    @classmethod
    def checked(cls, minutes: object, voltages: object) -> Self:
        """A trace from a caller's numbers. Raises BadInput if they do not make one."""
        times = np.asarray(minutes, float)
        values = np.asarray(voltages, float)
        if len(times) != len(values):
            raise BadInput("unequal_lengths", f"`minutes` has {len(times)} values and `voltages` {len(values)}.")
        if len(times) < MIN_POINTS:
            raise BadInput("too_few_points", f"A trace needs at least {MIN_POINTS} points; this has {len(times)}.")
        if len(times) > MAX_POINTS:
            raise BadInput("too_many_points", f"A trace may have at most {MAX_POINTS:,} points.")
        in_range = (np.abs([times, values]) < _MAX_MAGNITUDE).all()  # which NaN is not
        if not in_range or times.min() < 0:
            raise BadInput("invalid_request", "`minutes` must be from 0 on, and it and `voltages` under a million.")
        not_rising = np.flatnonzero(np.diff(times) < SAME_TIME_MIN)
        if len(not_rising):
            index = not_rising[0] + 1
            detail = f"`minutes` must rise, but goes from {times[index - 1]:g} to {times[index]:g} at index {index}."
            raise BadInput("time_not_increasing", detail)
        return cls(times, values)

    def until(self, end_min: float) -> "Trace":
        count = self.minutes.searchsorted(end_min + SAME_TIME_MIN)
        return Trace(self.minutes[:count], self.voltages[:count])

    def thinned(self) -> "Trace":
        """The means of short stretches of points, so that a fast logger costs no more to fit."""
        count = len(self.minutes)
        starts = np.arange(0, count, math.ceil(count / _MAX_FITTED_POINTS))
        sizes = np.diff(starts, append=count)
        return Trace(np.add.reduceat(self.minutes, starts) / sizes, np.add.reduceat(self.voltages, starts) / sizes)

    def mean_v(self, start: float, end: float) -> float:
        """The mean voltage between two shares of the trace's duration."""
        sampled_min = self.minutes[0] + self.duration_min * np.linspace(start, end, _LEVEL_SAMPLES)
        return float(np.interp(sampled_min, self.minutes, self.voltages).mean())

    @property
    def duration_min(self) -> float:
        return float(np.ptp(self.minutes))

    @property
    def range_v(self) -> float:
        """From the lowest voltage to the highest."""
        return float(np.ptp(self.voltages))

    @property
    def start_v(self) -> float:
        """The mean of the first 1% of the trace."""
        return self.mean_v(0, 0.01)

    @property
    def settled_v(self) -> float:
        """The mean of the last 8% of the trace, which is the settled voltage if the run is complete."""
        return self.mean_v(0.92, 1)


def point_noise_v(voltages: Array) -> float:
    """The standard deviation of one point's noise, from voltages in the order of time.

    Second differences take a smooth curve away, and leave 1 + 4 + 1 times the variance of the noise.
    """
    return float(np.std(np.diff(voltages, 2)) / 6**0.5)
