"""Patients. Every read starts from those that the caller may see."""

from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any, Self

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.errors import NotFound
from app.glucose.history import Condition
from app.store.keys import Caller
from app.store.tables import keys, patients

NAME_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_.:@+|=-]{0,127}$"  # of a patient or a sensor


@dataclass(frozen=True, slots=True)
class Patient:
    id: int
    tenant_id: int
    name: str
    timezone: str
    condition: Condition | None
    weight_kg: float | None
    simulated: bool
    created_at: datetime
    calibrated_until: datetime | None

    @classmethod
    def of(cls, row: sa.Row[Any]) -> Self:
        return cls(*(getattr(row, field.name) for field in fields(cls)))


def missing(name: str) -> NotFound:
    return NotFound("patient_not_found", f"This key has no patient {name}. PUT /v1/patients/{name} makes one.")


def visible(caller: Caller) -> sa.Select[Any]:
    query = sa.select(patients).where(patients.c.tenant_id == caller.tenant_id)
    return query if caller.patient_name is None else query.where(patients.c.name == caller.patient_name)


def get(connection: sa.Connection, caller: Caller, name: str, *, lock: bool = False) -> Patient:
    """Whoever writes a patient's records takes the lock, so that two uploads of the same data take turns."""
    patient = _first(connection, visible(caller).where(patients.c.name == name), lock)
    if patient is None:
        raise missing(name)
    return patient


def by_id(connection: sa.Connection, patient_id: int, *, lock: bool = False) -> Patient | None:
    return _first(connection, sa.select(patients).where(patients.c.id == patient_id), lock)


def _first(connection: sa.Connection, query: sa.Select[Any], lock: bool) -> Patient | None:
    row = connection.execute(query.with_for_update(key_share=True) if lock else query).first()
    return None if row is None else Patient.of(row)


def page(connection: sa.Connection, caller: Caller, after: str | None, limit: int) -> list[Patient]:
    query = visible(caller).where(patients.c.name > (after or "")).order_by(patients.c.name).limit(limit)
    return [Patient.of(row) for row in connection.execute(query)]


def put(connection: sa.Connection, caller: Caller, name: str, **values: Any) -> tuple[Patient, bool]:
    """The patient, locked, and whether they are new or changed."""
    if not caller.sees(name):
        raise missing(name)
    row = insert(patients).values(tenant_id=caller.tenant_id, name=name, **values)
    differs = sa.or_(*(patients.c[column].is_distinct_from(value) for column, value in values.items()))
    upsert = row.on_conflict_do_update(
        index_elements=["tenant_id", "name"], set_=values | {"risk_due_at": sa.func.now()}, where=differs
    )
    changed = connection.execute(upsert.returning(patients)).first()
    return (Patient.of(changed), True) if changed else (get(connection, caller, name), False)


def update(connection: sa.Connection, patient_id: int, **values: Any) -> None:
    connection.execute(sa.update(patients).where(patients.c.id == patient_id).values(values))


def delete(connection: sa.Connection, patient: Patient) -> None:
    connection.execute(sa.delete(patients).where(patients.c.id == patient.id))
    connection.execute(sa.delete(keys).filter_by(tenant_id=patient.tenant_id, patient_name=patient.name))


def mark_outdated(connection: sa.Connection, tenant_id: int) -> None:
    """After an activation: risks are computed again now, and calibrations with the next upload."""
    outdated = {"calibrated_until": None, "risk_due_at": sa.func.now()}
    connection.execute(sa.update(patients).where(patients.c.tenant_id == tenant_id).values(outdated))
