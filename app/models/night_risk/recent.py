"""Glucose over the three hours before a moment."""

from typing import NamedTuple

import numpy as np

from app.glucose.history import Array
from app.glucose.sampling import LAG_S
from app.glucose.units import HOUR_S, MINUTE_S, POSSIBLE_MG_DL
from app.models.night_risk.outcome import is_low
from app.models.readiness import Moments

RECENT_S = 3 * HOUR_S
_LAGS_S = np.arange(0, RECENT_S + 1, LAG_S)
_TREND_SPANS_MIN = (10, 20)  # the shorter is quick to see a turn, and the longer is less noisy


class Recent(NamedTuple):
    """For n moments. The methods give a value for each."""

    trace_mg_dl: Array  # (n, lags): at the newest reading, and every five minutes before it

    @property
    def now_mg_dl(self) -> Array:
        return self.trace_mg_dl[:, 0]

    @property
    def trend_mg_dl_a_min(self) -> Array:
        trends = [(self.now_mg_dl - self.before_mg_dl(span_min)) / span_min for span_min in _TREND_SPANS_MIN]
        trend: Array = np.mean(trends, axis=0)
        return trend

    def before_mg_dl(self, minutes: float) -> Array:
        return self.trace_mg_dl[:, _lag(minutes)]

    def peak_mg_dl(self, within_min: float) -> Array:
        peak: Array = self.trace_mg_dl[:, : _lag(within_min) + 1].max(axis=1)
        return peak

    def stayed_low(self, minutes: float) -> Array:
        return np.asarray(is_low(self.peak_mg_dl(minutes)))


def recent_at(moments: Moments) -> Recent:
    history = moments.history
    points_s = history.time_s[moments.last, None] - _LAGS_S
    trace_mg_dl = np.interp(points_s, history.time_s, history.glucose_mg_dl)
    # A step in the sensor's values is no trend, so what came before it is moved to the new level.
    for m in np.flatnonzero(moments.step >= 0):
        step = slice(moments.step[m] - 1, moments.step[m] + 1)
        jump_mg_dl = np.diff(history.glucose_mg_dl[step]).item()
        trace_mg_dl[m] += np.interp(points_s[m], history.time_s[step], (jump_mg_dl, 0.0))
    return Recent(trace_mg_dl.clip(*POSSIBLE_MG_DL))


def _lag(minutes: float) -> int:
    return round(minutes * MINUTE_S / LAG_S)
