"""Call every kernel, so that each is compiled or loaded before a request needs it."""

import io
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from app import compiled
from app.glucose import consensus, merging, sources
from app.glucose.history import History
from app.glucose.itinerary import IN_UTC
from app.glucose.simulated import simulate
from app.glucose.units import DAY_S
from app.ingest import files
from app.models import catalog
from app.models.base import Model
from app.models.forecast.base import Case, Forecaster
from app.models.forecast.outlook import outlook
from app.models.forecast.picture import projection_of
from app.models.hypo_risk.base import RiskModel
from app.models.meal_detection.base import Detector
from app.models.meal_response import planning
from app.models.meal_response.base import MealResponder
from app.models.night_risk.base import NightRiskModel
from app.models.physiology.body import takes_insulin
from app.models.physiology.timeline import Timeline
from app.models.readiness import ready_moment
from app.services.predictions.nutrients import Nutrients
from app.store.registry.registry import Registry

_AT_S = 20_000.0 * DAY_S  # any moment will do
_HISTORY_S = 8 * DAY_S  # the risk needs a week
_MEAL = Nutrients(carbs_g=50)


def load(registry: Registry) -> None:
    """The shipped models, and their kernels up to the first that is not in the cache."""
    with suppress(compiled.NotCompiled), compiled.without_interpreting():
        _call_usual_kernels(registry, _history())


def call_every_kernel(registry: Registry) -> None:
    """The most needed come first. Only the types of the arguments matter here, and no result is used."""
    history = _history()
    _call_usual_kernels(registry, history)
    for manifest in registry.shipped_manifests():
        model = registry.shipped_by_name(manifest["kind"], manifest["version"]).model
        _ask(model, history)
        if isinstance(model, MealResponder) and model.calibration_span_s:
            model.calibrate(history)


def _history() -> History:
    history = simulate(_AT_S - _HISTORY_S, _AT_S).with_bolus(_AT_S, 1.0)
    return history.with_entry("rates", _AT_S - DAY_S, 1.0).with_entry("exercise", _AT_S, duration_min=30.0)


def _call_usual_kernels(registry: Registry, history: History) -> None:
    """Those that a request may need of the newest versions."""
    models = [registry.shipped(kind, method).model for kind, methods in catalog.METHODS.items() for method in methods]
    defaults = {model.kind: model for model in models if model.method == catalog.method_class(model.kind).method}
    forecaster = cast(Forecaster, defaults[Forecaster.kind])
    _store_and_summarise(history)  # these take seconds, and imports wait for them
    _forecast_live(forecaster, history)
    for model in defaults.values():
        _ask(model, history)
    planners = planning.Models(cast(MealResponder, defaults[MealResponder.kind]), forecaster)
    planning.plan(planners, ready_moment(history, _AT_S), planning.MealPlan(_MEAL.as_array(), "logged"))
    for model in models:
        if model not in defaults.values():
            _ask(model, history)


def _forecast_live(forecaster: Forecaster, history: History) -> None:
    case = Case(ready_moment(history, _AT_S), None)
    outlook(forecaster, [case]).notices(0)
    case.moments.notices()
    projection_of(case)
    takes_insulin(replace(history, condition=None, therapy=None), _AT_S)


def _store_and_summarise(history: History) -> None:
    time_s, glucose_mg_dl = history.time_s, history.glucose_mg_dl
    Timeline(None, (), IN_UTC).scheduled_rate(_AT_S)
    merging.classify(time_s, glucose_mg_dl, np.zeros(len(time_s)), time_s, glucose_mg_dl)
    sources.follow_one(time_s, glucose_mg_dl)
    consensus.measures(history, "mg/dL")
    files.read(io.BytesIO(b'[{"time": 0, "glucose": 100}]'))


def _ask(model: Model, history: History) -> None:
    match model:
        case Forecaster():
            calibration = None if model.is_slow else model.calibrate(history)
            outlook(model, [Case(ready_moment(history, _AT_S), calibration)])
        case MealResponder():
            model.respond(ready_moment(history, _AT_S), _MEAL.as_array())
        case RiskModel() | NightRiskModel():
            model.assess(history, _AT_S)
        case Detector():
            model.flags(history)
