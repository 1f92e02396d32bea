"""Forecasts for one patient or many. `gather` reads all that they need in one query, and `answer` does the rest.

To add a field to the answer, declare it in `Forecast` and fill it in `_answers`. Work that NumPy can do for all
patients at once goes before the loop there, since this is the busiest path of the service.
"""

import time
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, Literal, cast

from pydantic import Field

from app.errors import GlycastError, Notice
from app.glucose.units import DECIMALS, MINUTE_S, Unit, mg_dl_per
from app.models.forecast.base import CONTEXT_S, Case, Forecaster
from app.models.forecast.curves import STEP_MIN, Forecasts
from app.models.forecast.outlook import Outlook, outlook
from app.models.physiology.body import LOG_CONTEXT_S, UNREFINED, SensitivitySource, takes_insulin
from app.models.physiology.refinement import refinement_in
from app.models.readiness import ready_moment
from app.services.answers import SHARE_DECIMALS, LastReading, ModelUsed, Point, warnings_of
from app.services.context import Context
from app.services.predictions.served_log import ServedLog
from app.store.db.database import to_time
from app.store.predictions import served
from app.store.predictions.served import NewForecast
from app.store.records import histories
from app.store.records.histories import ForecastInput


@dataclass(frozen=True, slots=True)
class ForecastRequest:
    """What is asked, of whichever patient. Requests with equal questions can be answered together."""

    method: type[Forecaster]
    at_s: float | None  # None is now; such live forecasts are kept for the accuracy record
    horizon_min: int
    level: float
    unit: Unit


@dataclass
class ForecastPoint(Point):
    if_no_action: Annotated[
        float | None, Field(description="Glucose if nobody eats or doses; null for someone on no insulin.")
    ]


@dataclass
class OnBoard:
    """What is logged and has yet to act. Long-acting insulin is not counted."""

    carbs_g: float
    insulin_units: Annotated[float, Field(description="Given so far. It includes `basal_units`.")]
    basal_units: Annotated[float, Field(description="A pump's insulin beyond its schedule; negative after a cut.")]


SourceName = Literal["therapy", "logged_insulin", "weight", "typical_adult"]
_SOURCE_NAMES = {source.value: cast(SourceName, source.name.lower()) for source in SensitivitySource}


@dataclass
class Sensitivities:
    """Where the effect of a unit and of a gram came from."""

    source: SourceName
    calibrated: Annotated[bool, Field(description="Whether a calibration has refined them for `if_no_action`.")]


@dataclass
class Forecast:
    at: datetime
    unit: Unit
    horizon: int
    level: float
    last_reading: LastReading
    points: list[ForecastPoint]
    on_board: OnBoard
    sensitivities: Sensitivities
    p_below_70: Annotated[float, Field(description="Of a reading under 70 mg/dL within the horizon.")]
    p_below_54: float
    parameters: Annotated[
        dict[str, Any] | None,
        Field(description="What `physiological` fitted, with its spread. `U_endo` is never converted."),
    ]
    model: ModelUsed
    warnings: list[Notice]


ForecastResult = Forecast | GlycastError


@dataclass(frozen=True, slots=True)
class ForecastBatch:
    """A question, with the inputs of those patients whom it was asked of and who exist."""

    tenant_id: int
    question: ForecastRequest
    at_s: float
    patients: list[ForecastInput]

    @property
    def version(self) -> str:
        """The tenant's active version, which is the same for all of the patients."""
        return self.patients[0].version


async def gather(
    context: Context, tenant_id: int, question: ForecastRequest, visible_names: list[str]
) -> ForecastBatch:
    """Each name must have passed `Access.sees`. Routes come here through `ForecastRunner`, which sees to that."""
    at_s = time.time() if question.at_s is None else question.at_s
    method = question.method.method
    query = histories.ForecastInputQuery(
        tenant_id,
        visible_names,
        method=method,
        shipped_version=context.registry.shipped_version(Forecaster.kind, method),
        start_s=at_s - CONTEXT_S,
        log_start_s=at_s - LOG_CONTEXT_S,
        end_s=at_s,
    )
    patients = await histories.forecast_inputs(context.database, query)
    return ForecastBatch(tenant_id, question, at_s, patients)


