"""Method `physiological`, and step 7 of Fonnegra 2020: prediction by Monte Carlo."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from app.errors import Notice
from app.glucose.history import AMOUNT, NUTRIENTS, TIME, Array, History
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S
from app.models.base import Training, Weights, require
from app.models.meal_response import absorption, equations, summaries
from app.models.meal_response.base import MINUTES, SCORED, MealResponder, Prediction
from app.models.meal_response.curves import between_portions, curve_for_portion, error_paths
from app.models.meal_response.equations import ABSORPTION, METABOLIC, NO_MEAL, PARAMETERS
from app.models.meal_response.history_fit import DRAWS, LOGGED_CARBS_SD_G, Metabolism, fit_history
from app.models.meal_response.meals import CARBS, JUST_LOGGED_S, merge_entries, observed_meals
from app.models.meal_response.state import MAX_MEAL_EFFECT_H, state_at
from app.models.readiness import Moments

# Table 5: how far each logged amount may be from the truth.
_SD_BY_NUTRIENT = {"carbs_g": LOGGED_CARBS_SD_G, "protein_g": 4, "fat_g": 3, "fiber_g": 2, "calories": 100}
_NUTRIENT_SD = np.array([_SD_BY_NUTRIENT[name] for name in NUTRIENTS])
_PORTIONS_G = np.array([0, 20, 40, 60, 90, 140, 250.0])
_MIN_DRAWS_SD_MG_DL = 8.0  # added to the spread of the draws, so that a band stays open where they agree

# Calibration.
_MIN_WINDOWS = 12
_MAX_WINDOWS = 300

# Training.
_MIN_PEOPLE_WITHOUT_TYPE_1 = 2  # with fewer, everyone makes up the population
_MAX_WINDOWS_A_PERSON = 60
_MIN_POPULATION_WINDOWS = 2 * _MIN_WINDOWS
_MAX_POPULATION_WINDOWS = 5000
_MAX_PATHS_A_PERSON = {"type1": 12, "others": 40}
_MIN_PATHS = 20
_MIN_GROUP_PATHS = 60  # a group with fewer takes everyone's

_POPULATION = Notice(
    "population_values",
    f"This patient has no calibration on {_MIN_WINDOWS} meals or more, so population values are used.",
)
_NOT_FOR_DIABETES = Notice(
    "outside_model_population",
    "The physiological model is of people without diabetes and knows no injected insulin. Prefer the default method.",
)


class _Simulation(NamedTuple):
    change: Array  # (MINUTES,): the mean of the draws, in mg/dL from the current glucose
    spread: Array  # (MINUTES,): what the stored error paths are multiplied by


class PhysiologicalResponder(MealResponder):
    """Solve equations of glucose and insulin for many draws of the meal and of the patient's metabolism.

    The source is Fonnegra's 2020 thesis, and docs/models/meal-response.md lists the departures from it. The arrays are:

    - `metabolic` (2, 4), which is a Metabolism.
    - `Amax.*`, `tmax.*` and `a.*`, which are the forests of `absorption`.
    - `paths.type1` and `paths.others` (paths, MINUTES), which are real errors over the spread of their simulation.

    A calibration has the patient's own metabolism and forests, and no paths.
    """

    method = "physiological"
    calibration_span_s = 90 * DAY_S
    calibrates_weekly = True

    def predict(self, moment: Moments, nutrients: Array, calibration: Weights | None = None) -> Prediction:
        condition = moment.history.condition
        group = "type1" if condition in ("type1", None) else "others"
        paths = self.weights.arrays[f"paths.{group}"]
        notices = []
        if calibration is None:
            arrays = self.weights.arrays
            meals_learned = 0
            notices.append(_POPULATION)
        else:
            arrays = calibration.arrays
            meals_learned = len(calibration.settings["meals"])
            # The population's errors lean one way, and a calibrated patient's need not.
            paths = np.concatenate([paths, -paths])
        if condition != "none":
            notices.append(_NOT_FOR_DIABETES)

        simulation = _simulate(arrays, moment, nutrients)
        return Prediction(simulation.change, paths * simulation.spread, meals_learned, tuple(notices))

    def calibrate(self, history: History) -> Weights:
        require(len(history.meals), _MIN_WINDOWS, "logged meals")
        fit = fit_history(history, _MAX_WINDOWS)
        require(0 if fit is None else len(fit.meals), _MIN_WINDOWS, "meals whose window fits")
        assert fit is not None
        forests = absorption.grow(absorption.examples_of(history, fit), np.random.default_rng(0))
        arrays = absorption.to_arrays(forests) | {"metabolic": np.array(fit.metabolism)}
        return Weights(arrays, summaries.of_calibration(fit, forests))

    def describe(self, calibration: Weights | None) -> dict[str, Any]:
        if calibration is None:
            return summaries.of_population(self.weights.arrays)
        return calibration.settings

    @classmethod
    def _fit(cls, histories: Sequence[History], training: Training) -> dict[str, Array]:
        """The population is of people without type 1, where there are two. The band comes from everyone's errors."""
        rng = training.rng()
        without_type_1 = [history for history in histories if history.condition != "type1"]
        population = without_type_1 if len(without_type_1) >= _MIN_PEOPLE_WITHOUT_TYPE_1 else histories
        arrays = _fit_population(population, rng)
        return arrays | _fit_paths(arrays, histories, training, rng)


