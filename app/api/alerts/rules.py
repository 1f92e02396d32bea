"""The alert rules of a patient and of a tenant, and snoozes."""

from pydantic import Field

from app.api.http.call import CurrentCall
from app.api.http.params import PatientId, RequestBody, UnitQuery, example
from app.api.http.routing import Router
from app.services.alerts import rules
from app.services.alerts.rule_documents import AlertRules
from app.services.alerts.rules import Snoozed

router = Router(prefix="/v1", tags=["events"])  # generated clients name their modules by the tag


class SnoozeIn(RequestBody):
    model_config = example({"minutes": 30})

    minutes: int = Field(ge=1, le=720, strict=True, description="From now. It replaces an earlier snooze.")


@router.put("/patients/{id}/alerts")
def put_alerts(id: PatientId, body: AlertRules, call: CurrentCall, unit: UnitQuery = "mg/dL") -> AlertRules:
    """Replace all the rules. Events are no substitute for a sensor's own alarms."""
    with call.write_patient(id) as (connection, patient):
        return rules.put(connection, patient, body, unit)


@router.get("/patients/{id}/alerts")
def get_alerts(id: PatientId, call: CurrentCall, unit: UnitQuery = "mg/dL") -> AlertRules:
    """The rules in force, which are the tenant's if the patient has none of their own."""
    with call.read_patient(id) as (connection, patient):
        return rules.get(connection, patient, unit)


@router.delete("/patients/{id}/alerts", status_code=204)
def delete_alerts(id: PatientId, call: CurrentCall) -> None:
    """The tenant's default rules then apply. To have no alerts in spite of those, PUT `{}`."""
    with call.write_patient(id) as (connection, patient):
        rules.delete(connection, patient)


@router.post("/patients/{id}/alerts/snooze")
def snooze_alerts(id: PatientId, body: SnoozeIn, call: CurrentCall) -> Snoozed:
    """Hold back the repeats of what is under way. An event of a more urgent level is sent, and so are its repeats."""
    with call.write_patient(id) as (connection, patient):
        return rules.snooze(connection, patient, body.minutes)


@router.put("/alerts")
def put_default_alerts(body: AlertRules, call: CurrentCall, unit: UnitQuery = "mg/dL") -> AlertRules:
    """Replace the rules of every patient who has none of their own, and of those still to come."""
    with call.transaction() as connection:
        return rules.put_default(connection, call.access.require_tenant(), body, unit)


@router.get("/alerts")
def get_default_alerts(call: CurrentCall, unit: UnitQuery = "mg/dL") -> AlertRules:
    with call.transaction() as connection:
        return rules.get_default(connection, call.access.require_tenant(), unit)


@router.delete("/alerts", status_code=204)
def delete_default_alerts(call: CurrentCall) -> None:
    with call.transaction() as connection:
        rules.delete_default(connection, call.access.require_tenant())
