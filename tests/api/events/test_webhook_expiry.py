"""A webhook ends with the expiry of the key that made it."""

from datetime import UTC, datetime, timedelta

from tests.api.events.delivering import deliver, happen
from tests.processes.harness import wait_for
from tests.receiver import Receiver
from tests.support import ok


def happen_and_deliver(tenant, webhook):
    happen(tenant)
    deliver(tenant, webhook)
    return ok(tenant.get(f"/v1/webhooks/{webhook['id']}"))["deliveries"]


def test_neither_an_event_nor_a_retry_is_sent_after_the_key_has_expired(sender):
    expires_at = datetime.now(UTC) + timedelta(seconds=3)
    visitor = sender.for_patient(None, expires_at=expires_at)
    with Receiver(answer=lambda _: 500) as receiver:
        webhook = ok(visitor.post("/v1/webhooks", url=receiver.url))
        assert [each["status"] for each in happen_and_deliver(sender, webhook)] == ["pending"]
        wait_for(lambda: visitor.get("/v1/key").status_code == 401, seconds=30)
        assert [(each["status"], each["attempts"]) for each in happen_and_deliver(sender, webhook)] == [("failed", 1)]
        assert len(receiver.received) == 1
    assert datetime.fromisoformat(webhook["expires_at"]) == expires_at


def test_a_webhook_outlives_the_revocation_of_its_key(sender):
    maker = sender.for_patient(None)
    with Receiver() as receiver:
        webhook = ok(maker.post("/v1/webhooks", url=receiver.url))
        ok(maker.request("DELETE", f"/v1/keys/{sender.items('keys', '/v1')[-1]['id']}"))
        assert [each["status"] for each in happen_and_deliver(sender, webhook)] == ["delivered"]
    assert webhook["expires_at"] is None
