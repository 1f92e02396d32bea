"""A sensor's voltage over time."""

from typing import NamedTuple, Self

import numpy as np

from app.errors import BadInput
from app.glucose.history import Array

MIN_POINTS, MAX_POINTS = 8, 20_000
_LARGEST = 1e6
_FITTED_POINTS = 400


class Trace(NamedTuple):
    minutes: Array
    voltages: Array

    @classmethod
    def checked(cls, minutes: object, voltages: object) -> Self:
        times, values = np.asarray(minutes, float), np.asarray(voltages, float)
        if len(times) != len(values):
            raise BadInput("unequal_lengths", f"`minutes` has {len(times)} values and `voltages` {len(values)}.")
        if len(times) < MIN_POINTS:
            raise BadInput("too_few_points", f"A trace needs at least {MIN_POINTS} points; this has {len(times)}.")
        if len(times) > MAX_POINTS:
            raise BadInput("too_many_points", f"A trace may have at most {MAX_POINTS:,} points.")
        if not (np.abs([times, values]) < _LARGEST).all() or times.min() < 0:
            raise BadInput("invalid_request", "`minutes` must be from 0 on, and it and `voltages` under a million.")
        if len(back := np.flatnonzero(np.diff(times) < 1e-9)):
            first, second = times[back[0] : back[0] + 2]
            detail = f"`minutes` must rise, but goes from {first:g} to {second:g} at index {back[0] + 1}."
            raise BadInput("time_not_increasing", detail)
        return cls(times, values)

    def until(self, end_min: float) -> "Trace":
        count = self.minutes.searchsorted(end_min + 1e-9)
        return Trace(self.minutes[:count], self.voltages[:count])

    def thinned(self) -> "Trace":
        """Means of short runs, so that a fast logger costs no more to fit."""
        starts = np.arange(0, len(self.minutes), -(-len(self.minutes) // _FITTED_POINTS))
        sizes = np.diff(starts, append=len(self.minutes))
        return Trace(np.add.reduceat(self.minutes, starts) / sizes, np.add.reduceat(self.voltages, starts) / sizes)

    def level(self, start: float, end: float) -> float:
        """The mean voltage between two shares of the trace's duration."""
        edges = self.minutes[0] + np.ptp(self.minutes) * np.linspace(start, end, 50)
        return float(np.interp(edges, *self).mean())

    @property
    def start_v(self) -> float:
        return self.level(0, 0.01)

    @property
    def settled_v(self) -> float:
        """Of a complete run."""
        return self.level(0.92, 1)
