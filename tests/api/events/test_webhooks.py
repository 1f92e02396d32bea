"""Webhooks. The rule on addresses is tested as a function, and requests go only to receivers on loopback."""

import asyncio
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from ipaddress import ip_address

import pytest
import standardwebhooks
import trustme

from app.errors import BadInput
from app.services.events import addresses, payloads, retries, sending
from app.settings import Settings
from app.store.events import deliveries
from app.worker.webhook_sender import WebhookSender
from tests.api.backstage import sql, until_a_lock_is_awaited
from tests.api.events.delivering import deliver, happen
from tests.receiver import Receiver
from tests.support import ok, problem

NOT_PUBLIC = """127.0.0.1 0.0.0.0 10.1.2.3 172.16.0.1 192.168.1.1 169.254.169.254 100.64.0.1 100.100.100.200 224.0.0.1
    255.255.255.255 192.0.0.192 198.18.0.1 168.63.129.16 ::1 :: fe80::1 fd00:ec2::254 fec0::1 ff0e::1 ::ffff:127.0.0.1
    ::ffff:10.0.0.1 ::10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1 2002:a00:1:: 2001:0:4136:e378::1 2001:db8::1"""


@pytest.mark.parametrize("address", NOT_PUBLIC.split())
def test_no_inner_address_may_be_reached(address):
    assert not addresses.may_reach(ip_address(address), "https", allowed=[])


@pytest.mark.parametrize("address", ["93.184.215.14", "2606:2800:21f::1", "64:ff9b::93.184.215.14"])
def test_a_public_address_needs_https(address):
    assert [addresses.may_reach(ip_address(address), scheme, []) for scheme in ("https", "http")] == [True, False]


def test_the_operator_opens_only_the_networks_named(monkeypatch):
    monkeypatch.setenv("GLYCAST_WEBHOOK_ALLOW", "127.0.0.1/32, 10.8.0.0/16")
    allowed = Settings().webhook_allow
    asked = ["127.0.0.1", "::ffff:10.8.1.1", "127.0.0.2", "10.9.0.1", "::1"]
    assert [addresses.may_reach(ip_address(each), "http", allowed) for each in asked] == [True] * 2 + [False] * 3


def test_a_host_that_is_not_found_yet_may_be_named_for_https_alone():
    addresses.check(addresses.parse("https://app.example/"), found=[], allowed=[])
    with pytest.raises(BadInput):
        addresses.check(addresses.parse("http://app.example/"), found=[], allowed=[])


@pytest.mark.parametrize(
    "url", ["ftp://localhost/", "localhost", "https://a:b@localhost/", "https://localhost:0/", "\0"]
)
def test_what_is_no_url_is_refused(tenant, url):
    problem(tenant.post("/v1/webhooks", url=url), 422, "invalid_request")


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost", "2130706433", "[::1]"])
def test_loopback_is_refused_in_any_spelling(tenant, host):
    problem(tenant.post("/v1/webhooks", url=f"https://{host}/"), 422, "url_not_allowed")


def test_an_event_arrives_signed_and_as_it_is_listed(sender):
    with Receiver() as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=f"{receiver.url}/in?a=1", events=["glucose.low"], unit="mmol/L"))
        other = ok(sender.post("/v1/webhooks", url=receiver.url, events=["glucose.high"]))
        happen(sender)
        assert (deliver(sender, webhook)["status"], deliver(sender, other)) == ("delivered", None)
    (received,) = receiver.received
    event = standardwebhooks.Webhook(webhook["secret"]).verify(received.body, received.headers)
    assert [event] == sender.items("events", "/v1", unit="mmol/L")
    assert (received.path, received.headers["webhook-id"], event["data"]["glucose"]) == ("/in?a=1", event["id"], 3.0)
    assert webhook["secret"] not in sender.get("/v1/webhooks").text


def test_a_webhook_that_names_no_types_gets_newer_ones_and_shows_those_that_old_clients_know(sender):
    with Receiver() as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=receiver.url))
        choosy = ok(sender.post("/v1/webhooks", url=receiver.url, events=["glucose.high"]))
        happen(sender, event_type="glucose.urgent_low")
        assert (deliver(sender, webhook)["type"], deliver(sender, choosy)) == ("glucose.urgent_low", None)
    assert "glucose.urgent_low" not in webhook["events"]


def test_retries_keep_their_id_follow_no_redirect_and_end_after_a_day(sender):
    with Receiver(lambda _: 307) as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=receiver.url))
        happen(sender)
        statuses = [deliver(sender, webhook)["status"] for _ in range(len(retries.WAITS_S) + 2)]
    assert statuses == ["pending"] * len(retries.WAITS_S) + ["failed"] * 2
    assert len(receiver.received) == len(retries.WAITS_S) + 1
    assert len({(each.path, each.headers["webhook-id"]) for each in receiver.received}) == 1
    assert 1.1 * retries.WAITS_S[0] < 10 < 86_400 < 0.9 * sum(retries.WAITS_S)


