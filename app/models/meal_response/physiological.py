"""Method `physiological`: Fonnegra 2020. Steps 6 and 7 are here: forests from a meal to its absorption, and
prediction by Monte Carlo. docs/models/meal-response.md lists the departures.
"""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from app.errors import Notice
from app.glucose.history import Array, History
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S
from app.models import forests
from app.models.base import Training, Weights, require
from app.models.meal_response import base, equations, windows
from app.models.meal_response.base import MINUTES, SCORED, MealResponder, Prediction
from app.models.meal_response.equations import ABSORPTION, METABOLIC, NO_MEAL, TABLE
from app.models.meal_response.state import state_at
from app.models.meal_response.windows import DRAWS, Fitted
from app.models.readiness import Moments

FEWEST_WINDOWS = 12
_MOST_WINDOWS, _MOST_IN_POPULATION = 300, 60
_FEATURES = ("carbs", "protein", "fat", "fiber", "calories", "hour", "weekday", "meal_slot")
_TARGETS = list(TABLE)[ABSORPTION]
_NUTRIENT_SD = np.array([windows.LOGGED_SD_G, 4, 3, 2, 100])  # Table 5
_PER_GRAM_OF_CARBS = np.array([1, 0.4, 0.35, 0.1])  # stand in for nutrients that were not logged
_PORTIONS_G = np.array([0, 20, 40, 60, 90, 140, 250.0])
_LEAST_SPREAD_MG_DL = 8.0

_POPULATION = Notice(
    "population_values",
    f"This patient has no calibration on {FEWEST_WINDOWS} meals or more, so population values are used.",
)
_NOT_FOR_DIABETES = Notice(
    "outside_model_population",
    "The physiological model is of people without diabetes and knows no injected insulin. Prefer the default method.",
)


def _inputs(history: History, time_s: Array, nutrients: Array) -> Array:
    """A row of _FEATURES for each meal."""
    macros = np.where(np.isfinite(nutrients[:, :4]), nutrients[:, :4], nutrients[:, :1] * _PER_GRAM_OF_CARBS)
    calories = np.where(np.isfinite(nutrients[:, 4]), nutrients[:, 4], macros[:, :3] @ [4, 4, 9])
    local_s = np.broadcast_to(history.local_s(time_s), len(nutrients))
    hour, weekday = local_s % DAY_S // HOUR_S, (local_s // DAY_S + 3) % 7
    return np.column_stack([macros, calories, hour, weekday, np.digitize((hour - 4) % 24, [8, 14])])


def _learning_set(history: History, fitted: Fitted) -> Array:
    """_FEATURES with the corrected carbs, then _TARGETS."""
    x = _inputs(
        history,
        np.array([each.start_s for each in fitted.windows]),
        np.array([each.nutrients for each in fitted.windows]),
    )
    return np.column_stack([fitted.corrected_g[:, 0], x[:, 1:], fitted.parameters[:, ABSORPTION]])


def _grow(learning_set: Array, rng: np.random.Generator) -> tuple[dict[str, Array], dict[str, Any]]:
    arrays: dict[str, Array] = {}
    facts = {}
    for column, target in enumerate(_TARGETS, len(_FEATURES)):
        trees, facts[target] = forests.grid_search(learning_set[:, : len(_FEATURES)], learning_set[:, column], rng)
        facts[target]["importances"] = dict(zip(_FEATURES, facts[target]["importances"], strict=True))
        arrays |= {f"{target}.{name}": array for name, array in trees.items()}
        arrays[f"{target}.importances"] = np.array(list(facts[target]["importances"].values()))
    return arrays, facts


def _absorption(arrays: Mapping[str, Array], x: Array) -> Array:
    trees = (
        {name.partition(".")[2]: array for name, array in arrays.items() if name.startswith(f"{target}.")}
        for target in _TARGETS
    )
    return np.column_stack([forests.predict(each, x) for each in trees])


def _monte_carlo(arrays: Mapping[str, Array], moment: Moments, nutrients: Array) -> tuple[Array, Array]:
    """Algorithm 7.1 for a ladder of portions, with the same draws for each. The mean change, and the spread."""
    history, at_s, now, rng = moment.history, moment.at_s, float(moment.glucose_mg_dl[0]), np.random.default_rng(0)
    previous = NO_MEAL
    if len(earlier := base.merged(history.between(at_s[0] - 8 * HOUR_S, at_s[0] - base.JUST_LOGGED_S).meals)[-1:]):
        absorption = _absorption(arrays, _inputs(history, earlier[:, 0], earlier[:, 1:]))[0]
        previous = np.append(absorption, (at_s[0] - earlier[0, 0]) / MINUTE_S)
    metabolic, noise = windows.draw(arrays["metabolic"], rng), rng.normal(0, _NUTRIENT_SD, (DRAWS, len(_NUTRIENT_SD)))
    means, spreads = [], []
    for carbs_g in _PORTIONS_G:
        x = _inputs(history, at_s, np.maximum(np.append(carbs_g, nutrients[1:]) + noise, 0))
        curves = equations.solve_many(
            np.column_stack([np.zeros(DRAWS), _absorption(arrays, x), metabolic]), previous, now, len(MINUTES)
        )
        means.append(curves.mean(0)[SCORED] - now)
        spreads.append(curves.std(0) + _LEAST_SPREAD_MG_DL)
    spread = np.array([np.interp(nutrients[0], _PORTIONS_G, column) for column in np.transpose(spreads)])
    swing = state_at(moment).swing[0, 1]  # the draws know nothing of how much this patient's glucose moves
    return base.by_portion(_PORTIONS_G, np.array(means), nutrients[0]), np.sqrt(spread) * swing


