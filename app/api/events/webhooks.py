"""The receivers to which a tenant's events are sent."""

from typing import get_args

from pydantic import Field

from app.api.concurrency.pools import Pool
from app.api.http.call import CurrentCall
from app.api.http.params import PageQuery, RequestBody, RowId, UnitName, UnitQuery, example
from app.api.http.routing import Router
from app.services.demo.demo_examples import WEBHOOK_URL
from app.services.events import addresses, resolver, webhooks
from app.services.events.webhooks import NewWebhook, WebhookOut
from app.services.paging import BY_ID, Page
from app.store.events.log import EventType

router = Router(prefix="/v1/webhooks", tags=["events"])


class WebhookIn(RequestBody):
    model_config = example({"url": WEBHOOK_URL, "events": ["glucose.low_soon", "glucose.low"]})

    url: str = Field(max_length=addresses.MAX_URL_LENGTH)
    events: list[EventType] = Field(list(get_args(EventType)), min_length=1, max_length=100)
    unit: UnitName | None = Field(None, description="Of glucose in the events. The default is that of the query.")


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
            webhook = webhooks.add(connection, tenant_id, str(url), body.events, body.unit or unit, expires_at)
            call.audit(connection, "webhook.created", {"webhook_id": webhook.id, "host": url.host})
            return webhook

    return await call.run_in(Pool.QUICK, add)


@router.get("")
def list_webhooks(call: CurrentCall, page: PageQuery) -> Page[WebhookOut]:
    with call.transaction() as connection:
        return webhooks.listing(
            connection, call.access.require_tenant(), page.in_order(BY_ID), may_read=call.known_caller.may_read
        )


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
