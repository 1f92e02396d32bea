"""A tenant's audit trail. An entry is written in the transaction of its act, so that neither is without the other."""

import hashlib
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

import sqlalchemy as sa
from typing_extensions import TypedDict

from app.store.auth.access import KeyScope
from app.store.db.database import Connection
from app.store.db.periods import Period, within
from app.store.db.rows import all_records, sorted_by
from app.store.db.tables import audit_entries as entries

Action = Literal[
    "key.created",
    "key.revoked",
    "patient.exported",
    "patient.erased",
    "records.deleted",
    "records.changed",
    "readings.expired",
    "sensor.deleted",
    "model.activated",
    "webhook.created",
    "webhook.deleted",
    "webhook.tested",
    "webhook.rotated",
    "webhook.enabled",
]


# Details outlast an erasure, so none may say anything of a patient. A key's name could, and is left out.
class AuditDetails(TypedDict, total=False):
    """What was acted on. Which fields an entry has depends on its action."""

    key_id: int
    scopes: list[KeyScope]
    format: str
    count: int
    sensor_id: str
    kind: str
    version: str
    webhook_id: int
    host: str
    overlap_min: int


class Actor(NamedTuple):
    tenant_id: int
    key_id: int | None  # None is the operator, at the command line


@dataclass(frozen=True, slots=True)
class AuditRecord:
    id: int
    created_at: datetime
    action: Action
    key_id: int | None
    patient_name: str | None
    details: AuditDetails


@dataclass(frozen=True, slots=True)
class AuditFilter:
    during: Period
    action: Action | None
    key_id: int | None
    patient_name: str | None


def add(
    connection: Connection, actor: Actor, action: Action, details: AuditDetails, patient_name: str | None = None
) -> None:
    row = sa.insert(entries).values(
        tenant_id=actor.tenant_id,
        key_id=actor.key_id,
        action=action,
        details=details,
        patient_name=patient_name,
        patient_digest=None if patient_name is None else _digest(actor.tenant_id, patient_name),
    )
    connection.execute(row)


def has_export(connection: Connection, actor: Actor, patient_name: str, file_format: str, *, last: timedelta) -> bool:
    digest = _digest(actor.tenant_id, patient_name)
    same = sa.select(entries).filter_by(
        action="patient.exported", key_id=actor.key_id, patient_name=patient_name, patient_digest=digest
    )
    same = same.where(entries.c.details["format"].astext == file_format, entries.c.created_at > sa.func.now() - last)
    return connection.execute(sa.select(same.exists())).scalar_one()


def forget_name(connection: Connection, tenant_id: int, patient_name: str) -> bool:
    """Whether any entry had the name. They stay, and only someone who knows the name can still tell whose they are."""
    named = sa.update(entries).filter_by(patient_digest=_digest(tenant_id, patient_name), patient_name=patient_name)
    return connection.execute(named.values(patient_name=None)).rowcount > 0


def listing(
    connection: Connection, tenant_id: int, wanted: AuditFilter, *, after_id: int | None, limit: int, descending: bool
) -> list[AuditRecord]:
    """In the order of their ids. `after_id` is the last one of the page before."""
    query = sa.select(entries).where(entries.c.tenant_id == tenant_id, within(entries.c.created_at, wanted.during))
    if wanted.action is not None:
        query = query.where(entries.c.action == wanted.action)
    if wanted.key_id is not None:
        query = query.where(entries.c.key_id == wanted.key_id)
    if wanted.patient_name is not None:
        query = query.where(entries.c.patient_digest == _digest(tenant_id, wanted.patient_name))
    query = sorted_by(query, entries.c.id, after_id, descending=descending).limit(limit)
    return all_records(AuditRecord, connection.execute(query))


def prune(connection: Connection, *, keep: timedelta) -> None:
    connection.execute(sa.delete(entries).where(entries.c.created_at < sa.func.now() - keep))


def _digest(tenant_id: int, patient_name: str) -> bytes:
    return hashlib.sha256(f"{tenant_id}/{patient_name}".encode()).digest()
