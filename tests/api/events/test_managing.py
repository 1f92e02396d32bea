"""Test a webhook, rotate its secret, and enable it again."""

import time
from datetime import datetime
from types import SimpleNamespace

import pytest

from app.services.events import signing_secrets
from tests.api.events.delivering import deliver, happen, signers
from tests.receiver import Receiver
from tests.support import ok, problem


def act(tenant, webhook, action, **body):
    return tenant.request("POST", f"/v1/webhooks/{webhook['id']}/{action}", json=body or None)


def audited(tenant, action):
    return [entry["details"] for entry in tenant.items("audit", "/v1", action=action)]


def test_a_test_goes_signed_to_its_webhook_and_nowhere_else(sender):
    with Receiver() as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=receiver.url, events=["glucose.low"]))
        other = ok(sender.post("/v1/webhooks", url=receiver.url))
        queued = ok(act(sender, webhook, "test"))
        delivery = deliver(sender, webhook)
        assert deliver(sender, other) is None
    (received,) = receiver.received
    assert (queued["status"], delivery["status"]) == ("pending", "delivered")
    assert queued["event_id"] == delivery["event_id"] == received.event["id"]
    assert received.event["type"] == "webhook.test"
    assert received.event["data"] == {"patient_id": None, "webhook_id": webhook["id"]}
    assert signers(received, webhook["secret"], other["secret"]) == [webhook["secret"]]
    assert sender.items("events", "/v1") == []
    assert audited(sender, "webhook.tested") == [{"webhook_id": webhook["id"]}]


def test_a_test_that_fails_says_how_and_is_not_repeated(sender):
    with Receiver(lambda _: 401) as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=receiver.url))
        ok(act(sender, webhook, "test"))
        delivery = deliver(sender, webhook)
    assert (delivery["status"], delivery["error"], delivery["response_status"]) == ("failed", "bad_status", 401)


def test_a_webhook_that_is_enabled_again_gets_the_events_from_then_on(sender):
    statuses = iter([410, 204])
    with Receiver(lambda _: next(statuses)) as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=receiver.url))
        happen(sender)
        deliver(sender, webhook)
        happen(sender)
        assert [ok(act(sender, webhook, "enable"))["disabled_at"] for _ in range(2)] == [None, None]
        happen(sender)
        assert deliver(sender, webhook)["status"] == "delivered"
    first, _missed, last = sender.items("events", "/v1")
    assert [each.event for each in receiver.received] == [first, last]
    assert audited(sender, "webhook.enabled") == [{"webhook_id": webhook["id"]}]


@pytest.fixture
def signing(sender):
    """A webhook, and a function that tells which of some secrets sign its next event."""
    with Receiver() as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=receiver.url))

        def which_sign(*secrets):
            happen(sender)
            deliver(sender, webhook)
            return signers(receiver.received[-1], *secrets)

        yield webhook, which_sign


def test_both_secrets_sign_for_a_day(sender, signing, monkeypatch):
    webhook, which_sign = signing
    rotated = ok(act(sender, webhook, "rotate"))
    old, new = webhook["secret"], rotated["secret"]
    ends_s = datetime.fromisoformat(rotated["overlap_ends_at"]).timestamp()
    assert ends_s == pytest.approx(time.time() + 86_400, abs=60)
    assert which_sign(old, new) == [old, new]
    assert "whsec_" not in sender.get("/v1/webhooks").text + sender.get("/v1/audit").text
    assert audited(sender, "webhook.rotated") == [{"webhook_id": webhook["id"], "overlap_min": 1440}]

    monkeypatch.setattr(signing_secrets, "time", SimpleNamespace(time=lambda: ends_s + 1))
    assert which_sign(old, new) == [new]
    assert ok(sender.get(f"/v1/webhooks/{webhook['id']}"))["overlap_ends_at"] is None


def test_a_second_rotation_keeps_the_first_secret_unless_it_asks_for_no_overlap(sender, signing):
    webhook, which_sign = signing
    rotations = [ok(act(sender, webhook, "rotate", overlap_min=minutes)) for minutes in (600, 10)]
    secrets = [each["secret"] for each in (webhook, *rotations)]
    assert which_sign(*secrets) == secrets
    assert rotations[1]["overlap_ends_at"] < rotations[0]["overlap_ends_at"]
    newest = ok(act(sender, webhook, "rotate", overlap_min=0))["secret"]
    assert which_sign(*secrets, newest) == [newest]


@pytest.mark.parametrize("body", [{"overlap_min": -1}, {"overlap_min": 10_081}, {"overlap": 5}])
def test_a_rotation_that_cannot_be_read_is_refused(sender, signing, body):
    problem(act(sender, signing[0], "rotate", **body), 422, "invalid_request")


def test_a_rotation_shows_deliveries_only_with_read(sender, signing):
    happen(sender)
    shown = [ok(act(key, signing[0], "rotate"))["deliveries"] for key in (sender, sender.with_scopes("admin"))]
    assert list(map(len, shown)) == [1, 0]
