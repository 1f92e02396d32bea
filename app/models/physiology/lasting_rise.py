"""Glucose that has risen or stayed very high for hours, as when a pump has failed or a dose was missed."""

from typing import NamedTuple

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array
from app.glucose.units import HOUR_S, MINUTE_S, SENSOR_RANGE_MG_DL

LASTING_H = 3
# The belief in one grows from none to full over each of these ranges.
_SLOWEST_HOUR_MG_DL = (5.0, 15.0)
_GLUCOSE_MG_DL = (180.0, 250.0)
# An hour that ends very high need not have risen, since the kidneys and the sensor's range both flatten a rise.
_VERY_HIGH_MG_DL = (300.0, 350.0)
_SLOWEST_VERY_HIGH_HOUR_MG_DL = (-25.0, -10.0)
_LAST_MINUTES_MG_DL = (-15.0, -5.0)  # the change in the last 20 minutes, by which a rise may have turned
_LAST_MINUTES_S = 20 * MINUTE_S
_MAX_READING_AGE_S = 45 * MINUTE_S
_SENSOR_TOP_MG_DL = float(SENSOR_RANGE_MG_DL[1])
_JUST_OVER_TOP_MG_DL = _SENSOR_TOP_MG_DL + 1  # as `High` is stored


class LastingRise(NamedTuple):
    belief: float  # from 0 to 1, that one is under way
    mg_dl_an_hour: float
    risen_mg_dl: float


@kernel
def lasting_rise(time_s: Array, glucose: Array, last: int) -> LastingRise:
    """At a reading."""
    belief = _ramp(glucose[last], _GLUCOSE_MG_DL)
    if belief == 0:
        return LastingRise(0.0, 0.0, 0.0)
    hourly = np.array([_glucose_by(time_s, glucose, time_s[last] - hours * HOUR_S) for hours in range(LASTING_H + 1)])
    lately_mg_dl = glucose[last] - _glucose_by(time_s, glucose, time_s[last] - _LAST_MINUTES_S)
    if np.isnan(hourly.sum() + lately_mg_dl):
        return LastingRise(0.0, 0.0, 0.0)
    weakest_hour = min([_belief_in_hour(hourly[hour + 1], hourly[hour]) for hour in range(LASTING_H)])
    belief *= weakest_hour * _ramp(lately_mg_dl, _LAST_MINUTES_MG_DL)
    mg_dl_an_hour = _pace(time_s, glucose, last)
    return LastingRise(belief, mg_dl_an_hour, max(mg_dl_an_hour * LASTING_H, glucose[last] - _GLUCOSE_MG_DL[1]))


@kernel
def _belief_in_hour(start_mg_dl: float, end_mg_dl: float) -> float:
    rise_mg_dl = end_mg_dl - start_mg_dl
    stayed_very_high = _ramp(end_mg_dl, _VERY_HIGH_MG_DL) * _ramp(rise_mg_dl, _SLOWEST_VERY_HIGH_HOUR_MG_DL)
    return max(_ramp(rise_mg_dl, _SLOWEST_HOUR_MG_DL), stayed_very_high)


@kernel
def _pace(time_s: Array, glucose: Array, last: int) -> float:
    """In mg/dL an hour. A rise past the top of the sensor's range is taken to go on as it did."""
    while last > 0 and _is_at_top(glucose[last]) and _is_at_top(glucose[last - 1]):
        last -= 1
    risen_mg_dl = glucose[last] - _glucose_by(time_s, glucose, time_s[last] - LASTING_H * HOUR_S)
    return float(risen_mg_dl / LASTING_H) if risen_mg_dl > 0 else 0.0  # also in a gap


@kernel
def _is_at_top(glucose_mg_dl: float) -> bool:
    return _SENSOR_TOP_MG_DL <= glucose_mg_dl <= _JUST_OVER_TOP_MG_DL


@kernel
def _glucose_by(time_s: Array, glucose: Array, by_s: float) -> float:
    """The newest reading up to a time, or NaN in a gap."""
    reading = int(np.searchsorted(time_s, by_s, "right")) - 1
    return float(glucose[reading]) if reading >= 0 and by_s - time_s[reading] <= _MAX_READING_AGE_S else np.nan


@kernel
def _ramp(value: float, limits: tuple[float, float]) -> float:
    start, end = limits
    return min(max((value - start) / (end - start), 0.0), 1.0)
