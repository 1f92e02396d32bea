"""Method `grid`: the glucose rate increase detector of Harvey et al. 2014, as others report it. The baseline."""

from collections.abc import Sequence

import numpy as np

from app.glucose.history import Array, History
from app.models.base import Training, Weights
from app.models.meal_detection.base import Detector
from app.models.meal_detection.rises import Rises

_STEP_MIN, _FASTEST_MG_DL_MIN, _FILTER_MIN = 5.0, 3.0, 6.0
_ABOVE_MG_DL, _THREE_RATES, _TWO_RATES = 130.0, 1.5, 1.6


class Grid(Detector):
    method = "grid"
    calibration_span_s = 0.0

    def scores(self, rises: Rises, personal: Weights | None = None) -> Array:
        """The rates as a share of the published thresholds, so that 1 is the published rule."""
        limited = rises.lags[:, -1].astype(np.float64)
        filtered, most = [limited], _FASTEST_MG_DL_MIN * _STEP_MIN
        for reading in rises.lags.T[-2::-1]:
            limited = limited + np.clip(reading - limited, -most, most)
            filtered.append(filtered[-1] + _STEP_MIN / (_FILTER_MIN + _STEP_MIN) * (limited - filtered[-1]))
        rates = np.array([3 * filtered[-k] - 4 * filtered[-k - 1] + filtered[-k - 2] for k in (1, 2, 3)]) / (
            2 * _STEP_MIN
        )
        share = np.maximum(rates.min(0) / _THREE_RATES, rates[:2].min(0) / _TWO_RATES)
        return np.where(filtered[-1] > _ABOVE_MG_DL, share, 0.0)

    @classmethod
    def _fit_scores(cls, records: Sequence[tuple[History, Rises]], training: Training) -> dict[str, Array]:
        return {"thresholds": np.tile([4 / 3, 1.0, 2 / 3], (3, 1))}
