"""Do here what a worker would do for a webhook."""

import asyncio
from collections import Counter
from contextlib import suppress

import standardwebhooks
from prometheus_client.parser import text_string_to_metric_families

from app.store.events import log
from app.store.events.log import NewEvent
from app.worker.webhook_sender import WebhookSender
from tests.api.backstage import sql
from tests.support import ok


def happen(tenant, count=1, event_type="glucose.low"):
    event = NewEvent(tenant.id, None, event_type, {"patient_id": "p", "glucose": 54.0})
    with tenant.context.database.transaction() as connection:
        log.add(connection, [event] * count)


def deliver(tenant, webhook, context=None):
    """Make all that is owed due, do the queue's task, and return the webhook's newest delivery."""
    due = "UPDATE deliveries SET next_attempt_at = now() WHERE webhook_id = %(id)s AND next_attempt_at IS NOT NULL"
    sql(tenant, due, id=webhook["id"])
    asyncio.run(WebhookSender(context or tenant.context, asyncio.Event()).deliver(webhook["id"]))
    return next(iter(ok(tenant.get(f"/v1/webhooks/{webhook['id']}"))["deliveries"]), None)


def signers(received, *secrets):
    """Those of the secrets with which a receiver would accept the request."""
    accepted = []
    for secret in secrets:
        with suppress(standardwebhooks.WebhookVerificationError):
            standardwebhooks.Webhook(secret).verify(received.body, received.headers)
            accepted.append(secret)
    return accepted


def failures(tenant):
    """The metric of failed deliveries, by its labels `error` and `final`."""
    families = text_string_to_metric_families(tenant.client.get("/metrics").text)
    (family,) = (each for each in families if each.name == "glycast_failed_deliveries")
    return Counter({(each.labels["error"], each.labels["final"]): each.value for each in family.samples})
