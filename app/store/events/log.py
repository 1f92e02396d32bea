"""The log of events.

A tenant's events are committed in the order of their ids, since a writer holds the tenant's lock from before it draws
an id until it commits. So a reader who has seen one id has missed no lower one. Other writers wait meanwhile, which is
why adding events comes last in a transaction.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa

from app.store.auth.access import Access
from app.store.db.database import Connection, Database
from app.store.db.periods import Period, within
from app.store.db.rows import all_records, any_of, sorted_by
from app.store.db.tables import events, patients
from app.store.events import deliveries
from app.store.events.event_types import TEST_TYPE, EventType, SentType

_TENANT_LOCKS = 0x65767473  # any number, as long as every replica uses the same
_LOCKS_OF_A_CLASS = 2**31
_NEWEST_ID = "SELECT coalesce(max(id), 0) FROM events WHERE tenant_id = %(tenant)s"
_NEWS = """
    SELECT asked.tenant_id, new.id, new.data ->> 'patient_id'
    FROM unnest(%(tenants)s::bigint[], %(after)s::bigint[]) asked(tenant_id, after)
    CROSS JOIN LATERAL (
        SELECT id, data FROM events WHERE tenant_id = asked.tenant_id AND id > asked.after ORDER BY id LIMIT 10000
    ) new"""


class NewEvent(NamedTuple):
    tenant_id: int
    patient_id: int | None
    type: SentType
    data: dict[str, Any]  # as JSON, with glucose in mg/dL


@dataclass(frozen=True, slots=True)
class StoredEvent:
    id: int
    type: EventType
    created_at: datetime
    data: dict[str, Any]


@dataclass(frozen=True, slots=True)
class EventFilter:
    """None or nothing stands for any."""

    patient_name: str | None
    types: Collection[EventType]
    during: Period


class News(NamedTuple):
    tenant_id: int
    event_id: int
    patient_name: str | None


def add(connection: Connection, new_events: Sequence[NewEvent]) -> None:
    """Write events, and queue their deliveries. Those of a patient who is being erased are left out."""
    if not new_events:
        return
    staying = _keep_from_erasure(connection, {event.patient_id for event in new_events if event.patient_id})
    new_events = [event for event in new_events if event.patient_id is None or event.patient_id in staying]
    if not new_events:
        return
    deliveries.add_for(connection, _insert(connection, new_events))


def add_for_webhook(connection: Connection, event: NewEvent, webhook_id: int) -> None:
    (event_id,) = _insert(connection, [event])
    deliveries.add(connection, webhook_id, event_id)


def listing(
    connection: Connection, access: Access, wanted: EventFilter, *, after_id: int | None, limit: int, descending: bool
) -> list[StoredEvent]:
    """In the order of their ids. `after_id` is the last one of the page before."""
    query = sa.select(events).where(events.c.tenant_id == access.tenant_id, within(events.c.created_at, wanted.during))
    for name in {access.patient_name, wanted.patient_name} - {None}:
        patient = sa.select(patients.c.id).where(access.sees_rows(patients), patients.c.name == name)
        query = query.where(events.c.patient_id == patient.scalar_subquery())
    query = query.where(events.c.type.in_(wanted.types) if wanted.types else events.c.type != TEST_TYPE)
    query = sorted_by(query, events.c.id, after_id, descending=descending).limit(limit)
    return all_records(StoredEvent, connection.execute(query))


def newest_data(connection: Connection, patient_id: int, event_type: EventType) -> dict[str, Any] | None:
    query = sa.select(events.c.data).filter_by(patient_id=patient_id, type=event_type)
    data: dict[str, Any] | None = connection.scalar(query.order_by(events.c.id.desc()).limit(1))
    return data


async def newest_id(database: Database, tenant_id: int) -> int:
    """0 if the tenant has no event."""
    ((event_id,),) = await database.fetch(_NEWEST_ID, {"tenant": tenant_id})
    return int(event_id)


async def news(database: Database, seen_id_by_tenant: Mapping[int, int]) -> list[News]:
    parameters = {"tenants": list(seen_id_by_tenant), "after": list(seen_id_by_tenant.values())}
    return [News(*row) for row in await database.fetch(_NEWS, parameters)]


def prune(connection: Connection, *, keep: timedelta) -> None:
    connection.execute(sa.delete(events).where(events.c.created_at < sa.func.now() - keep))


def _insert(connection: Connection, new_events: Sequence[NewEvent]) -> Sequence[int]:
    for lock in sorted({event.tenant_id % _LOCKS_OF_A_CLASS for event in new_events}):
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_TENANT_LOCKS, lock)))
    insert = sa.insert(events).values(created_at=sa.func.clock_timestamp())
    ids = connection.scalars(
        insert.returning(events.c.id, sort_by_parameter_order=True), [event._asdict() for event in new_events]
    )
    return ids.all()


def _keep_from_erasure(connection: Connection, patient_ids: set[int]) -> set[int]:
    """The patients who cannot be erased before this transaction ends."""
    query = sa.select(patients.c.id).where(patients.c.id == any_of(patient_ids, sa.BigInteger))
    return set(connection.scalars(query.with_for_update(read=True, key_share=True, skip_locked=True)))