def _simulate(arrays: Mapping[str, Array], moment: Moments, nutrients: Array) -> _Simulation:
    """Algorithm 7.1 for a ladder of portions, with the same draws for each."""
    now_mg_dl = float(moment.glucose_mg_dl[0])
    previous = _previous_meal(arrays, moment)
    rng = np.random.default_rng(0)
    parameters = np.zeros((DRAWS, len(PARAMETERS)))  # the starting insulin stays at zero
    parameters[:, METABOLIC] = Metabolism(*arrays["metabolic"]).draw(rng)
    logging_errors = rng.normal(0, _NUTRIENT_SD, (DRAWS, len(NUTRIENTS)))

    portion = nutrients.astype(float)
    changes = []
    draws_sds = []
    for portion_g in _PORTIONS_G:
        portion[CARBS] = portion_g
        drawn_meals = np.maximum(portion + logging_errors, 0)
        parameters[:, ABSORPTION] = absorption.predict(arrays, moment.history, moment.at_s, drawn_meals)
        curves = equations.solve_many(parameters, previous, now_mg_dl, len(MINUTES))
        changes.append(curves.mean(axis=0)[SCORED] - now_mg_dl)
        draws_sds.append(curves.std(axis=0) + _MIN_DRAWS_SD_MG_DL)

    carbs_g = nutrients[CARBS]
    draws_sd = between_portions(_PORTIONS_G, np.array(draws_sds), carbs_g)
    # The draws know nothing of how much this patient's glucose moves.
    hourly_change = state_at(moment).hourly_change[0]
    return _Simulation(
        change=curve_for_portion(_PORTIONS_G, np.array(changes), carbs_g),
        spread=np.sqrt(draws_sd) * hourly_change,
    )


def _previous_meal(arrays: Mapping[str, Array], moment: Moments) -> Array:
    """The newest meal that may still be at work. The forests give its absorption, since a fit would look ahead."""
    at_s = moment.at_s[0]
    recent = moment.history.between(at_s - MAX_MEAL_EFFECT_H * HOUR_S, at_s - JUST_LOGGED_S)
    if not len(recent.meals):
        return NO_MEAL
    meal = merge_entries(recent.meals)[-1]
    (parameters,) = absorption.predict(arrays, moment.history, meal[None, TIME], meal[None, AMOUNT:])
    return equations.previous_meal(parameters, age_min=(at_s - meal[TIME]) / MINUTE_S)


def _fit_population(histories: Sequence[History], rng: np.random.Generator) -> dict[str, Array]:
    """Forests grown on everyone's meals, and the median of their metabolisms."""
    examples = []
    metabolisms = []
    for history in histories:
        fit = fit_history(history, _MAX_WINDOWS_A_PERSON)
        if fit is not None and fit.meals:
            examples.append(absorption.examples_of(history, fit))
            metabolisms.append(fit.metabolism)
    require(sum(len(each.inputs) for each in examples), _MIN_POPULATION_WINDOWS, "meals whose window fits")

    pooled = absorption.Examples(
        np.concatenate([each.inputs for each in examples])[:_MAX_POPULATION_WINDOWS],
        np.concatenate([each.absorption for each in examples])[:_MAX_POPULATION_WINDOWS],
    )
    forests = absorption.grow(pooled, rng)
    return absorption.to_arrays(forests) | {"metabolic": np.median(metabolisms, axis=0)}


def _fit_paths(
    arrays: Mapping[str, Array], histories: Sequence[History], training: Training, rng: np.random.Generator
) -> dict[str, Array]:
    """The errors of the population's model on a sample of each person's meals, for each group."""
    errors: dict[str, list[Array]] = {"type1": [], "others": []}
    for index, history in enumerate(histories):
        group = "type1" if history.condition == "type1" else "others"
        meals = observed_meals(history)
        rows = rng.permutation(np.flatnonzero(meals.scorable))
        for row in rows[: _MAX_PATHS_A_PERSON[group]]:
            simulation = _simulate(arrays, meals.moment(row), meals.nutrients[row])
            errors[group].append((meals.change[row] - simulation.change[SCORED]) / simulation.spread[SCORED])
        training.progress(index / len(histories))

    pooled = errors["type1"] + errors["others"]
    require(len(pooled), _MIN_PATHS, "meals with three hours of readings")
    return {
        f"paths.{group}": error_paths(np.array(own if len(own) >= _MIN_GROUP_PATHS else pooled))
        for group, own in errors.items()
    }
