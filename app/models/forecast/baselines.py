"""The two forecasts that every other has to beat."""

import numpy as np

from app.glucose.history import Array
from app.models.forecast.base import LEADS_MIN
from app.models.forecast.empirical import PointForecaster
from app.models.readiness import Moments


class LastValue(PointForecaster):
    method = "last_value"

    @staticmethod
    def centre(moments: Moments) -> Array:
        return np.repeat(moments.glucose_mg_dl[:, None], len(LEADS_MIN), axis=1)


class Ar2(PointForecaster):
    """Nightscout's second-order autoregression on log glucose. Its cone states no level, so the band is ours."""

    method = "ar2"

    @staticmethod
    def centre(moments: Moments) -> Array:
        time_s, glucose = moments.history.time_s, moments.history.glucose_mg_dl
        earlier = np.interp(time_s[moments.last] - 300, time_s, glucose) if len(moments) else moments.age_s
        before, now = np.log(earlier / 140), np.log(moments.glucose_mg_dl / 140)
        steps = []
        for _ in LEADS_MIN:
            before, now = now, 1.716 * now - 0.723 * before
            steps.append(now)
        centre: Array = (140 * np.exp(np.column_stack(steps))).clip(36, 400)
        return centre