def needs_loading(context: Context, batch: ForecastBatch) -> bool:
    """Whether `answer` would first have to load the model, which blocks."""
    return bool(batch.patients) and context.registry.cached(batch.tenant_id, batch.version) is None


def answer(context: Context, log: ServedLog, batch: ForecastBatch) -> dict[str, ForecastResult]:
    """Each patient's forecast or refusal, by name. All who are ready go through the model at once."""
    outcomes: dict[str, ForecastResult] = {}
    ready_patients: list[ForecastInput] = []
    cases: list[Case] = []
    for patient in batch.patients:
        try:
            calibration = context.calibrations.of(patient)
            cases.append(Case(ready_moment(patient.history, batch.at_s), calibration))
            ready_patients.append(patient)
        except GlycastError as refusal:
            outcomes[patient.name] = refusal
    if not cases:
        return outcomes

    question = batch.question
    model = cast(Forecaster, context.model_of(batch.tenant_id, batch.version))
    found = outlook(model, cases, question.horizon_min, question.level)
    outcomes.update(_answers(batch, model, ready_patients, cases, found))
    if question.at_s is None:
        log.add(_for_the_record(batch, ready_patients, found.forecasts))
    return outcomes


def _answers(
    batch: ForecastBatch, model: Forecaster, patients: list[ForecastInput], cases: list[Case], found: Outlook
) -> dict[str, Forecast]:
    question = batch.question
    unit = question.unit
    at = to_time(batch.at_s)
    steps_min = range(STEP_MIN, question.horizon_min + 1, STEP_MIN)
    step_times = [to_time(batch.at_s + minutes * MINUTE_S) for minutes in steps_min]
    forecasts, effects = found.forecasts, found.effects
    if_no_action = (found.if_no_action / mg_dl_per(unit)).round(DECIMALS[unit]).tolist()
    carbs_on_board_g = effects.carbs_on_board_g.round(1).tolist()
    # Adding 0 turns the -0.0 of a tiny cut into 0.0.
    insulin_on_board_units = (effects.insulin_on_board_units.round(2) + 0).tolist()
    basal_on_board_units = (effects.basal_on_board_units.round(2) + 0).tolist()
    points = (forecasts.points / mg_dl_per(unit)).round(DECIMALS[unit])
    # Each of the three has a row of steps for each patient. Three long lists cost less than a short one for each step.
    glucose, lower, upper = points.transpose(2, 0, 1).tolist()
    p_low_at_horizon = forecasts.p_low[:, -1].round(SHARE_DECIMALS).tolist()

    answers = {}
    for row, patient in enumerate(patients):
        p_below_70, p_below_54 = p_low_at_horizon[row]
        case = cases[row]
        untreated = if_no_action[row] if takes_insulin(patient.history, batch.at_s) else [None] * len(steps_min)
        is_refined = refinement_in(case.calibration, patient.history) != UNREFINED
        answers[patient.name] = Forecast(
            at=at,
            unit=unit,
            horizon=question.horizon_min,
            level=question.level,
            last_reading=LastReading.of(patient.history, unit),
            points=list(map(ForecastPoint, steps_min, step_times, glucose[row], lower[row], upper[row], untreated)),
            on_board=OnBoard(carbs_on_board_g[row], insulin_on_board_units[row], basal_on_board_units[row]),
            sensitivities=Sensitivities(_SOURCE_NAMES[effects.source.item(row)], is_refined),
            p_below_70=p_below_70,
            p_below_54=p_below_54,
            parameters=None if forecasts.parameters is None else forecasts.parameters[row],
            model=ModelUsed.of(model, patient.version, patient.calibration_version),
            warnings=warnings_of(
                [*found.notices(row), *case.moments.notices()], simulated=patient.simulated, unit=unit
            ),
        )
    return answers


def _for_the_record(batch: ForecastBatch, patients: list[ForecastInput], forecasts: Forecasts) -> list[NewForecast]:
    question = batch.question
    return [
        NewForecast(
            patient.patient_id,
            question.method.method,
            patient.history.time_s.item(-1),
            question.level,
            question.horizon_min,
            batch.at_s,
            patient.version,
            patient.history.glucose_mg_dl.item(-1),
            packed_points,
        )
        for patient, packed_points in zip(patients, served.pack_each(forecasts.points), strict=True)
    ]
