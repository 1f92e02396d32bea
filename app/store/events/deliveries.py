"""What is owed to each webhook. This table is the record, and procrastinate's task only wakes the sender."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.store.db.database import Connection
from app.store.db.rows import all_records, any_of
from app.store.db.tables import deliveries, events, webhooks
from app.store.events.event_types import DEFAULT_TYPES, MILDER_TYPES
from app.store.events.failures import DeliveryError
from app.store.events.webhooks import IS_ENABLED
from app.store.jobs import queue

TASK = "deliver"  # and the name of its queue


@dataclass(frozen=True, slots=True)
class Attempt:
    """An event on its way to a webhook."""

    event_id: int
    number: int  # from 1
    type: str
    created_at: datetime
    data: dict[str, Any]


@dataclass(frozen=True, slots=True)
class Delivery:
    event_id: int
    type: str
    attempts: int
    next_attempt_at: datetime | None
    last_attempt_at: datetime | None
    response_status: int | None
    error: str | None


def add_for(connection: Connection, event_ids: Sequence[int]) -> None:
    """Owe each event to the webhooks that want it. The lock passes over one that is being deleted."""
    subscribed = webhooks.c.event_types
    milder_type = sa.case(MILDER_TYPES, value=events.c.type, else_=events.c.type)
    names_type = (events.c.type == sa.any_(subscribed)) | (milder_type == sa.any_(subscribed))
    wants_type = names_type | subscribed.contains(DEFAULT_TYPES)
    is_wanted = (events.c.tenant_id == webhooks.c.tenant_id) & wants_type
    owed = (
        sa.select(webhooks.c.id, events.c.id, sa.func.now())
        .join(webhooks, is_wanted)
        .where(events.c.id == any_of(event_ids, sa.BigInteger), sa.text(IS_ENABLED))
        .with_for_update(read=True, key_share=True, skip_locked=True, of=webhooks)
    )
    added = insert(deliveries).from_select(["webhook_id", "event_id", "next_attempt_at"], owed)
    for webhook_id in set(connection.scalars(added.returning(deliveries.c.webhook_id))):
        queue.defer(connection, TASK, webhook_id=webhook_id)


def add(connection: Connection, webhook_id: int, event_id: int) -> None:
    """Owe an event to one webhook, whatever types it wants."""
    owed = sa.insert(deliveries).values(webhook_id=webhook_id, event_id=event_id, next_attempt_at=sa.func.now())
    connection.execute(owed)
    queue.defer(connection, TASK, webhook_id=webhook_id)


def claim(connection: Connection, webhook_id: int, *, limit: int, lease: timedelta) -> list[Attempt]:
    """Begin attempts at those that are due. One whose outcome is never recorded is due again after the lease.

    First attempts go before retries, so that a backlog does not delay a new warning.
    """
    columns = deliveries.c
    due = (
        sa.select(columns.event_id)
        .where(columns.webhook_id == webhook_id, columns.next_attempt_at <= sa.func.now())
        .order_by(columns.attempts > 0, columns.event_id)
        .limit(limit)
        .with_for_update(skip_locked=True)
        .cte()
        .prefix_with("MATERIALIZED")
    )
    begun = (
        sa.update(deliveries)
        .where(columns.webhook_id == webhook_id, columns.event_id == due.c.event_id, events.c.id == due.c.event_id)
        .values(attempts=columns.attempts + 1, last_attempt_at=sa.func.now(), next_attempt_at=sa.func.now() + lease)
        .returning(
            columns.event_id, columns.attempts.label("number"), events.c.type, events.c.created_at, events.c.data
        )
    )
    return sorted(all_records(Attempt, connection.execute(begun)), key=lambda attempt: attempt.event_id)


def record(
    connection: Connection,
    webhook_id: int,
    attempt: Attempt,
    *,
    response_status: int | None,
    error: DeliveryError | None,
    retry_after: timedelta | None,
) -> None:
    """Nothing changes if a later attempt has begun, or the delivery has ended."""
    this_attempt = sa.update(deliveries).filter_by(
        webhook_id=webhook_id, event_id=attempt.event_id, attempts=attempt.number
    )
    next_attempt_at = None if retry_after is None else sa.func.now() + retry_after
    unended = this_attempt.where(deliveries.c.next_attempt_at.is_not(None))
    connection.execute(unended.values(response_status=response_status, error=error, next_attempt_at=next_attempt_at))


def hold_due(connection: Connection, webhook_id: int, error: DeliveryError) -> int:
    """Say why those that are due cannot be sent, and count those that did not say so yet. No attempt is used up."""
    due = sa.update(deliveries).filter_by(webhook_id=webhook_id).where(deliveries.c.next_attempt_at <= sa.func.now())
    newly_held = due.where(deliveries.c.error.is_distinct_from(error))
    return connection.execute(newly_held.values(error=error, response_status=None)).rowcount


def abandon_all(connection: Connection, webhook_id: int, error: DeliveryError) -> int:
    """It returns how many were still owed."""
    unended = sa.update(deliveries).filter_by(webhook_id=webhook_id).where(deliveries.c.next_attempt_at.is_not(None))
    return connection.execute(unended.values(next_attempt_at=None, error=error)).rowcount


def schedule_next(connection: Connection, webhook_id: int, *, min_wait: timedelta | None = None) -> None:
    """See that a task runs when the next attempt is due, unless one is already to run by then."""
    due_at = connection.scalar(sa.select(sa.func.min(deliveries.c.next_attempt_at)).filter_by(webhook_id=webhook_id))
    if due_at is None:
        return
    if min_wait is not None:
        due_at = max(due_at, connection.execute(sa.select(sa.func.now())).scalar_one() + min_wait)
    wakes_at = webhooks.c.wakes_at
    is_scheduled = sa.func.coalesce((wakes_at > sa.func.now()) & (wakes_at <= due_at), False)
    earlier = sa.update(webhooks).where(webhooks.c.id == webhook_id, ~is_scheduled).values(wakes_at=due_at)
    if connection.execute(earlier).rowcount:
        queue.defer(connection, TASK, at=due_at, webhook_id=webhook_id)


def recent(connection: Connection, webhook_id: int, limit: int) -> list[Delivery]:
    """Newest first."""
    query = sa.select(deliveries, events.c.type).join(events).where(deliveries.c.webhook_id == webhook_id)
    return all_records(Delivery, connection.execute(query.order_by(deliveries.c.event_id.desc()).limit(limit)))


def count_due(connection: Connection) -> int:
    due = sa.select(sa.func.count()).where(deliveries.c.next_attempt_at <= sa.func.now())
    return connection.execute(due).scalar_one()
