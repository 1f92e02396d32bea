"""The receivers to which a tenant's events are sent."""

from datetime import timedelta

from pydantic import Field

from app.api.concurrency.pools import Pool
from app.api.http.call import CurrentCall
from app.api.http.params import PageQuery, RequestBody, RowId, UnitName, UnitQuery, example
from app.api.http.routing import Router
from app.services.demo.demo_examples import WEBHOOK_URL
from app.services.events import addresses, resolver, webhooks
from app.services.events.webhooks import DeliveryOut, NewWebhook, WebhookOut
from app.services.paging import BY_ID, Page
from app.store.events.event_types import DEFAULT_TYPES, EventType

router = Router(prefix="/v1/webhooks", tags=["events"])

_DEFAULT_OVERLAP_MIN = 24 * 60
_MAX_OVERLAP_MIN = 7 * 24 * 60


class WebhookIn(RequestBody):
    model_config = example({"url": WEBHOOK_URL, "events": ["glucose.low_soon", "glucose.low", "glucose.urgent_low"]})

    url: str = Field(max_length=addresses.MAX_URL_LENGTH)
    events: list[EventType] = Field(
        list(DEFAULT_TYPES),
        min_length=1,
        max_length=100,
        description="`glucose.low` and `glucose.high` include their urgent types. With all of the default's, it gets "
        "every type.",
    )
    unit: UnitName | None = Field(None, description="Of glucose in the events. The default is that of the query.")


class RotationIn(RequestBody):
    model_config = example({"overlap_min": 60})

    overlap_min: int = Field(
        _DEFAULT_OVERLAP_MIN,
        ge=0,
        le=_MAX_OVERLAP_MIN,
        description="For how long earlier secrets sign too. With 0 they end at once.",
    )


_USUAL_ROTATION = RotationIn()


@router.post("", status_code=201)
async def add_webhook(body: WebhookIn, call: CurrentCall, unit: UnitQuery = "mg/dL") -> NewWebhook:
    """Events from now on are sent to the URL, signed as the Standard Webhooks specification describes.

    The URL must be HTTPS and public, unless `GLYCAST_WEBHOOK_ALLOW` names its network. The webhook expires
    with the key that makes it.
    """
    tenant_id = call.access.require_tenant()
    url = addresses.parse(body.url)
    addresses.check(url, await resolver.look_up(tenant_id, url.raw_host), call.context.settings.webhook_allow)

    def add() -> NewWebhook:
        with call.transaction() as connection:
            expires_at = call.known_caller.permissions.expires_at
            webhook = webhooks.add(
                connection, call.context.cipher, tenant_id, str(url), body.events, body.unit or unit, expires_at
            )
            call.audit(connection, "webhook.created", {"webhook_id": webhook.id, "host": url.host})
            return webhook

    return await call.run_in(Pool.QUICK, add)


@router.get("")
def list_webhooks(call: CurrentCall, page: PageQuery) -> Page[WebhookOut]:
    with call.transaction() as connection:
        return webhooks.listing(
            connection, call.access.require_tenant(), page.in_order(BY_ID), may_read=call.known_caller.may_read
        )


@router.post("/{webhook_id}/enable")
def enable_webhook(webhook_id: RowId, call: CurrentCall) -> WebhookOut:
    """Events from now on are sent to it again. Those that it has missed are in `GET /v1/events`."""
    tenant_id = call.access.require_tenant()
    with call.transaction() as connection:
        was_disabled = webhooks.enable(connection, tenant_id, webhook_id)
        if was_disabled:
            call.audit(connection, "webhook.enabled", {"webhook_id": webhook_id})
        return webhooks.get(connection, tenant_id, webhook_id, may_read=call.known_caller.may_read)


@router.post("/{webhook_id}/test", status_code=202)
def send_test_event(webhook_id: RowId, call: CurrentCall) -> DeliveryOut:
    """A worker sends it a signed `webhook.test`, and tries only once. The webhook's `deliveries` show how that went."""
    with call.transaction() as connection:
        delivery = webhooks.queue_test(connection, call.context.cipher, call.access.require_tenant(), webhook_id)
        call.audit(connection, "webhook.tested", {"webhook_id": webhook_id})
        return delivery


@router.post("/{webhook_id}/rotate")
def rotate_webhook_secret(webhook_id: RowId, call: CurrentCall, body: RotationIn = _USUAL_ROTATION) -> NewWebhook:
    """It gets a new secret. During the overlap, which is a day by default, each event has a signature by both."""
    tenant_id = call.access.require_tenant()
    overlap = timedelta(minutes=body.overlap_min)
    with call.transaction() as connection:
        webhook = webhooks.rotate(
            connection, call.context.cipher, tenant_id, webhook_id, overlap, may_read=call.known_caller.may_read
        )
        call.audit(connection, "webhook.rotated", {"webhook_id": webhook_id, "overlap_min": body.overlap_min})
        return webhook


@router.get("/{webhook_id}")
def get_webhook(webhook_id: RowId, call: CurrentCall) -> WebhookOut:
    with call.transaction() as connection:
        return webhooks.get(connection, call.access.require_tenant(), webhook_id, may_read=call.known_caller.may_read)


@router.delete("/{webhook_id}", status_code=204)
def delete_webhook(webhook_id: RowId, call: CurrentCall) -> None:
    """What was still owed to it is not sent."""
    with call.transaction() as connection:
        webhooks.delete(connection, call.access.require_tenant(), webhook_id)
        call.audit(connection, "webhook.deleted", {"webhook_id": webhook_id})
