"""A patient's present moment, as a home screen shows it. It is read from what a forecast has gathered."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from app.errors import GlycastError, Notice
from app.glucose import consensus
from app.glucose.consensus import RangeName
from app.glucose.history import History
from app.glucose.units import LOW_MG_DL, MINUTE_S, Unit, rate_in_unit
from app.models import trend
from app.models.forecast.base import Case
from app.models.forecast.picture import projection_of
from app.models.physiology.body import may_take_insulin
from app.models.readiness import STALE, Moments, is_at_limit, moments_of
from app.models.trend import Trend
from app.services.answers import LastReading, warnings_of
from app.services.context import Context
from app.services.predictions import forecasts, no_action
from app.services.predictions.forecasts import Forecast, ForecastBatch, ForecastResult
from app.services.predictions.no_action import IfNoAction
from app.services.predictions.served_log import ServedLog
from app.services.records.listing import Limit
from app.store.db.database import to_time
from app.store.records import histories
from app.store.records.histories import ForecastInput

_STALE = Notice("old_reading", "The newest reading is too old to tell what glucose is now. Check the sensor.")


@dataclass
class NewestReading(LastReading):
    limit: Annotated[Limit | None, Field(description="At this end of the sensor's range, glucose may lie beyond it.")]


@dataclass
class Glance:
    """What the readings alone tell."""

    at: datetime
    unit: Unit
    last_reading: Annotated[NewestReading | None, Field(description="However old it is; null without any.")]
    age_min: float | None
    stale: Annotated[bool, Field(description="Whether no reading is recent enough to stand for the present.")]
    range: Annotated[RangeName | None, Field(description="Of `last_reading`, also when that is stale.")]
    trend: Annotated[Trend | None, Field(description="Null when the readings cannot be trusted to tell.")]
    rate_per_min: Annotated[float | None, Field(description="Over the last 10 to 15 minutes; null when `trend` is.")]
    risks_apply: Annotated[bool, Field(description="False on no insulin: both risks were learned on type 1.")]
    warnings: Annotated[list[Notice], Field(description="Those of the forecast are among them.")]


class Present(NamedTuple):
    glance: Glance
    forecast: ForecastResult
    if_no_action: IfNoAction | None


async def with_old_readings(context: Context, batch: ForecastBatch) -> ForecastBatch:
    """Give each patient who has no reading in a forecast's span their newest one from before it."""
    silent_ids = [patient.patient_id for patient in batch.patients if not len(patient.history)]
    if not silent_ids:
        return batch
    newest = await histories.newest_readings(context.database, silent_ids, batch.at_s)
    patients = []
    for patient in batch.patients:
        if patient.patient_id in newest:
            time_s, glucose_mg_dl = newest[patient.patient_id]
            patient = patient._replace(history=replace(patient.history, time_s=time_s, glucose_mg_dl=glucose_mg_dl))
        patients.append(patient)
    return replace(batch, patients=patients)


def answer(context: Context, log: ServedLog, batch: ForecastBatch) -> dict[str, Present]:
    """Each patient's present, by name."""
    try:
        outcomes = forecasts.answer(context, log, batch)
    except GlycastError as error:  # a low must be shown even if the model cannot answer
        outcomes = {patient.name: error for patient in batch.patients}
    return {patient.name: _present(context, batch, patient, outcomes[patient.name]) for patient in batch.patients}


def _present(context: Context, batch: ForecastBatch, patient: ForecastInput, outcome: ForecastResult) -> Present:
    glance = _without_readings(batch, patient)
    projection = None
    if len(patient.history):
        moment = moments_of(patient.history, np.array([batch.at_s]))
        _add_readings(glance, patient, moment, outcome)
        if isinstance(outcome, Forecast):
            projection = projection_of(Case(moment, context.calibrations.of(patient)))
    if batch.question.at_s is None:
        delayed = context.alert_delays.notices_from_memory(
            batch.tenant_id, patient.name, has_rules=patient.has_alert_rules
        )
        glance.warnings = [*delayed, *glance.warnings]
    return Present(glance, outcome, no_action.shown(projection, batch.at_s, glance.unit))


def _without_readings(batch: ForecastBatch, patient: ForecastInput) -> Glance:
    return Glance(
        at=to_time(batch.at_s),
        unit=batch.question.unit,
        last_reading=None,
        age_min=None,
        stale=True,
        range=None,
        trend=None,
        rate_per_min=None,
        risks_apply=may_take_insulin(patient.history, batch.at_s),
        warnings=warnings_of([], simulated=patient.simulated),
    )


def _add_readings(glance: Glance, patient: ForecastInput, moment: Moments, outcome: ForecastResult) -> None:
    unit = glance.unit
    history = patient.history
    glance.last_reading = _newest_reading(history, unit)
    glance.age_min = round(moment.age_s.item() / MINUTE_S, 1)
    glance.stale = moment.verdict.item() == STALE
    glance.range = consensus.range_of(history.glucose_mg_dl.item(-1))
    glance.warnings = _warnings(patient, moment, outcome, unit)
    rate_mg_dl_per_min = trend.rate_mg_dl_per_min(moment)
    if rate_mg_dl_per_min is not None:
        glance.trend = trend.trend_of(rate_mg_dl_per_min)
        glance.rate_per_min = rate_in_unit(rate_mg_dl_per_min, unit)


def _newest_reading(history: History, unit: Unit) -> NewestReading:
    glucose_mg_dl = history.glucose_mg_dl.item(-1)
    limit: Limit | None = None
    if is_at_limit(glucose_mg_dl):
        limit = "low" if glucose_mg_dl < LOW_MG_DL else "high"
    reading = LastReading.of(history, unit)
    return NewestReading(reading.time, reading.glucose, limit)


def _warnings(patient: ForecastInput, moment: Moments, outcome: ForecastResult, unit: Unit) -> list[Notice]:
    if isinstance(outcome, Forecast):
        return outcome.warnings
    notices = [_STALE] if moment.verdict.item() == STALE else moment.notices()
    return warnings_of(notices, simulated=patient.simulated, unit=unit)
