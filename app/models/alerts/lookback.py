"""What the rules read from the readings before an observation, whether or not each of those was checked."""

from bisect import bisect_left, bisect_right

from app.glucose.units import LOW_MG_DL, MINUTE_S
from app.models.alerts.observations import Observation

# A high lasts through a dip that is both shallow and short, and through one lost reading of a 15-minute sensor.
_MAX_DIP_MG_DL = 10
_MAX_DIP_S = 17 * MINUTE_S  # between the high readings on either side of it
_MAX_GAP_S = 35 * MINUTE_S

_FALL_WITHIN_S = 21 * MINUTE_S  # two readings of a 15-minute sensor
_MIN_STEP_S = 4.5 * MINUTE_S
_MIN_FALL_MG_DL = 10.0  # less may be a new sensor's noise
_FALL_GOES_ON_S = 20 * MINUTE_S


def high_since_s(observation: Observation, limit_mg_dl: int) -> float:
    """When the high began of which the observation is the newest reading."""
    history = observation.history
    since_s = observation.time_s
    if history is None:
        return since_s
    max_step_s = _MAX_GAP_S
    for index in range(observation.position - 1, -1, -1):
        time_s, glucose_mg_dl = history.time_s.item(index), round(history.glucose_mg_dl.item(index))
        if since_s - time_s > max_step_s or glucose_mg_dl <= limit_mg_dl - _MAX_DIP_MG_DL:
            break
        if glucose_mg_dl > limit_mg_dl:
            since_s, max_step_s = time_s, _MAX_GAP_S
        else:
            max_step_s = _MAX_DIP_S
    return since_s


def is_falling_to_a_low(observation: Observation) -> bool:
    """Whether a straight line goes under 70 mg/dL within 20 minutes. It stands in where there is no forecast.

    The line is the gentler of two, over the last 20 minutes and over the last 5, so a fall that has ended is none.
    """
    history, last = observation.history, observation.position
    if history is None:
        return False
    first = bisect_left(history.time_s, observation.time_s - _FALL_WITHIN_S, hi=last)
    previous = bisect_right(history.time_s, observation.time_s - _MIN_STEP_S, hi=last) - 1
    if previous < first or history.glucose_mg_dl.item(first) - observation.glucose_mg_dl < _MIN_FALL_MG_DL:
        return False
    rate_mg_dl_per_s = max(
        (observation.glucose_mg_dl - history.glucose_mg_dl.item(start))
        / (observation.time_s - history.time_s.item(start))
        for start in (first, previous)
    )
    return bool(observation.glucose_mg_dl + rate_mg_dl_per_s * _FALL_GOES_ON_S < LOW_MG_DL)
