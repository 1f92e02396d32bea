"""What a receiver's answer does to a delivery."""

import time
from datetime import UTC, datetime
from email.utils import formatdate

import pytest

from app.services.events import retries
from app.store.events import deliveries
from tests.api.events.delivering import deliver, failures, happen
from tests.receiver import Receiver
from tests.support import ok

BREAKS_OFF = {"Content-Length": "100", "Connection": "close"}
NEVER_ENDS = {"Content-Length": "100"}


def delivery_after(sender, status, headers):
    with Receiver(lambda _: status, headers=headers) as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=receiver.url))
        happen(sender)
        return deliver(sender, webhook)


@pytest.mark.parametrize("body", [BREAKS_OFF, NEVER_ENDS], ids=["breaks off", "never ends"])
@pytest.mark.parametrize(("status", "ending"), [(200, "delivered"), (299, "delivered"), (410, "failed")])
def test_the_status_decides_whatever_becomes_of_the_body(sender, body, status, ending):
    delivery = delivery_after(sender, status, body)
    assert (delivery["status"], delivery["response_status"]) == (ending, status)


@pytest.mark.parametrize("header", [lambda: "600", lambda: formatdate(time.time() + 600, usegmt=True)])
def test_a_retry_waits_as_long_as_the_receiver_asks(sender, header):
    before_s = time.time()
    delivery = delivery_after(sender, 503, {"Retry-After": header()})
    assert before_s + 599 <= datetime.fromisoformat(delivery["next_attempt_at"]).timestamp() <= time.time() + 660


@pytest.mark.parametrize(
    ("header", "wait_s"),
    [
        ("120", 120),
        ("Sun, 06 Nov 1994 08:49:37 GMT", 37),
        ("Sunday, 06-Nov-94 08:49:37 GMT", 37),
        ("Sun Nov  6 08:49:37 1994", 37),
        ("Sat, 05 Nov 1994 08:49:37 GMT", 0),
        *((text, 0) for text in ("", "-5", "1e9", "nan", "²", "soon", f"Sun, 06 Nov {'9' * 30} 08:49:37 GMT")),
    ],
)
def test_retry_after_is_read_in_each_of_its_forms(header, wait_s):
    assert retries.asked_wait_s(header, datetime(1994, 11, 6, 8, 49, tzinfo=UTC)) == wait_s


def test_a_receiver_can_neither_put_a_retry_off_for_ever_nor_bring_it_forward():
    endless_s = retries.asked_wait_s("9" * 5000, datetime.now(UTC))
    assert retries.wait_after(1, endless_s).total_seconds() == retries.MAX_ASKED_WAIT_S
    assert retries.wait_after(len(retries.WAITS_S), 1).total_seconds() >= 0.9 * retries.WAITS_S[-1]
    assert retries.wait_after(len(retries.WAITS_S) + 1, 1) is None


@pytest.mark.parametrize(("status", "most_at_once"), [(429, 4), (500, 16)])
def test_a_receiver_that_is_overloaded_gets_fewer_at_once(sender, monkeypatch, status, most_at_once):
    claim, limits = deliveries.claim, []

    def note_limit(*args, limit, **kwargs):
        limits.append(limit)
        return claim(*args, limit=limit, **kwargs)

    monkeypatch.setattr(deliveries, "claim", note_limit)
    with Receiver(lambda _: status, headers={"Retry-After": "600"}) as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=receiver.url))
        happen(sender, 30)
        deliver(sender, webhook)
    assert (limits[0], max(limits[1:]), len(receiver.received)) == (16, most_at_once, 30)


def test_the_api_reports_the_failures_that_a_worker_met(sender):
    before = failures(sender)
    statuses = iter([204, 500, 500, 410])
    with Receiver(lambda _: next(statuses)) as receiver:
        webhook = ok(sender.post("/v1/webhooks", url=receiver.url))
        for new_events in (1, 1, 0, 0):
            happen(sender, new_events)
            deliver(sender, webhook)
    ok(sender.request("DELETE", f"/v1/webhooks/{webhook['id']}"))
    assert ("timed_out", "true") in before
    assert failures(sender) - before == {("bad_status", "false"): 2, ("bad_status", "true"): 1}
