"""A simulated person, for the demo and for tests. No shipped model is trained on it or scored by it.

Glucose is a function of the seed and the time alone, so a history can be continued from any moment.
The figures are chosen to look like a real trace, and are no physiology.
"""

import numpy as np

from app.glucose.history import Array, History
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S, SENSOR_RANGE_MG_DL

_FASTING_MG_DL = 112.0
_USUAL_CARBS_G_BY_HOUR = {7.5: 45.0, 12.75: 60.0, 19.0: 70.0}
_MEAL_TIME_SD_MIN = 30
_PORTION_RANGE = (0.6, 1.4)  # of the usual carbs
_RISE_RANGE_MG_DL_A_G = (1.0, 1.6)
_PEAK_RANGE_MIN = (50, 75)
_PROTEIN_SHARE, _FAT_SHARE, _FIBER_G = 0.4, 0.3, 5  # the shares are of the carbs
_NIGHT_DIPS_MG_DL = (0, 0, 25, 40, 62)  # one is drawn for each night, and the deepest is a serious low
_DIP_START_RANGE_H = (0, 2)
_DIP_PEAK_MIN = 100
_WANDER_SD_MG_DL_BY_KNOTS = {12: 8.0, 96: 2.5, 288: 1.2}  # slow drift, then the sensor's own noise


def simulate(start_s: float, end_s: float, *, seed: int = 0, interval_min: int = 5) -> History:
    """Someone with type 1 who eats three meals a day, and on some days goes low."""
    step_s = interval_min * MINUTE_S
    time_s = np.arange(np.ceil(start_s / step_s), np.floor(end_s / step_s) + 1) * step_s
    glucose = np.full(len(time_s), _FASTING_MG_DL)
    meals = []
    for day in range(int(start_s // DAY_S) - 1, int(end_s // DAY_S) + 2):
        near = slice(*time_s.searchsorted([(day - 1) * DAY_S, (day + 2) * DAY_S]))
        rng = np.random.default_rng([seed, abs(day)])
        meals += _add_day(day * DAY_S, time_s[near], glucose[near], rng)
    readings = np.round(glucose.clip(*SENSOR_RANGE_MG_DL))
    return History(time_s, readings, np.array(meals), condition="type1").between(start_s, end_s)


def _add_day(midnight_s: float, time_s: Array, glucose: Array, rng: np.random.Generator) -> list[list[float]]:
    """Add one day's meals, dip and noise to `glucose` in place, and return that day's rows of the meal log."""
    since_s = time_s - midnight_s
    meals = []
    for hour, usual_g in _USUAL_CARBS_G_BY_HOUR.items():
        meal_s = round(hour * 60 + rng.normal(0, _MEAL_TIME_SD_MIN)) * MINUTE_S
        carbs_g = round(usual_g * rng.uniform(*_PORTION_RANGE))
        rise_mg_dl = carbs_g * rng.uniform(*_RISE_RANGE_MG_DL_A_G)
        glucose += rise_mg_dl * _bump(since_s - meal_s, rng.uniform(*_PEAK_RANGE_MIN))
        protein_g, fat_g = round(carbs_g * _PROTEIN_SHARE), round(carbs_g * _FAT_SHARE)
        meals.append([midnight_s + meal_s, carbs_g, protein_g, fat_g, _FIBER_G, np.nan])

    dip_mg_dl = rng.choice(_NIGHT_DIPS_MG_DL)
    dip_start_s = rng.uniform(*_DIP_START_RANGE_H) * HOUR_S
    glucose -= dip_mg_dl * _bump(since_s - dip_start_s, _DIP_PEAK_MIN)

    for knots, sd_mg_dl in _WANDER_SD_MG_DL_BY_KNOTS.items():
        wander = np.concatenate([[0], rng.normal(0, sd_mg_dl, knots), [0]])
        glucose += np.interp(since_s, np.arange(-1, knots + 1) * DAY_S / knots, wander)
    return meals


def _bump(since_s: Array, peak_min: float) -> Array:
    """A smooth rise from 0 to 1 at the peak, and a slower fall."""
    in_peaks = np.maximum(since_s, 0) / (peak_min * MINUTE_S)
    shape: Array = in_peaks**2 * np.exp(2 * (1 - in_peaks))
    return shape
