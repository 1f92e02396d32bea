"""Make, show, test, change and remove a tenant's webhooks."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Literal

from pydantic import Field

from app.errors import Refusal
from app.glucose.units import Unit
from app.services.answers import Answer
from app.services.events import payloads, signing_secrets
from app.services.events.encryption import Cipher
from app.services.events.payloads import EventData
from app.services.paging import Page, PageRequest
from app.store.db.database import Connection, to_time
from app.store.events import deliveries, log, webhooks
from app.store.events.deliveries import Delivery
from app.store.events.event_types import TEST_TYPE, EventType, SentType
from app.store.events.webhooks import Webhook

MAX_WEBHOOKS = 20  # of one tenant
_RECENT_DELIVERIES = 20


class DeliveryOut(Answer):
    event_id: str
    type: SentType
    status: Literal["pending", "delivered", "failed"]
    attempts: int
    last_attempt_at: datetime | None
    next_attempt_at: datetime | None
    response_status: int | None
    error: str | None = Field(description="Why the last attempt failed, or why none can be made.")


class WebhookOut(Answer):
    id: int
    url: str
    events: list[EventType]
    unit: Unit
    created_at: datetime
    disabled_at: datetime | None = Field(
        description="When the receiver answered 410. Nothing is sent until it is enabled."
    )
    expires_at: datetime | None = Field(description="That of the key that made it. Nothing is sent after that.")
    overlap_ends_at: datetime | None = Field(description="Until then, events are also signed with an earlier secret.")
    deliveries: list[DeliveryOut] = Field(description="The most recent, newest first. Empty for a key without `read`.")


class NewWebhook(WebhookOut):
    secret: str = Field(description="For checking signatures. It is shown only now.")


def add(
    connection: Connection,
    cipher: Cipher,
    tenant_id: int,
    url: str,
    types: Sequence[EventType],
    unit: Unit,
    expires_at: datetime | None,
) -> NewWebhook:
    if webhooks.count(connection, tenant_id) >= MAX_WEBHOOKS:
        raise Refusal("too_many_webhooks", f"A tenant has at most {MAX_WEBHOOKS} webhooks. Delete one first.")
    secret = signing_secrets.new(connection, cipher)
    distinct_types = list(dict.fromkeys(types))
    webhook = webhooks.add(connection, tenant_id, url, distinct_types, unit, cipher.encrypt(secret), expires_at)
    return NewWebhook(**dict(_shown(connection, webhook, may_read=True)), secret=secret)


def get(connection: Connection, tenant_id: int, webhook_id: int, *, may_read: bool) -> WebhookOut:
    return _shown(connection, webhooks.get(connection, tenant_id, webhook_id), may_read)


def listing(connection: Connection, tenant_id: int, paging: PageRequest[int], *, may_read: bool) -> Page[WebhookOut]:
    found = paging.remaining(webhooks.listing(connection, tenant_id), lambda webhook: webhook.id)
    return paging.page(found, lambda webhook: webhook.id, lambda webhook: _shown(connection, webhook, may_read))


def enable(connection: Connection, tenant_id: int, webhook_id: int) -> bool:
    """Whether it was disabled."""
    webhook = _unexpired(connection, tenant_id, webhook_id)
    webhooks.enable(connection, webhook.id)
    return webhook.disabled_at is not None


def queue_test(connection: Connection, cipher: Cipher, tenant_id: int, webhook_id: int) -> DeliveryOut:
    """A worker sends it as it does any event, so a test that arrives has proved the whole way."""
    webhook = _unexpired(connection, tenant_id, webhook_id)
    if webhook.disabled_at is not None:
        raise Refusal("webhook_disabled", f"This webhook is disabled. POST /v1/webhooks/{webhook_id}/enable first.")
    signing_secrets.in_force(cipher, webhook)  # it raises if the event could not be signed
    event = payloads.new_event(tenant_id, None, TEST_TYPE, EventData(patient_id=None, webhook_id=webhook.id))
    log.add_for_webhook(connection, event, webhook.id)
    (delivery,) = deliveries.recent(connection, webhook.id, limit=1)  # later events wait for this transaction
    return _shown_delivery(delivery)


def rotate(
    connection: Connection, cipher: Cipher, tenant_id: int, webhook_id: int, overlap: timedelta, *, may_read: bool
) -> NewWebhook:
    webhook = webhooks.get(connection, tenant_id, webhook_id, lock=True)
    secret = signing_secrets.rotate(connection, cipher, webhook, overlap)
    return NewWebhook(**dict(get(connection, tenant_id, webhook_id, may_read=may_read)), secret=secret)


def delete(connection: Connection, tenant_id: int, webhook_id: int) -> None:
    webhooks.delete(connection, webhooks.get(connection, tenant_id, webhook_id).id)


def _unexpired(connection: Connection, tenant_id: int, webhook_id: int) -> Webhook:
    """It is locked until the transaction ends."""
    webhook = webhooks.get(connection, tenant_id, webhook_id, lock=True)
    if webhook.expires_at is not None and webhook.expires_at <= datetime.now(UTC):
        raise Refusal("webhook_expired", "This webhook has expired with the key that made it. Make a new one.")
    return webhook


def _shown(connection: Connection, webhook: Webhook, may_read: bool) -> WebhookOut:
    recent = deliveries.recent(connection, webhook.id, _RECENT_DELIVERIES) if may_read else []
    overlap_ends = [to_time(each["expires_s"]) for each in signing_secrets.overlapping(webhook)]
    return WebhookOut(
        id=webhook.id,
        url=webhook.url,
        events=webhook.event_types,
        unit=webhook.unit,
        created_at=webhook.created_at,
        disabled_at=webhook.disabled_at,
        expires_at=webhook.expires_at,
        overlap_ends_at=max(overlap_ends, default=None),
        deliveries=[_shown_delivery(each) for each in recent],
    )


def _shown_delivery(delivery: Delivery) -> DeliveryOut:
    ending: Literal["delivered", "failed"] = "failed" if delivery.error else "delivered"
    return DeliveryOut(
        event_id=payloads.id_text(delivery.event_id),
        type=delivery.type,
        status="pending" if delivery.next_attempt_at else ending,
        attempts=delivery.attempts,
        last_attempt_at=delivery.last_attempt_at,
        next_attempt_at=delivery.next_attempt_at,
        response_status=delivery.response_status,
        error=delivery.error,
    )