def test_a_receiver_that_is_gone_gets_no_more(sender):
    with Receiver(lambda _: 410) as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=receiver.url))
        for _ in range(2):
            happen(sender)
            assert deliver(sender, webhook)["status"] == "failed"
    assert len(receiver.received) == 1
    assert ok(sender.get("/v1/webhooks"))["items"][0]["disabled_at"]


def test_a_webhook_can_be_deleted_while_its_failure_is_recorded(sender, monkeypatch):
    record, deletions = deliveries.record, []

    def record_and_meet_a_deletion(*args, **kwargs):
        record(*args, **kwargs)
        deletions.append(pool.submit(sender.request, "DELETE", f"/v1/webhooks/{webhook['id']}"))
        until_a_lock_is_awaited(sender.context.database.conninfo)

    monkeypatch.setattr(deliveries, "record", record_and_meet_a_deletion)
    with Receiver(lambda _: 500) as receiver, ThreadPoolExecutor(1) as pool:
        webhook = ok(sender.post("/v1/webhooks", url=receiver.url))
        happen(sender)
        asyncio.run(WebhookSender(sender.context, asyncio.Event()).deliver(webhook["id"]))
    assert [each.result().status_code for each in deletions] == [204]


def test_each_attempt_checks_the_address_again(sender):
    with Receiver() as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=receiver.url))
        happen(sender)
        assert deliver(sender, webhook, replace(sender.context, settings=Settings()))["error"] == "address_not_allowed"
    assert not receiver.received


@pytest.mark.parametrize(("certified", "error"), [("localhost", None), ("other.example", "connection_failed")])
def test_the_certificate_must_be_for_the_name_in_the_url(sender, monkeypatch, certified, error):
    authority = trustme.CA()
    served, trusting = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), ssl.create_default_context()
    authority.issue_cert(certified, "127.0.0.1").configure_cert(served)
    authority.configure_trust(trusting)
    monkeypatch.setattr(sending, "_tls", lambda: trusting)
    with Receiver(tls=served) as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=f"https://localhost:{receiver.server_port}/"))
        happen(sender)
        assert deliver(sender, webhook)["error"] == error
    assert [each.headers["host"] for each in receiver.received] == ([] if error else [webhook["url"][8:-1]])


def test_a_retry_that_hangs_does_not_put_off_the_next_one(sender):
    wakes = "SELECT wakes_at < now() + interval '6 seconds' FROM webhooks WHERE id = %(id)s"
    due = """UPDATE deliveries SET attempts = 1, next_attempt_at = now() + interval '5 seconds' * (event_id %% 2)
        WHERE webhook_id = %(id)s"""
    was_scheduled = []

    def answer(_received):
        was_scheduled.extend(sql(sender, wakes, id=webhook["id"]))
        return 204

    with Receiver(answer) as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=receiver.url))
        happen(sender, 2)
        sql(sender, due, id=webhook["id"])
        asyncio.run(WebhookSender(sender.context, asyncio.Event()).deliver(webhook["id"]))
    assert was_scheduled == [(True,)]


def test_a_slow_receiver_holds_up_no_other(sender):
    let_go = threading.Event()

    async def deliver_both():
        webhook_sender = WebhookSender(sender.context, asyncio.Event())
        stuck = asyncio.create_task(webhook_sender.deliver(slow_hook["id"]))
        await webhook_sender.deliver(quick_hook["id"])
        counts = len(quick.received), len(slow.received)
        let_go.set()
        await stuck
        return counts

    with Receiver(lambda _: let_go.wait() and 204) as slow, Receiver() as quick:
        slow_hook, quick_hook = (ok(sender.post("/v1/webhooks", url=each.url)) for each in (slow, quick))
        happen(sender, 40)
        assert asyncio.run(deliver_both()) == (40, 0)
    assert len(slow.received) == 40


def test_a_silence_outside_an_episode_has_no_null_that_old_clients_fail_on():
    stored = [{"patient_id": "p", "episode": episode} for episode in (None, "low")]
    shown = [payloads.shown(1, "readings.stale", datetime.now(UTC), each, "mg/dL").data for each in stored]
    assert [each.get("episode", "left out") for each in shown] == ["left out", "low"]


@pytest.mark.parametrize(
    ("subscribed", "expected"),
    [("low", ["low", "urgent_low"]), ("high", ["high", "urgent_high"]), ("urgent_low", ["urgent_low"])],
)
def test_a_subscription_includes_its_urgent_type_and_a_filter_does_not(sender, subscribed, expected):
    with Receiver() as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=receiver.url, events=[f"glucose.{subscribed}"]))
        for level in ("low_soon", "low", "urgent_low", "high", "urgent_high"):
            happen(sender, event_type=f"glucose.{level}")
        deliver(sender, webhook)
    assert sorted(each.event["type"] for each in receiver.received) == [f"glucose.{level}" for level in expected]
    assert len(sender.items("events", "/v1", type=f"glucose.{subscribed}")) == 1
