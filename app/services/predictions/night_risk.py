"""The chance of a low in one patient's next seven hours."""

from dataclasses import replace
from datetime import datetime

from pydantic import Field

from app.glucose.units import Unit
from app.models.forecast.base import Case, Forecaster
from app.models.forecast.picture import picture_of
from app.models.night_risk.base import NightRiskModel
from app.models.night_risk.past import CONTEXT_S
from app.models.physiology.body import may_take_insulin
from app.models.readiness import ready_moment
from app.services.answers import SHARE_DECIMALS, Answer, LastReading, ModelUsed, Prediction, warnings_of
from app.services.context import Context
from app.services.predictions import no_action
from app.services.predictions.no_action import IfNoAction
from app.store.db.database import Connection, to_time
from app.store.patients.patients import Patient
from app.store.records import histories
from app.store.registry import calibrations


class NightFactor(Answer):
    name: str
    text: str
    value: float = Field(description="The figure behind the sentence. Glucose is in the answer's unit.")
    effect: float = Field(description="On the log odds. Above 0 raises the risk against `baseline`.")


class NightRisk(Prediction):
    at: datetime
    unit: Unit
    probability: float = Field(description="Of 15 minutes under 70 mg/dL in the next seven hours, or under way now.")
    applies: bool = Field(description="False for a patient who takes no insulin. Do not show the figure to them.")
    baseline: float = Field(description="A typical night's probability, from which the factors' effects lead to this.")
    if_no_action: IfNoAction | None = Field(description="Null for someone on no insulin.")
    last_reading: LastReading
    nights_learned: int = Field(description="How many of the patient's own earlier nights shaped the answer.")
    factors: list[NightFactor]


def assess(
    context: Context, connection: Connection, patient: Patient, at_s: float, method: str | None, unit: Unit
) -> NightRisk:
    version, model = context.active(connection, patient.tenant_id, NightRiskModel, method)
    history = histories.load(connection, patient, at_s - CONTEXT_S, at_s)
    forecast_version, forecaster = context.active(connection, patient.tenant_id, Forecaster, None)
    calibration = calibrations.in_force(connection, patient.id, forecaster.kind, forecast_version, at_s)
    picture = picture_of(Case(ready_moment(history, at_s), calibration.weights() if calibration else None), forecaster)
    risk = model.assess(history, at_s, unit, picture)
    return NightRisk(
        # There is no calibration: the patient's nights are read at each request.
        model=replace(ModelUsed.of(model, version), personal=risk.nights_learned > 0),
        warnings=warnings_of(risk.notices, simulated=patient.simulated, unit=unit),
        at=to_time(at_s),
        unit=unit,
        probability=round(risk.probability, SHARE_DECIMALS),
        applies=may_take_insulin(history, at_s),
        baseline=round(risk.baseline, SHARE_DECIMALS),
        if_no_action=no_action.shown(picture.if_no_action, at_s, unit),
        last_reading=LastReading.of(history, unit),
        nights_learned=risk.nights_learned,
        factors=[NightFactor.model_validate(factor, from_attributes=True) for factor in risk.factors],
    )
