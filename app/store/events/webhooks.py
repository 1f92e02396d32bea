"""A tenant's webhooks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Final, TypedDict

import sqlalchemy as sa

from app.errors import NotFound
from app.glucose.units import Unit
from app.store.auth.keys import lock_tenant
from app.store.db.database import Connection
from app.store.db.rows import all_records, as_record, first_record
from app.store.db.tables import webhooks

IS_ENABLED: Final = "disabled_at IS NULL AND (expires_at IS NULL OR expires_at > statement_timestamp())"
ENCRYPTED_PREFIX: Final = "fernet:"  # of a stored secret


class PreviousSecret(TypedDict):
    secret: str
    expires_s: float


@dataclass(frozen=True, slots=True)
class Webhook:
    """Its secrets are as they are stored, which may be encrypted."""

    id: int
    tenant_id: int
    url: str
    event_types: list[str]
    unit: Unit
    secret: str | None = field(repr=False)  # None if it was lost with its key
    previous_secrets: list[PreviousSecret] = field(repr=False)  # newest first
    created_at: datetime
    disabled_at: datetime | None
    expires_at: datetime | None


def add(
    connection: Connection,
    tenant_id: int,
    url: str,
    event_types: Sequence[str],
    unit: Unit,
    secret: str,
    expires_at: datetime | None = None,
) -> Webhook:
    row = sa.insert(webhooks).values(tenant_id=tenant_id, url=url, event_types=event_types, unit=unit, secret=secret)
    return as_record(Webhook, connection.execute(row.values(expires_at=expires_at).returning(webhooks)).one())


def count(connection: Connection, tenant_id: int) -> int:
    """The tenant is locked until the transaction ends, so that the count stays true."""
    lock_tenant(connection, tenant_id)
    return connection.execute(sa.select(sa.func.count()).where(webhooks.c.tenant_id == tenant_id)).scalar_one()


def get(connection: Connection, tenant_id: int, webhook_id: int, *, lock: bool = False) -> Webhook:
    query = sa.select(webhooks).filter_by(tenant_id=tenant_id, id=webhook_id)
    if lock:
        query = query.with_for_update(key_share=True)
    webhook = first_record(Webhook, connection.execute(query))
    if webhook is None:
        raise NotFound("webhook_not_found", f"This key has no webhook {webhook_id}. GET /v1/webhooks lists them.")
    return webhook


def find_enabled(connection: Connection, webhook_id: int) -> Webhook | None:
    """For a task, whose right to the webhook was checked when it was queued."""
    query = sa.select(webhooks).filter_by(id=webhook_id).where(sa.text(IS_ENABLED))
    return first_record(Webhook, connection.execute(query))


def lock(connection: Connection, webhook_id: int) -> Webhook | None:
    """Before any of its deliveries, which is the order in which a deletion locks them. New events do not wait."""
    query = sa.select(webhooks).filter_by(id=webhook_id).with_for_update(key_share=True)
    return first_record(Webhook, connection.execute(query))


def listing(connection: Connection, tenant_id: int) -> list[Webhook]:
    """Oldest first. A tenant has few."""
    query = sa.select(webhooks).filter_by(tenant_id=tenant_id).order_by(webhooks.c.id)
    return all_records(Webhook, connection.execute(query))


def of_all_tenants(connection: Connection) -> list[Webhook]:
    return all_records(Webhook, connection.execute(sa.select(webhooks).order_by(webhooks.c.id)))


def any_encrypted_secret(connection: Connection) -> str | None:
    query = sa.select(webhooks.c.secret).where(webhooks.c.secret.startswith(ENCRYPTED_PREFIX))
    secret: str | None = connection.scalar(query.order_by(webhooks.c.id).limit(1))
    return secret


def set_secrets(
    connection: Connection, webhook_id: int, secret: str | None, previous: Sequence[PreviousSecret]
) -> None:
    connection.execute(sa.update(webhooks).filter_by(id=webhook_id).values(secret=secret, previous_secrets=previous))


def enable(connection: Connection, webhook_id: int) -> None:
    connection.execute(sa.update(webhooks).filter_by(id=webhook_id).values(disabled_at=None))


def disable(connection: Connection, webhook_id: int) -> None:
    connection.execute(sa.update(webhooks).filter_by(id=webhook_id).values(disabled_at=sa.func.now()))


def delete(connection: Connection, webhook_id: int) -> None:
    connection.execute(sa.delete(webhooks).filter_by(id=webhook_id))
