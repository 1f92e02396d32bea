"""The two forecasts that every other has to beat."""

import numpy as np

from app.glucose.history import Array
from app.glucose.sampling import LAG_S
from app.models.forecast.empirical import PointForecaster
from app.models.readiness import Moments

# Nightscout's figures.
_AR2_RESTING_MG_DL = 140.0
_AR2_WEIGHT_NOW, _AR2_WEIGHT_BEFORE = 1.716, -0.723
_AR2_RANGE_MG_DL = (36, 400)


class LastValue(PointForecaster):
    """Glucose stays at the newest reading."""

    method = "last_value"

    @staticmethod
    def centre(moments: Moments, leads_min: Array) -> Array:
        return np.repeat(moments.glucose_mg_dl[:, None], len(leads_min), axis=1)


class Ar2(PointForecaster):
    """Nightscout's second-order autoregression: each five minutes of log glucose follow from the two before.

    Its cone states no level, so the band is ours.
    """

    method = "ar2"

    @staticmethod
    def centre(moments: Moments, leads_min: Array) -> Array:
        if not len(moments):
            return np.empty((0, len(leads_min)))
        history = moments.history
        earlier_mg_dl = np.interp(history.time_s[moments.last] - LAG_S, history.time_s, history.glucose_mg_dl)
        before = np.log(earlier_mg_dl / _AR2_RESTING_MG_DL)
        now = np.log(moments.glucose_mg_dl / _AR2_RESTING_MG_DL)
        steps = []
        for _ in leads_min:
            before, now = now, _AR2_WEIGHT_NOW * now + _AR2_WEIGHT_BEFORE * before
            steps.append(now)
        centre: Array = (_AR2_RESTING_MG_DL * np.exp(np.column_stack(steps))).clip(*_AR2_RANGE_MG_DL)
        return centre
