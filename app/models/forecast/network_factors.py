"""A patient's own factors on the forecast network's gains and hazards. None is negative, so none turns an effect."""

import numpy as np

from app.glucose.history import Array
from app.glucose.units import LOW_MG_DL, MINUTE_S
from app.models.forecast.calibration import usual_step_s
from app.models.forecast.curves import LOW_THRESHOLDS_MG_DL, Curves
from app.models.forecast.network_outputs import CARB_FORCINGS, LEADS, LEADS_MIN, STRANGER_HAZARD_FACTORS
from app.models.forecast.outcomes import lowest_ahead, outcomes
from app.models.readiness import Moments

_CARBS_FACTOR_SD = 0.5  # how far a patient may plausibly be from 1
_CARBS_FACTOR_RANGE = (0.0, 4.0)
_SHARED_PART = 0.5  # of that variance, which all the forcings have in common
_MIN_ERRORS = 48

_HAZARD_LEAD = int(LEADS_MIN.searchsorted(30))
_PRIOR_LOWS = (3.0, 2.0)  # a patient's own lows under each threshold count half once so many were expected


def of_carbs(moments: Moments, curves: Curves, rises: Array) -> Array:
    """(CARB_FORCINGS, leads): a ridge regression of the errors on the `rises` that the carbs were expected to make."""
    errors = outcomes(moments.history, moments.at_s, LEADS_MIN) - curves.mean
    prior = _CARBS_FACTOR_SD**2 * (_SHARED_PART + (1 - _SHARED_PART) * np.eye(CARB_FORCINGS))
    step_min = _usual_step_min(moments)
    factors = np.ones((CARB_FORCINGS, LEADS), np.float32)
    for lead, lead_min in enumerate(LEADS_MIN):
        known = np.isfinite(errors[:, lead])
        if known.sum() < _MIN_ERRORS:
            continue
        x = rises[known, :, lead]
        y = errors[known, lead]
        # Errors after a meal are larger than most, and those of neighbouring moments overlap.
        noise_variance = 2 * np.mean(y**2) * (1 + lead_min / step_min)
        x = x - x.mean(axis=0)
        factors[:, lead] += np.linalg.solve(x.T @ x + noise_variance * np.linalg.inv(prior), x.T @ y)
    return factors.clip(*_CARBS_FACTOR_RANGE)


def of_hazards(moments: Moments, curves: Curves) -> Array:
    """For each threshold, the lows that came within half an hour over those that the curves expected.

    Each is shrunk towards a stranger's factor. Serious lows are too rare to tell much, so theirs is first scaled by
    what the milder ones have shown.
    """
    lead_min = LEADS_MIN[_HAZARD_LEAD]
    lowest = lowest_ahead(moments.history, moments.at_s, np.array([lead_min]))
    counted = np.isfinite(lowest[:, 0]) & (moments.glucose_mg_dl >= LOW_MG_DL)
    came = (lowest[counted] < np.array(LOW_THRESHOLDS_MG_DL)).sum(axis=0)
    expected = curves.p_low[counted, _HAZARD_LEAD].sum(axis=0)
    priors = np.array(_PRIOR_LOWS) * lead_min / _usual_step_min(moments)  # each low is seen from several moments
    factors = np.array(STRANGER_HAZARD_FACTORS)
    for low, prior in enumerate(priors):
        factors[low:] *= (came[low] + prior) / (factors[low] * expected[low] + prior)
    return factors


def _usual_step_min(moments: Moments) -> float:
    return usual_step_s(moments) / MINUTE_S
