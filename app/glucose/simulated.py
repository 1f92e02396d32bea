"""A simulated person, for the demo and for tests. No shipped model is trained on it or scored by it.

Glucose is a function of the seed and the time alone, so a history can be continued from any moment.
The figures are chosen to look like a real trace, and are no physiology.
"""

from typing import NamedTuple

import numpy as np

from app.glucose.history import Array, History
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S, SENSOR_RANGE_MG_DL

_USUAL_CARBS_G_BY_HOUR = {7.5: 45.0, 12.75: 60.0, 19.0: 70.0}
_MEAL_TIME_SD_MIN = 30
_PORTION_RANGE = (0.6, 1.4)  # of the usual carbs
_PEAK_RANGE_MIN = (50, 75)
_PROTEIN_SHARE, _FAT_SHARE, _FIBER_G = 0.4, 0.3, 5  # the shares are of the carbs
_NIGHT_DIP_START_RANGE_H = (0, 2)
_NIGHT_DIP_PEAK_MIN = 100
_AFTERNOON_DIP_START_RANGE_H = (15.5, 17)
_AFTERNOON_DIP_PEAK_MIN = 50
_DRIFT_KNOTS = 12  # a day
_NOISE_SD_MG_DL_BY_KNOTS = {96: 2.5, 288: 1.2}


class Habits(NamedTuple):
    """What sets one simulated person apart from another."""

    fasting_mg_dl: float = 112.0
    rise_range_mg_dl_a_g: tuple[float, float] = (1.0, 1.6)
    night_dips_mg_dl: tuple[float, ...] = (0, 0, 25, 40, 62)  # one is drawn for each night; 62 is a serious low
    afternoon_dips_mg_dl: tuple[float, ...] = (0,)
    drift_mg_dl: float = 8.0  # the standard deviation of a slow wander


USUAL_HABITS = Habits()


def simulate(
    start_s: float, end_s: float, *, seed: int = 0, interval_min: int = 5, habits: Habits = USUAL_HABITS
) -> History:
    """Someone with type 1 who eats three meals a day, and on some days goes low."""
    step_s = interval_min * MINUTE_S
    time_s = np.arange(np.ceil(start_s / step_s), np.floor(end_s / step_s) + 1) * step_s
    glucose = np.full(len(time_s), float(habits.fasting_mg_dl))
    meals = []
    for day in range(int(start_s // DAY_S) - 1, int(end_s // DAY_S) + 2):
        near = slice(*time_s.searchsorted([(day - 1) * DAY_S, (day + 2) * DAY_S]))
        rng = np.random.default_rng([seed, abs(day)])
        meals += _add_day(day * DAY_S, time_s[near], glucose[near], habits, rng)
    readings = np.round(glucose.clip(*SENSOR_RANGE_MG_DL))
    return History(time_s, readings, np.array(meals), condition="type1").between(start_s, end_s)


def _add_day(
    midnight_s: float, time_s: Array, glucose: Array, habits: Habits, rng: np.random.Generator
) -> list[list[float]]:
    """Add one day's meals, dips and noise to `glucose` in place, and return that day's rows of the meal log."""
    since_s = time_s - midnight_s
    meals = []
    for hour, usual_g in _USUAL_CARBS_G_BY_HOUR.items():
        meal_s = round(hour * 60 + rng.normal(0, _MEAL_TIME_SD_MIN)) * MINUTE_S
        carbs_g = round(usual_g * rng.uniform(*_PORTION_RANGE))
        rise_mg_dl = carbs_g * rng.uniform(*habits.rise_range_mg_dl_a_g)
        glucose += rise_mg_dl * _bump(since_s - meal_s, rng.uniform(*_PEAK_RANGE_MIN))
        protein_g, fat_g = round(carbs_g * _PROTEIN_SHARE), round(carbs_g * _FAT_SHARE)
        meals.append([midnight_s + meal_s, carbs_g, protein_g, fat_g, _FIBER_G, np.nan])

    glucose -= _dip(since_s, habits.night_dips_mg_dl, _NIGHT_DIP_START_RANGE_H, _NIGHT_DIP_PEAK_MIN, rng)

    for knots, sd_mg_dl in ({_DRIFT_KNOTS: habits.drift_mg_dl} | _NOISE_SD_MG_DL_BY_KNOTS).items():
        wander = np.concatenate([[0], rng.normal(0, sd_mg_dl, knots), [0]])
        glucose += np.interp(since_s, np.arange(-1, knots + 1) * DAY_S / knots, wander)

    glucose -= _dip(since_s, habits.afternoon_dips_mg_dl, _AFTERNOON_DIP_START_RANGE_H, _AFTERNOON_DIP_PEAK_MIN, rng)
    return meals


def _dip(
    since_s: Array,
    depths_mg_dl: tuple[float, ...],
    start_range_h: tuple[float, float],
    peak_min: float,
    rng: np.random.Generator,
) -> Array:
    depth_mg_dl = float(rng.choice(depths_mg_dl))
    start_s = rng.uniform(*start_range_h) * HOUR_S
    return depth_mg_dl * _bump(since_s - start_s, peak_min)


def _bump(since_s: Array, peak_min: float) -> Array:
    """A smooth rise from 0 to 1 at the peak, and a slower fall."""
    in_peaks = np.maximum(since_s, 0) / (peak_min * MINUTE_S)
    shape: Array = in_peaks**2 * np.exp(2 * (1 - in_peaks))
    return shape
