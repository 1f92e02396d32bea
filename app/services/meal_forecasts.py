"""What a meal will do. To add a field to the answer, declare it in `MealForecast` and fill it in `forecast`."""

from dataclasses import dataclass, replace
from datetime import datetime

from pydantic import Field

from app.errors import Notice
from app.glucose.history import Array, History
from app.glucose.units import MINUTE_S, Unit, in_unit
from app.models.forecast.base import Forecaster
from app.models.meal_response import planning
from app.models.meal_response.base import MINUTES, MealResponder
from app.models.meal_response.hierarchical import CONTEXT_S
from app.models.meal_response.planning import Insulin, Models, PlannedMeal
from app.models.physiology.action import Absorption
from app.models.readiness import ready_moment
from app.services.answers import LastReading, ModelUsed, Point, Prediction, warnings_of
from app.services.context import Context
from app.services.nutrients import Nutrients
from app.store import calibrations, histories
from app.store.database import Connection, to_time
from app.store.patients import Patient

_USUAL_DOSING = Notice(
    "usual_dosing_assumed",
    "The curve assumes that insulin is taken as it usually is for such a meal. It is no dosing advice.",
)
_LOGGED_INSULIN_ONLY = Notice(
    "logged_insulin_only",
    "The curve assumes no insulin beyond what is logged, and no other food. It is no dosing advice.",
)


@dataclass(frozen=True, slots=True)
class Question:
    nutrients: Nutrients
    insulin: Insulin | None  # None leaves it to the newest reading
    absorption: Absorption | None
    at_s: float
    level: float
    method: str | None
    unit: Unit


class MealForecast(Prediction):
    at: datetime
    unit: Unit
    level: float
    last_reading: LastReading
    points: list[Point]
    insulin: Insulin = Field(description="Which insulin the curve assumes.")
    peak: float
    minutes_to_peak: int
    iauc_2h: float = Field(description="The area above the current glucose over two hours, in the unit times minutes.")
    p_above_180: float = Field(description="Of passing 180 mg/dL within three hours.")
    meals_learned: int = Field(description="How many of the patient's own meals shaped the curve.")


def forecast(context: Context, connection: Connection, patient: Patient, question: Question) -> MealForecast:
    at_s = question.at_s
    unit = question.unit
    version, model = context.active(connection, patient.tenant_id, MealResponder, question.method)
    history = histories.load(connection, patient, at_s - CONTEXT_S, at_s)
    moment = ready_moment(history, at_s, needs_trend=False)
    calibration = calibrations.in_force(connection, patient.id, model.kind, version, at_s)
    forecast_version, forecaster = context.active(connection, patient.tenant_id, Forecaster, None)
    of_forecast = calibrations.in_force(connection, patient.id, forecaster.kind, forecast_version, at_s)
    models = Models(
        responder=model,
        forecaster=forecaster,
        meal_calibration=calibration.weights() if calibration else None,
        forecast_calibration=of_forecast.weights() if of_forecast else None,
    )
    insulin = question.insulin or planning.default_insulin(moment)
    meal = PlannedMeal(question.nutrients.as_array(), insulin, question.absorption)
    response = planning.plan(models, moment, meal, question.level)

    notices = [*response.notices, *moment.notices(), *question.nutrients.doubts(patient.weight_kg)]
    if _takes_insulin(history):
        notices.append(_USUAL_DOSING if insulin == "usual" else _LOGGED_INSULIN_ONLY)
    model_used = ModelUsed.of(model, version, calibration.version if calibration else None)
    peak_mg_dl, minutes_to_peak = response.peak
    return MealForecast(
        # The default method has no calibration, but learns from the patient's meals at each request.
        model=replace(model_used, personal=response.meals_learned > 0),
        warnings=warnings_of(notices, simulated=patient.simulated),
        at=to_time(at_s),
        unit=unit,
        level=question.level,
        last_reading=LastReading.of(history, unit),
        points=_points(response.points, at_s, unit),
        insulin=meal.insulin,
        peak=in_unit(peak_mg_dl, unit),
        minutes_to_peak=minutes_to_peak,
        iauc_2h=in_unit(response.iauc_2h, unit),
        p_above_180=round(response.p_above_180, 3),
        meals_learned=response.meals_learned,
    )


def _takes_insulin(history: History) -> bool:
    has_doses = len(history.boluses) + len(history.basal_doses) > 0
    return has_doses or history.condition == "type1" or history.therapy is not None


def _points(curve_mg_dl: Array, at_s: float, unit: Unit) -> list[Point]:
    """The curve has a row for each of MINUTES. Minute 0 is left out, since `last_reading` shows it."""
    return [
        Point(
            minutes=int(minutes),
            time=to_time(at_s + minutes * MINUTE_S),
            glucose=in_unit(glucose, unit),
            lower=in_unit(lower, unit),
            upper=in_unit(upper, unit),
        )
        for minutes, (glucose, lower, upper) in zip(MINUTES[1:], curve_mg_dl[1:], strict=True)
    ]
