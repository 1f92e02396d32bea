"""The default method: a linear model of everyone, and a Gaussian process on the patient's own past meals.

Curves are counted in the patient's usual hourly change, which lets people with and without diabetes share
one model. The personal part is worked out at each request, so it takes in every meal logged before it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.glucose.history import Array, History
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S
from app.models.base import Training, Weights, require
from app.models.meal_response import base
from app.models.meal_response.base import MINUTES, SCORED, MealResponder, Prediction
from app.models.meal_response.state import PAST_S, state_at
from app.models.readiness import Moments

MEMORY_S = 60 * DAY_S
CONTEXT_S = MEMORY_S + PAST_S
_MOST_MEALS = 120
_PORTIONS_G = np.array([0, 10, 15, 20, 30, 40, 50, 65, 80, 100, 130, 170, 250, 400.0])
_TYPICAL_G = np.array([20.0, 18.0, 5.0])  # protein, fat and fibre
_RIDGE = 30.0
# How far a person may stand from everyone, against the noise of one meal: in level, in their response to
# carbs, protein, fat and fibre, and in how the starting glucose and its recent trend carry on.
_PERSONAL_SD = np.array([0.2, 0.15, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1])
_TIME_OF_DAY_SD, _LIKE_MEAL_SD, _LATELY_SD = 0.2, 0.15, 0.1
_PRIOR_MEALS = 8.0  # the weight of the population's error size against a patient's own
_PATHS_A_PERSON = 60


class _Meals(NamedTuple):
    """Each array has a row for each meal."""

    x: Array  # the population's inputs
    own: Array  # the personal ones; columns 1 to 4 are the nutrients
    spread_x: Array  # what the size of the error depends on
    scale: Array
    angle: Array
    at_s: Array

    def take(self, which: Array) -> "_Meals":
        return _Meals(*(each[which] for each in self))


def _describe(moments: Moments, nutrients: Array) -> _Meals:
    """A single moment is repeated for each row of nutrients."""
    state, count = state_at(moments), len(nutrients)
    scale, angle, (mean, today, floor) = state.swing[:, 1], 2 * np.pi * state.day_fraction, state.usual.T
    above, trend = (state.now - mean) / scale, np.arcsinh(2 * state.trend / scale[:, None]) / 2
    levels = [
        np.arcsinh(above),
        (today - mean) / scale,
        (mean - floor) / scale - 1.3,
        np.maximum(floor - state.now, 0) / scale,
    ]
    clock = [wave(harmonic * angle) for harmonic in (1, 2) for wave in (np.sin, np.cos)]
    before = np.column_stack(
        [above, trend, *levels, 2 * state.profile / scale[:, None], np.log1p(state.earlier), *clock, np.log(scale / 30)]
    )
    before, scale, angle, at_s, type_1 = (
        np.broadcast_to(each, (count, *each.shape[1:]))
        for each in (before, scale, angle, moments.at_s, state.type_1[:, None] - 0.5)
    )
    # Nutrients that are not given count as typical ones, and huge ones as merely large.
    others = np.nan_to_num(np.sqrt(np.minimum(nutrients[:, 1:4] / _TYPICAL_G, 6)) - 1)
    meal = np.column_stack([np.ones(count), np.log(np.clip(nutrients[:, 0], 10, 400) / 50), others])
    shared = np.column_stack([meal, before, np.isfinite(nutrients[:, 1]) - 0.5])
    x = np.column_stack([shared, 0.7 * type_1 * shared, 2 * type_1 * meal, (30 / scale[:, None] - 1) * meal])
    spread_x = np.column_stack(
        [meal[:, :2], type_1, np.log(scale / 30), np.arcsinh(before[:, 0]), np.abs(before[:, 2])]
    )
    return _Meals(x, np.column_stack([meal, before[:, :4]]), spread_x, scale, angle, at_s)


def _lessons(meals: base.Eaten) -> tuple[_Meals, Array]:
    """Meals and their scaled curves. A curve cut short by another meal counts up to that meal."""
    table = _describe(meals.moments, meals.nutrients)
    undisturbed = meals.clear_s[:, None] >= np.minimum((MINUTES[SCORED] - 15) * MINUTE_S, base.CLEAR_S)
    return table, np.where(undisturbed, meals.change / table.scale[:, None], np.nan)


def _covariance(one: _Meals, other: _Meals) -> Array:
    same_hour = np.exp(4 * (np.cos(one.angle[:, None] - other.angle) - 1))
    alike = np.exp(-((one.own[:, None, 1:5] - other.own[None, :, 1:5]) ** 2).sum(-1) / 0.32)
    lately = np.exp(-np.abs(one.at_s[:, None] - other.at_s) / (3 * DAY_S))
    linear = (one.own * _PERSONAL_SD**2) @ other.own.T
    return np.asarray(
        linear
        + _TIME_OF_DAY_SD**2 * same_hour
        + _LIKE_MEAL_SD**2 * alike * (1 + same_hour) / 2
        + _LATELY_SD**2 * lately
    )


def _expected(coefficients: Array, past: _Meals, curves: Array, asked: _Meals) -> tuple[Array, _Meals, Array]:
    """The scaled curves of the asked meals, the past meals learned from, and the error that each was met with."""
    at_s, seen = asked.at_s[0], np.isfinite(curves).sum(1)
    rows = np.flatnonzero((past.at_s <= at_s - 3 * HOUR_S) & (past.at_s >= at_s - MEMORY_S) & (seen >= 4))[
        -_MOST_MEALS:
    ]
    past = past.take(rows)
    residuals = curves[rows] - past.x @ coefficients
    lower = np.linalg.cholesky(_covariance(past, past) + np.diag(12 / seen[rows]))
    solved = np.linalg.solve(lower, np.column_stack([np.nan_to_num(residuals), _covariance(past, asked)]))
    surprises, weights = solved[:, :12], solved[:, 12:]
    errors = np.where(np.isfinite(residuals), surprises * np.diag(lower)[:, None], np.nan)
    return asked.x @ coefficients + weights.T @ surprises, past, errors


def _spread(spread_coefficients: Array, asked: _Meals, past: _Meals, errors: Array) -> Array:
    """The mean size of the scaled error at each scored minute: the population's, times the patient's own record."""
    ratios = np.minimum(np.abs(errors) / np.exp(past.spread_x @ spread_coefficients), 5)
    own = (np.nansum(ratios) / 12 + _PRIOR_MEALS) / (np.isfinite(ratios).sum() / 12 + _PRIOR_MEALS)
    spread: Array = np.exp(asked.spread_x @ spread_coefficients) * own * (1 + 0.5 / (len(errors) + 4))
    return spread


def _ridge(lessons: Sequence[tuple[_Meals, Array]]) -> Array:
    x, y = np.concatenate([table.x for table, _ in lessons]), np.concatenate([curves for _, curves in lessons])
    penalty = _RIDGE * np.eye(x.shape[1])
    return np.column_stack(
        [np.linalg.solve((x.T * np.isfinite(column)) @ x + penalty, x.T @ np.nan_to_num(column)) for column in y.T]
    )


def _log_linear(x: Array, sizes: Array) -> Array:
    """For each column, the coefficients of its mean on a log scale (a gamma regression)."""
    coefficients = np.zeros((x.shape[1], sizes.shape[1]))
    step = np.linalg.solve(x.T @ x + 5 * np.eye(x.shape[1]), x.T)
    for _ in range(30):
        coefficients += step @ np.nan_to_num(sizes / np.exp(x @ coefficients) - 1).clip(-1, 5)
    return coefficients


class Hierarchical(MealResponder):
    method = "hierarchical"

    def predict(self, moment: Moments, nutrients: Array, personal: Weights | None = None) -> Prediction:
        arrays, at_s = self.weights.arrays, float(moment.at_s[0])
        history = moment.history.between(at_s - CONTEXT_S, at_s)
        meals = base.eaten(history)
        recent = np.flatnonzero(meals.moments.at_s >= at_s - MEMORY_S)[-2 * _MOST_MEALS :]
        ladder = np.column_stack([[*_PORTIONS_G, nutrients[0]], np.tile(nutrients[1:], (len(_PORTIONS_G) + 1, 1))])
        asked = _describe(moment, ladder)
        curves, past, errors = _expected(arrays["coefficients"], *_lessons(meals.take(recent)), asked)
        curves[0] = 2 * curves[1] - curves[3]  # no meal under 10 g is learned from, so the line goes on to zero
        spread = _spread(arrays["spread"], asked, past, errors)[-1] * asked.scale[0]
        change = base.by_portion(_PORTIONS_G, curves[:-1] * asked.scale[0], nutrients[0])
        return Prediction(change, arrays["paths"] * np.interp(MINUTES, MINUTES[SCORED], spread), len(errors))

    @classmethod
    def _fit(cls, histories: Sequence[History], training: Training) -> dict[str, Array]:
        """The band comes from errors on each person by a model that left them out, meal by meal as they came."""
        people = [meals for history in histories if base.scorable(meals := base.eaten(history)).any()]
        require(len(people), 2, "people with logged meals")
        require(sum(base.scorable(meals).sum() for meals in people), 40, "meals with three hours of readings")
        lessons, rng, trials = [_lessons(meals) for meals in people], training.rng(), []
        for person, (meals, (table, curves)) in enumerate(zip(people, lessons, strict=True)):
            coefficients = _ridge([each for other, each in enumerate(lessons) if other != person])
            for row in rng.permutation(np.flatnonzero(base.scorable(meals)))[:_PATHS_A_PERSON]:
                asked = table.take(np.array([row]))
                expected, past, errors = _expected(coefficients, table, curves, asked)
                trials.append((curves[row] - base.smooth(expected[0])[SCORED], asked, past, errors))
            training.progress(person / len(people))
        misses = np.array([trial[0] for trial in trials])
        spread = _log_linear(np.concatenate([trial[1].spread_x for trial in trials]), np.abs(misses))
        paths = base.error_paths(misses / np.concatenate([_spread(spread, *trial[1:]) for trial in trials]))
        return {"coefficients": _ridge(lessons), "spread": spread, "paths": paths[rng.permutation(len(paths))[:3000]]}
