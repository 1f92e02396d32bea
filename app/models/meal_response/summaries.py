"""The fits of the method `physiological` as JSON, for people to read. The API shows these keys."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

from app.glucose.history import Array
from app.models.forests import BestForest
from app.models.meal_response import absorption
from app.models.meal_response.equations import METABOLIC, NAMES, OF_MEAL
from app.models.meal_response.history_fit import IS_LOG_NORMAL, FittedMeal, HistoryFit, Metabolism
from app.models.meal_response.meals import CARBS

_RANGE_PERCENTILES = (2.5, 97.5)


def of_calibration(fit: HistoryFit, forests: Mapping[str, BestForest]) -> dict[str, Any]:
    return {
        "metabolic": _of_metabolism(fit.metabolism),
        "windows": {"fitted": len(fit.meals), "skipped": fit.skipped},
        "meals": [_of_meal(meal) for meal in fit.meals],
        "forests": {target: _of_forest(best) for target, best in forests.items()},
    }


def of_population(arrays: Mapping[str, Array]) -> dict[str, Any]:
    return {
        "metabolic": _of_metabolism(Metabolism(*arrays["metabolic"])),
        "meals": [],
        "forests": {
            target: {"importances": _by_input(absorption.stored_importances(arrays, target))}
            for target in absorption.TARGETS
        },
    }


def _of_metabolism(metabolism: Metabolism) -> dict[str, Any]:
    """Each mode, with its spread and the range of 95% of the draws."""
    draws = metabolism.draw(np.random.default_rng(0))
    lower, upper = np.percentile(draws, _RANGE_PERCENTILES, axis=0)
    return {
        name: {
            "value": _three_digits(metabolism.mode[index]),
            "spread": _three_digits(metabolism.spread[index]),
            "lower": _three_digits(lower[index]),
            "upper": _three_digits(upper[index]),
            "distribution": "lognormal" if IS_LOG_NORMAL[index] else "normal",
        }
        for index, name in enumerate(NAMES[METABOLIC])
    }


def _of_meal(meal: FittedMeal) -> dict[str, Any]:
    figures = {
        "logged_carbs_g": meal.window.nutrients[CARBS],
        "corrected_carbs_g": meal.corrected.carbs_g,
        "corrected_sd_g": meal.corrected.sd_g,
        "fit_rmse": meal.rmse_mg_dl,
        **dict(zip(NAMES[OF_MEAL], meal.parameters[OF_MEAL], strict=True)),
    }
    return {
        "time": _iso_time(meal.window.logged_s),
        "window_start": _iso_time(meal.window.start_s),
        **{name: round(float(value), 3) for name, value in figures.items()},
    }


def _of_forest(best: BestForest) -> dict[str, Any]:
    return {"trees": best.tree_count, "depth": best.depth, "r2": best.r2, "importances": _by_input(best.importances)}


def _by_input(values: Array) -> dict[str, float]:
    return {each.name: value for each, value in zip(absorption.INPUTS.inputs, values.tolist(), strict=True)}


def _three_digits(value: float) -> float:
    return float(f"{value:.3g}")


def _iso_time(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"
