"""What really happened after a moment, for training and for scores. Truth is a real reading, never a line."""

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array, History
from app.glucose.units import MINUTE_S
from app.models.forecast.curves import ONE_HOUR_LEADS_MIN

TRUTH_WITHIN_S = 2.5 * MINUTE_S
_MAX_STEP_S = 20 * MINUTE_S  # a longer gap between readings could hide a low


def outcomes(history: History, at_s: Array, leads_min: Array = ONE_HOUR_LEADS_MIN) -> Array:
    """(n, leads): the reading at each lead after each moment; NaN where there is none."""
    return history.nearest(at_s[:, None] + leads_min * MINUTE_S, TRUTH_WITHIN_S)


def lowest_ahead(history: History, at_s: Array, leads_min: Array = ONE_HOUR_LEADS_MIN) -> Array:
    """(n, leads): the lowest reading after each moment up to each lead; NaN from the first gap on."""
    return _lowest_ahead(history.time_s, history.glucose_mg_dl, at_s, leads_min)


@kernel
def _lowest_ahead(time_s: Array, glucose: Array, at_s: Array, leads_min: Array) -> Array:
    found = np.full((len(at_s), len(leads_min)), np.nan)
    for m in range(len(at_s)):
        i = np.searchsorted(time_s, at_s[m], "right")
        lowest = np.inf
        seen_until_s = at_s[m]
        for lead in range(len(leads_min)):
            end_s = at_s[m] + leads_min[lead] * MINUTE_S
            while i < len(time_s) and time_s[i] <= end_s + TRUTH_WITHIN_S and time_s[i] - seen_until_s <= _MAX_STEP_S:
                lowest = min(lowest, glucose[i])
                seen_until_s = time_s[i]
                i += 1
            if seen_until_s >= end_s - TRUTH_WITHIN_S:
                found[m, lead] = lowest
    return found
