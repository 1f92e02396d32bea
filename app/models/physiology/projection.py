"""The course of glucose over seven hours if nobody eats or doses, with its uncertainty.

Four things about the course are in doubt: the fall for a unit, the rise for a gram, whether a meal that nobody logged
was really eaten, and a drift that nothing accounts for. The chance of a low is the mean over a few values of the first
three, of the chance that the drift takes that course low. None of the doubts depends on an entry of the last day, so
more insulin can only raise the chance, and more carbs can only lower it.
"""

from itertools import product
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from app.glucose.history import Array
from app.glucose.units import DAY_S, HOUR_S, LOW_MG_DL, MINUTE_S
from app.models.physiology.body import UNREFINED, Refinement, SensitivitySource
from app.models.physiology.no_action import Course
from app.models.readiness import Moments

SPAN_MIN = 420
STEPS_MIN = np.arange(5.0, SPAN_MIN + 1, 5)

# The standard deviation of the log of either sensitivity. A calibration on the patient's record narrows it.
_SENSITIVITY_SD = {
    SensitivitySource.THERAPY: 0.3,
    SensitivitySource.LOGGED_INSULIN: 0.35,
    SensitivitySource.WEIGHT: 0.45,
    SensitivitySource.TYPICAL_ADULT: 0.55,
}
_CALIBRATED_SD_SHARE = 0.85
# Gauss-Hermite quadrature of a normal distribution, with three points.
_NODES = ((-(3**0.5), 1 / 6), (0.0, 2 / 3), (3**0.5, 1 / 6))
_UNLOGGED_MEAL_NODES = ((1.0, 0.75), (0.0, 0.25))  # the share that was eaten, and its weight
_GRID = np.array(list(product(_NODES, _NODES, _UNLOGGED_MEAL_NODES)))  # (points, doubts, value and weight)
_INSULIN_SCORES, _CARBS_SCORES, _EATEN_SHARES = np.hsplit(_GRID[..., 0], 3)
_WEIGHTS = _GRID[..., 1].prod(axis=1)

# The drift is a random walk. Its size follows from how far glucose moved in each hour of the last day, which for a
# stranger is taken to be more than is usual in type 1.
_STRANGER_HOURLY_MG_DL, _STRANGER_COUNTS_FOR_H = 30.0, 6
_DRIFT_SD_IN_HOURLY_CHANGES = 2.0  # after the seven hours
_MIN_DRIFT_SD_MG_DL = 25.0
_READING_WITHIN_S = 10 * MINUTE_S
# Real glucose wanders around any smooth course, and so its lowest value lies under the course's. That takes an hour.
_DIPS_MG_DL = np.interp(STEPS_MIN, (0, 60), (0, 10))


class Projection(NamedTuple):
    probability: float  # of a low
    lowest_mg_dl: float  # on the most likely course
    lowest_after_min: float


def project(moment: Moments, course: Course, refinement: Refinement) -> Projection:
    """From the moment's course at STEPS_MIN, and the refinement that it was made with."""
    sensitivity_sd = _SENSITIVITY_SD[SensitivitySource(course.effects.source.item())]
    if refinement != UNREFINED:
        sensitivity_sd *= _CALIBRATED_SD_SHARE
    probability = _chance_of_a_low(course, sensitivity_sd, _drift_sd_mg_dl(moment))
    (likeliest_mg_dl,) = course.glucose_mg_dl
    first_lowest = likeliest_mg_dl.round().argmin()
    return Projection(probability, float(likeliest_mg_dl.min()), float(STEPS_MIN[first_lowest]))


def _chance_of_a_low(course: Course, sensitivity_sd: float, drift_sd_mg_dl: Array) -> float:
    effects = course.effects.scaled(
        insulin=np.exp(sensitivity_sd * _INSULIN_SCORES),
        carbs=np.exp(sensitivity_sd * _CARBS_SCORES),
        unlogged_carbs=_EATEN_SHARES,
    )
    shortfalls_mg_dl = LOW_MG_DL + _DIPS_MG_DL - course._replace(effects=effects).unclipped_mg_dl
    worst_scores = (shortfalls_mg_dl / drift_sd_mg_dl).max(axis=1)
    chances = [NormalDist().cdf(score) for score in worst_scores.tolist()]
    return min(float(_WEIGHTS @ chances), 1.0)  # the weights sum to 1 only within rounding


def _drift_sd_mg_dl(moment: Moments) -> Array:
    """At each step."""
    at_s = moment.at_s.item()
    day = moment.history.between(at_s - DAY_S, at_s)
    changes_mg_dl = np.abs(np.diff(day.nearest(at_s - np.arange(0, DAY_S, HOUR_S), _READING_WITHIN_S)))
    hours = np.isfinite(changes_mg_dl).sum() + _STRANGER_COUNTS_FOR_H
    hourly_mg_dl = (np.nansum(changes_mg_dl) + _STRANGER_COUNTS_FOR_H * _STRANGER_HOURLY_MG_DL) / hours
    at_the_end_mg_dl = max(_DRIFT_SD_IN_HOURLY_CHANGES * hourly_mg_dl, _MIN_DRIFT_SD_MG_DL)
    by_step: Array = at_the_end_mg_dl * np.sqrt((STEPS_MIN + moment.age_s.item() / MINUTE_S) / SPAN_MIN)
    return by_step
