"""Load the shipped models and compile their kernels, so that the first request does not wait for either."""

import numpy as np

from app.glucose import merging
from app.glucose.simulated import simulate
from app.glucose.units import DAY_S
from app.models import catalog
from app.models.forecast.base import Case, Forecaster
from app.models.hypo_risk.base import RiskModel
from app.models.meal_detection.base import Detector
from app.models.meal_response.base import MealResponder
from app.models.readiness import fit_moment
from app.services.context import Context

_AT_S = 20_000 * DAY_S
_MEAL = np.array([50, np.nan, np.nan, np.nan, np.nan])


def warm(context: Context) -> None:
    history = simulate(_AT_S - 8 * DAY_S, _AT_S)
    merging.classify(history.time_s, history.glucose_mg_dl, history.time_s, history.time_s, history.glucose_mg_dl)
    moment = fit_moment(history, _AT_S)
    for kind, methods in catalog.METHODS.items():
        for method in methods:
            match context.registry.shipped(kind, method).model:
                case Forecaster() as model:
                    model.forecast([Case(moment, None if model.is_slow else model.calibrate(history))])
                case MealResponder() as model:
                    model.respond(moment, _MEAL)
                case RiskModel() as model:
                    model.assess(history, _AT_S)
                case Detector() as model:
                    model.flags(history)
