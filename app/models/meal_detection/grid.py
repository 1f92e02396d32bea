"""Method `grid`, the baseline: the glucose rate increase detector."""

from collections.abc import Sequence

import numpy as np

from app.glucose.history import Array
from app.models.base import Training, Weights
from app.models.meal_detection.base import Detector
from app.models.meal_detection.examples import PersonRises
from app.models.meal_detection.rises import LAG_MIN, Rises
from app.models.meal_detection.thresholds import Group

# The published values. Rates are in mg/dL a minute.
_MAX_RATE = 3.0  # a faster change is taken to be noise
_FILTER_MIN = 6.0  # the time constant of the low-pass filter
_MIN_GLUCOSE_MG_DL = 130.0
_MIN_OF_THREE_RATES = 1.5
_MIN_OF_TWO_RATES = 1.6

_THRESHOLDS = (4 / 3, 1.0, 2 / 3)  # for low, normal and high sensitivity; normal is the published rule


class Grid(Detector):
    """Flag when filtered glucose is over 130 mg/dL, and its last three rates are over 1.5 or its last two over 1.6.

    The source is Harvey et al. 2014, as others report it. It has no arrays of its own, and no calibration.
    """

    method = "grid"
    calibration_span_s = 0.0

    def scores(self, rises: Rises, calibration: Weights | None = None) -> Array:
        """The rates as a share of the published thresholds, so that 1 is the published rule."""
        filtered = _filtered(rises)
        rates = np.array([_rate(filtered, lag) for lag in range(3)])
        share = np.maximum(rates.min(axis=0) / _MIN_OF_THREE_RATES, rates[:2].min(axis=0) / _MIN_OF_TWO_RATES)
        return np.where(filtered[0] > _MIN_GLUCOSE_MG_DL, share, 0.0)

    @classmethod
    def _fit_scores(cls, people: Sequence[PersonRises], training: Training) -> dict[str, Array]:
        return {"thresholds": np.tile(_THRESHOLDS, (len(Group), 1))}


def _filtered(rises: Rises) -> list[Array]:
    """Glucose (rises,) at each lag, newest first, with its changes limited and then low-passed."""
    max_change = _MAX_RATE * LAG_MIN
    new_share = LAG_MIN / (_FILTER_MIN + LAG_MIN)
    oldest, *later = rises.lags_mg_dl.T[::-1]
    limited = oldest.astype(np.float64)
    filtered = [limited]
    for glucose in later:
        limited = limited + np.clip(glucose - limited, -max_change, max_change)
        filtered.append(filtered[-1] + new_share * (limited - filtered[-1]))
    return filtered[::-1]


def _rate(filtered: Sequence[Array], lag: int) -> Array:
    """The three-point backward derivative at a lag."""
    rate: Array = (3 * filtered[lag] - 4 * filtered[lag + 1] + filtered[lag + 2]) / (2 * LAG_MIN)
    return rate
