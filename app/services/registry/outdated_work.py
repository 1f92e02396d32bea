"""Bring a change to the patients whom it concerns: new default rules, a method's new use, or an activation."""

from app.services.context import Context
from app.services.jobs import queueing
from app.store.alerts import checks, rules
from app.store.patients import patients
from app.store.registry import outdated, used_methods

_MAX_LOCKED_AT_ONCE = 25  # their uploads wait for the commit


def catch_up(context: Context) -> bool:
    """Give each tenant one turn. True if there may be more to do."""
    with context.database.transaction() as connection:
        for tenant_id, patient_id in used_methods.take_new(connection):
            outdated.note_uncalibrated(connection, tenant_id, patient_id)
        for tenant_id in rules.take_new_defaults(connection):
            outdated.note_default_alerts(connection, tenant_id)
        tenant_ids = outdated.tenants_with_notes(connection)
    counts = [_take_turn(context, tenant_id) for tenant_id in tenant_ids]
    return _MAX_LOCKED_AT_ONCE in counts


def _take_turn(context: Context, tenant_id: int) -> int:
    """The number of notes that were dealt with."""
    with context.database.transaction() as connection:
        notes = outdated.take_notes(connection, tenant_id, _MAX_LOCKED_AT_ONCE)
        for patient, part in notes:
            if part == "risk":
                patients.mark_risk_due(connection, patient.id)
            elif part == "alerts":
                checks.add(connection, patient.id)
            else:
                queueing.calibrate_soon(connection, patient)
    return len(notes)
