"""The Parkes (consensus) error grid for type 1, the version that ISO 15197 uses. Corners from Pfützner et al. 2013."""

import numpy as np

from app.glucose.history import Array

ZONES = "ABCDE"
Line = tuple[tuple[float, float], ...]  # (reference, forecast) corners in mg/dL

# For each zone from B on: the line above which it starts, and the line below which it does.
_BORDERS: tuple[tuple[Line, Line], ...] = (
    (((0, 50), (30, 50), (140, 170), (280, 380), (430, 550)), ((50, 30), (170, 145), (385, 300), (550, 450))),
    (((0, 60), (30, 60), (50, 80), (70, 110), (260, 550)), ((120, 30), (260, 130), (550, 250))),
    (((0, 100), (25, 100), (50, 125), (80, 215), (125, 550)), ((250, 40), (550, 150))),
    (((0, 150), (35, 155), (50, 550)), ()),
)


def _height(line: Line, reference: Array) -> Array:
    x, y = np.array(line).T
    beyond = np.maximum(reference - x[-1], 0) * (y[-1] - y[-2]) / (x[-1] - x[-2])
    height: Array = np.interp(reference, x, y, left=-np.inf) + beyond
    return height


def zone_shares(reference: Array, forecast: Array) -> Array:
    """The share of pairs in each of ZONES."""
    zone = np.zeros(len(reference), int)
    for index, (above, below) in enumerate(_BORDERS, start=1):
        zone[forecast > _height(above, reference)] = index
        if below:
            zone[forecast < _height(below, reference)] = index
    return np.bincount(zone, minlength=len(ZONES)) / max(len(zone), 1)
