"""A simulated person, for the demo and for tests. No model is trained on it or scored by it.

Glucose is a function of the seed and the time alone, so a record can be continued from any moment.
"""

import numpy as np

from app.glucose.history import Array, History
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S

_MEALS = ((7.5, 45.0), (12.75, 60.0), (19.0, 70.0))  # the usual hour and carbs


def _bump(since_s: Array, peak_min: float) -> Array:
    scaled = np.maximum(since_s, 0) / (peak_min * MINUTE_S)
    shape: Array = scaled**2 * np.exp(2 * (1 - scaled))
    return shape


def simulate(start_s: float, end_s: float, *, seed: int = 0, interval_min: int = 5) -> History:
    """Someone with type 1 who eats three meals a day, and on some days goes low."""
    step_s = interval_min * MINUTE_S
    time_s = np.arange(np.ceil(start_s / step_s), np.floor(end_s / step_s) + 1) * step_s
    glucose, meals = np.full(len(time_s), 112.0), []
    for day in range(int(start_s // DAY_S) - 1, int(end_s // DAY_S) + 2):
        rng = np.random.default_rng([seed, abs(day)])
        near = slice(*time_s.searchsorted([(day - 1) * DAY_S, (day + 2) * DAY_S]))
        since_s = time_s[near] - day * DAY_S
        for hour, usual_g in _MEALS:
            meal_s = round(hour * 60 + rng.normal(0, 30)) * MINUTE_S
            carbs_g = round(usual_g * rng.uniform(0.6, 1.4))
            glucose[near] += carbs_g * rng.uniform(1.0, 1.6) * _bump(since_s - meal_s, rng.uniform(50, 75))
            meals.append([day * DAY_S + meal_s, carbs_g, round(carbs_g * 0.4), round(carbs_g * 0.3), 5, np.nan])
        glucose[near] -= rng.choice([0, 0, 25, 40, 62]) * _bump(since_s - rng.uniform(0, 2) * HOUR_S, 100)
        for knots, spread in ((12, 8.0), (96, 2.5), (288, 1.2)):  # slow drift, then the sensor's own noise
            wander = np.concatenate([[0], rng.normal(0, spread, knots), [0]])
            glucose[near] += np.interp(since_s, np.arange(-1, knots + 1) * DAY_S / knots, wander)
    return History(time_s, np.round(glucose.clip(40, 400)), np.array(meals), condition="type1").between(start_s, end_s)
