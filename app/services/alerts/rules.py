"""Set and show the alert rules of a patient and of a tenant, and snooze a patient's repeats."""

import time
from datetime import datetime

from pydantic import Field

from app.glucose.units import MINUTE_S, Unit
from app.models.alerts import snoozes
from app.models.alerts.rules import RuleName, Rules
from app.services.alerts import rule_documents
from app.services.alerts.rule_documents import AlertRules
from app.services.answers import Answer
from app.store.alerts import checks, rules, states
from app.store.db.database import Connection, to_time
from app.store.patients.patients import Patient


class Snoozed(Answer):
    until: datetime
    rules: list[RuleName] = Field(description="Whose repeats are held back until then, or until their episode ends.")


def get(connection: Connection, patient: Patient, unit: Unit) -> AlertRules:
    """Those in force."""
    own = rules.own(connection, patient.id)
    default = rules.default(connection, patient.tenant_id) if own is None else None
    read_only_fields = {"inherited": default is not None, "snoozed_until": states.snoozed_until(connection, patient.id)}
    return rule_documents.shown(own or default or Rules(), unit).model_copy(update=read_only_fields)


def put(connection: Connection, patient: Patient, asked: AlertRules, unit: Unit) -> AlertRules:
    """The patient's present is checked against the new rules at once."""
    unit = asked.unit or unit
    rules.put_own(connection, patient.id, rule_documents.read(asked, unit))
    checks.add(connection, patient.id)
    return get(connection, patient, unit)


def delete(connection: Connection, patient: Patient) -> None:
    rules.delete_own(connection, patient.tenant_id, patient.id)
    checks.add(connection, patient.id)


def get_default(connection: Connection, tenant_id: int, unit: Unit) -> AlertRules:
    return rule_documents.shown(rules.default(connection, tenant_id) or Rules(), unit)


def put_default(connection: Connection, tenant_id: int, asked: AlertRules, unit: Unit) -> AlertRules:
    """It holds for every upload from now on, and `outdated_work` has each patient's present checked against it."""
    unit = asked.unit or unit
    rules.put_default(connection, tenant_id, rule_documents.read(asked, unit))
    return get_default(connection, tenant_id, unit)


def delete_default(connection: Connection, tenant_id: int) -> None:
    rules.delete_default(connection, tenant_id)


def snooze(connection: Connection, patient: Patient, minutes: int) -> Snoozed:
    """It replaces an earlier one."""
    state = states.lock_one(connection, patient.tenant_id, patient.id)
    until_s = round(time.time()) + minutes * MINUTE_S
    state.episodes, state.snooze = snoozes.begin(state.episodes, until_s, is_silent=state.silence.is_silent)
    states.save(connection, [state])
    checks.add(connection, patient.id)  # which moves the repeat of a silence
    return Snoozed(until=to_time(until_s), rules=sorted(state.snooze.rules))
