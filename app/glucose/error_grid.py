"""The Parkes (consensus) error grid for type 1, the version that ISO 15197 uses. Corners from Pfützner et al. 2013."""

from typing import NamedTuple

import numpy as np

from app.glucose.history import Array

ZONES = "ABCDE"
Line = tuple[tuple[float, float], ...]  # (reference, forecast) corners in mg/dL


class _Borders(NamedTuple):
    """A zone starts above its upper line and below its lower one."""

    upper: Line
    lower: Line


_BORDERS = {
    "B": _Borders(
        upper=((0, 50), (30, 50), (140, 170), (280, 380), (430, 550)),
        lower=((50, 30), (170, 145), (385, 300), (550, 450)),
    ),
    "C": _Borders(
        upper=((0, 60), (30, 60), (50, 80), (70, 110), (260, 550)),
        lower=((120, 30), (260, 130), (550, 250)),
    ),
    "D": _Borders(
        upper=((0, 100), (25, 100), (50, 125), (80, 215), (125, 550)),
        lower=((250, 40), (550, 150)),
    ),
    "E": _Borders(upper=((0, 150), (35, 155), (50, 550)), lower=()),
}


def _height(line: Line, reference: Array) -> Array:
    """The line at each reference value. It does not exist before its first corner, and goes on past its last."""
    x, y = np.array(line).T
    past_the_end = np.maximum(reference - x[-1], 0) * (y[-1] - y[-2]) / (x[-1] - x[-2])
    height: Array = np.interp(reference, x, y, left=-np.inf) + past_the_end
    return height


def zone_shares(reference: Array, forecast: Array) -> Array:
    """The share of pairs in each of ZONES."""
    zone = np.zeros(len(reference), int)
    for name, borders in _BORDERS.items():
        zone[forecast > _height(borders.upper, reference)] = ZONES.index(name)
        if borders.lower:
            zone[forecast < _height(borders.lower, reference)] = ZONES.index(name)
    return np.bincount(zone, minlength=len(ZONES)) / max(len(zone), 1)
