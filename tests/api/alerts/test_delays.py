"""The warning `alerts_delayed`, and the metrics. tests/processes/test_alert_worker.py kills a real worker."""

import socket
import time

import pytest

from app.services.alerts import alerting, delay_monitor, stale_sensors
from app.settings import Settings
from app.store.alerts import delays, rules
from app.store.events import webhooks
from app.worker.alert_checker import AlertChecker
from tests.api.alerts.checking import OWN, READING_ROUTES, RULES, events, send, send_high_by, set_rules
from tests.api.backstage import sql, tenant_with
from tests.api.events.delivering import happen
from tests.support import PATIENT, Tenant, codes, iso, metric_values, ok, trace


@pytest.fixture(scope="module")
def site(context):
    """An application that polls only when a test says so."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delay_monitor, "POLL_EVERY_S", 3600)
        with tenant_with(Settings(), context) as first:
            yield first


@pytest.fixture
def tenant(site):
    tenant = Tenant(site.client, site.context)
    tenant.add_patient("p")
    return tenant


def hear_worker(tenant, seconds_ago):
    sql(tenant, "DELETE FROM heartbeats")
    sql(tenant, "INSERT INTO heartbeats VALUES ('host', now() - %(ago)s * interval '1 s')", ago=seconds_ago)
    tenant.client.portal.call(tenant.context.alert_delays.poll, tenant.context.database)


def age_checks(tenant, seconds):
    sql(tenant, f"UPDATE checks SET queued_at = now() - %(ago)s * interval '1 s' WHERE {OWN}", ago=seconds)
    hear_worker(tenant, 0)


def age_silences(tenant, seconds):
    aged = "UPDATE alerts SET stale_at = now() - %(ago)s * interval '1 s'"
    sql(tenant, f"{aged} WHERE stale_at IS NOT NULL AND {OWN}", ago=seconds)
    hear_worker(tenant, 0)


def is_warned(tenant, name="p", **params):
    return "alerts_delayed" in codes(ok(tenant.get(f"/v1/patients/{name}/now", **params)))


def answers_of(tenant):
    """Of every kind of upload that can warn, each also as a duplicate, and of `now`."""
    now = iso(round(time.time()))
    entries = {
        "basal": {"rates": [{"time": now, "units_an_hour": 1}]},
        "meals": {"meals": [{"time": now, "carbs_g": 20}]},
    }
    for route in READING_ROUTES[:-1]:
        yield from (send_high_by(route, tenant), send_high_by(route, tenant))
    for name, body in entries.items():
        yield from (ok(tenant.post(f"{PATIENT}/{name}", **body)) for _ in range(2))
    yield ok(tenant.get(f"{PATIENT}/now"))


@pytest.mark.parametrize(
    ("own", "default", "heard_s_ago", "expected"),
    [
        (RULES, None, 31, True),
        (None, RULES, 31, True),
        (RULES, None, 0, False),
        (None, None, 31, False),
        ({}, RULES, 31, False),
    ],
)
def test_with_no_worker_every_answer_warns_a_patient_with_rules(tenant, own, default, heard_s_ago, expected):
    for path, body in ((f"{PATIENT}/alerts", own), ("/v1/alerts", default)):
        if body is not None:
            ok(tenant.request("PUT", path, json=body))
    hear_worker(tenant, heard_s_ago)
    assert is_warned(tenant) == expected  # with no reading yet
    assert {"alerts_delayed" in codes(answer) for answer in answers_of(tenant)} == {expected}
    assert not is_warned(tenant, at=iso(time.time() - 60))


def test_a_backlog_warns_only_its_own_tenant_and_until_it_is_worked_off(tenant):
    stranger = Tenant(tenant.client, tenant.context)
    stranger.add_patient("p")
    for each in (tenant, stranger):
        ok(set_rules(each, **RULES))
    age_checks(tenant, 20)
    assert not is_warned(tenant)
    age_checks(tenant, 31)
    assert (is_warned(tenant), is_warned(stranger)) == (True, False)
    events(tenant)
    hear_worker(tenant, 0)
    assert not is_warned(tenant)


def test_a_check_that_keeps_failing_warns_only_its_own_patient(tenant, monkeypatch):
    ok(tenant.request("PUT", "/v1/alerts", json=RULES))
    tenant.add_patient("well")
    events(tenant)
    send(tenant, 100)
    age_checks(tenant, 31)
    monkeypatch.setattr(alerting, "_advance", lambda *_: 1 / 0)
    events(tenant)
    hear_worker(tenant, 0)
    assert (is_warned(tenant), is_warned(tenant, "well")) == (True, False)


@pytest.mark.parametrize("heard_s_ago", [0, 31])
def test_the_warning_costs_a_live_upload_and_now_no_query(tenant, monkeypatch, heard_s_ago):
    async def counted(query, parameters):
        if "UPDATE keys" not in query:  # which is written between requests
            queries.append(query)
        return await fetch(query, parameters)

    ok(set_rules(tenant, **RULES))
    hear_worker(tenant, heard_s_ago)
    fetch, queries = tenant.context.database.fetch, []
    monkeypatch.setattr(tenant.context.database, "fetch", counted)
    monkeypatch.delattr(rules, "has_any")
    send(tenant, 100)
    assert is_warned(tenant) == bool(heard_s_ago)
    assert len(queries) == 4  # for each, the key and the request's own


def test_a_silence_that_is_not_told_in_time_is_a_delay(tenant):
    ok(set_rules(tenant, stale={"minutes": 20}))
    send(tenant, 100, minutes_ago=40)
    while alerting.check_queued(tenant.context):
        pass
    hear_worker(tenant, 0)
    assert not is_warned(tenant)  # though it began 20 minutes ago, it has only just become known
    age_silences(tenant, 10_000)
    assert is_warned(tenant)
    assert metric_values(tenant.client)["glycast_oldest_check_age_seconds"] >= 10_000
    assert len(events(tenant)) == 1
    hear_worker(tenant, 0)
    assert not is_warned(tenant)


@pytest.mark.parametrize("place", ["python", "postgres"])
def test_a_silence_that_cannot_be_told_delays_only_its_own_patient(tenant, monkeypatch, place):
    def tell(sensor, now_s):
        event = healthy_tell(sensor, now_s)
        if sensor.patient_name != "p":
            return event
        return 1 / 0 if place == "python" else event._replace(type=None)

    def told():
        return [event["data"]["patient_id"] for event in events(tenant)]

    healthy_tell = stale_sensors._tell
    ok(tenant.request("PUT", "/v1/alerts", json={"stale": {"minutes": 20}}))
    tenant.add_patient("well", trace([100], time.time() - 40 * 60))
    send(tenant, 100, minutes_ago=40)
    with monkeypatch.context() as patch:
        patch.setattr(stale_sensors, "_tell", tell)
        assert told() == ["well"]
    age_silences(tenant, 31)
    assert (is_warned(tenant), is_warned(tenant, "well")) == (True, False)
    sql(tenant, f"UPDATE alerts SET silence_retry_at = now() WHERE {OWN}")
    assert told() == ["well", "p"]


@pytest.mark.parametrize(
    ("owed", "expected"),
    [
        ([(0, None, 20)], False),
        ([(0, None, 31)], True),
        ([(0, "secret_key_missing", 1)], True),
        ([(2, "secret_key_wrong", 31)], True),
        ([(2, "bad_status", 31)], False),
        ([(1, "timed_out", 1), (0, None, 31)], False),
        ([(1, "timed_out", 100), (0, None, 31)], True),
    ],
)
def test_a_delivery_that_waits_for_glycast_warns_its_tenant_and_has_a_metric(tenant, owed, expected):
    """Each has its attempts, its error, and the seconds since it was due and last tried."""
    stranger = Tenant(tenant.client, tenant.context)
    stranger.add_patient("p")
    for each in (tenant, stranger):
        ok(set_rules(each, **RULES))
    sql(tenant, "DELETE FROM deliveries")
    with tenant.context.database.transaction() as connection:
        webhook = webhooks.add(connection, tenant.id, "http://127.0.0.1:9/", ["glucose.low"], "mg/dL", "unused")
    aged = """UPDATE deliveries SET attempts = %(attempts)s, error = %(error)s, next_attempt_at = due_at,
            last_attempt_at = CASE WHEN %(attempts)s > 0 THEN due_at END
        FROM (SELECT now() - %(ago)s * interval '1 s' AS due_at) due
        WHERE event_id = (SELECT max(event_id) FROM deliveries)"""
    for attempts, error, seconds in owed:
        happen(tenant)
        sql(tenant, aged, attempts=attempts, error=error, ago=seconds)
    hear_worker(tenant, 0)
    assert (is_warned(tenant), is_warned(stranger)) == (expected, False)
    age_s = metric_values(tenant.client)["glycast_oldest_delivery_age_seconds"]
    assert (age_s > 30) == (expected and seconds > 30)

    sql(tenant, "UPDATE webhooks SET disabled_at = now() WHERE id = %(id)s", id=webhook.id)
    hear_worker(tenant, 0)
    assert not is_warned(tenant)


def test_the_metrics_give_the_ages_and_count_each_event_at_its_delay(tenant):
    def metrics():
        return metric_values(tenant.client)

    events(tenant)
    sql(tenant, "DELETE FROM checks")
    before = metrics()
    assert before["glycast_oldest_check_age_seconds"] == 0
    ok(set_rules(tenant, **RULES))
    send(tenant, 50)
    age_checks(tenant, 100)
    hear_worker(tenant, 1000)
    assert (
        100 <= metrics()["glycast_oldest_check_age_seconds"] < 1000 <= metrics()["glycast_worker_heartbeat_age_seconds"]
    )

    AlertChecker(tenant.context).do_round()
    grown = {name: value - before.get(name, 0) for name, value in metrics().items()}
    delay = "glycast_alert_delay_seconds"
    assert [grown[f"{delay}_bucket {bound}"] for bound in ("60.0", "300.0", "+Inf")] == [0, 1, 1]
    assert (grown[f"{delay}_count"], 100 <= grown[f"{delay}_sum"] <= 300) == (1, True)
    with tenant.context.database.transaction() as connection:
        assert (
            delays.heartbeat_age_s(connection, socket.gethostname())
            < 1000
            <= delays.heartbeat_age_s(connection, "host")
        )