def _metabolic_summary(metabolic: Array) -> dict[str, Any]:
    """Each mode, with its spread and the range of 95% of the draws."""
    lower, upper = np.percentile(windows.draw(metabolic, np.random.default_rng(0)), [2.5, 97.5], axis=0)
    figures = {"value": metabolic[0], "spread": metabolic[1], "lower": lower, "upper": upper}
    return {
        name: {key: float(f"{row[i]:.3g}") for key, row in figures.items()}
        | {"distribution": "lognormal" if i < 3 else "normal"}
        for i, name in enumerate(list(TABLE)[METABOLIC])
    }


def _meal_summaries(fitted: Fitted) -> list[dict[str, Any]]:
    def time(time_s: float) -> str:
        return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"

    return [
        {"time": time(window.logged_s), "window_start": time(window.start_s)}
        | {
            name: round(float(value), 3)
            for name, value in zip(
                ("logged_carbs_g", "corrected_carbs_g", "corrected_sd_g", "fit_rmse", *list(TABLE)[:4]),
                (window.nutrients[0], *corrected, error, *parameters[:4]),
                strict=True,
            )
        }
        for window, corrected, error, parameters in zip(
            fitted.windows, fitted.corrected_g, fitted.errors, fitted.parameters, strict=True
        )
    ]


class PhysiologicalResponder(MealResponder):
    method = "physiological"
    calibration_span_s = 90 * DAY_S
    calibrates_weekly = True

    def predict(self, moment: Moments, nutrients: Array, personal: Weights | None = None) -> Prediction:
        change, spread = _monte_carlo((personal or self.weights).arrays, moment, nutrients)
        has_diabetes = moment.history.condition != "none"
        notices = (_POPULATION,) * (personal is None) + (_NOT_FOR_DIABETES,) * has_diabetes
        paths = self.weights.arrays["paths.type1" if moment.history.condition in ("type1", None) else "paths.others"]
        if personal is not None:  # the population's errors lean one way, and a calibrated patient's need not
            paths = np.concatenate([paths, -paths])
        return Prediction(change, paths * spread, len(personal.settings["meals"]) if personal else 0, notices)

    def calibrate(self, history: History) -> Weights:
        require(len(history.meals), FEWEST_WINDOWS, "logged meals")
        fitted = windows.fit_record(history, _MOST_WINDOWS)
        require(len(fitted.windows) if fitted else 0, FEWEST_WINDOWS, "meals whose window fits")
        assert fitted is not None
        arrays, facts = _grow(_learning_set(history, fitted), np.random.default_rng(0))
        summary = {
            "metabolic": _metabolic_summary(fitted.metabolic),
            "windows": {"fitted": len(fitted.windows), "skipped": fitted.skipped},
            "meals": _meal_summaries(fitted),
            "forests": facts,
        }
        return Weights(arrays | {"metabolic": fitted.metabolic}, summary)

    def describe(self, personal: Weights | None) -> dict[str, Any]:
        if personal is not None:
            return personal.settings
        arrays = self.weights.arrays
        shares = {
            target: dict(zip(_FEATURES, arrays[f"{target}.importances"].tolist(), strict=True)) for target in _TARGETS
        }
        forest_facts = {target: {"importances": each} for target, each in shares.items()}
        return {"metabolic": _metabolic_summary(arrays["metabolic"]), "meals": [], "forests": forest_facts}

    @classmethod
    def _fit(cls, histories: Sequence[History], training: Training) -> dict[str, Array]:
        """The population is of people without type 1, where there are two. The band comes from everyone's errors."""
        rng, others = training.rng(), [each for each in histories if each.condition != "type1"]
        records = [
            (each, windows.fit_record(each, _MOST_IN_POPULATION)) for each in (others if len(others) > 1 else histories)
        ]
        fits = [(history, fitted) for history, fitted in records if fitted and fitted.windows]
        require(sum(len(fitted.windows) for _, fitted in fits), 2 * FEWEST_WINDOWS, "meals whose window fits")
        arrays, _ = _grow(np.concatenate([_learning_set(*each) for each in fits])[:5000], rng)
        arrays["metabolic"] = np.median([fitted.metabolic for _, fitted in fits], axis=0)
        errors: dict[bool, list[Array]] = {True: [], False: []}
        for index, history in enumerate(histories):
            meals, is_type_1 = base.eaten(history), history.condition == "type1"
            for row in rng.permutation(np.flatnonzero(base.scorable(meals)))[: 12 if is_type_1 else 40]:
                change, spread = _monte_carlo(arrays, meals.moments.take(slice(row, row + 1)), meals.nutrients[row])
                errors[is_type_1].append((meals.change[row] - change[SCORED]) / spread[SCORED])
            training.progress(index / len(histories))
        pooled = errors[True] + errors[False]
        require(len(pooled), 20, "meals with three hours of readings")
        for name, own in (("type1", errors[True]), ("others", errors[False])):
            arrays[f"paths.{name}"] = base.error_paths(np.array(own if len(own) >= 60 else pooled))
        return arrays
