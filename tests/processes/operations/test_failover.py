"""One API and one worker live through every fault here, on a primary with a synchronous standby."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime

import psycopg
import pytest

from app.store.db import partitions
from app.store.db.database import Database
from tests.processes.harness import wait_for
from tests.processes.operations.clinic import (
    a_low_is_delivered,
    faults_in_metrics,
    new_patient,
    serving,
    upload,
    warned_patients,
)
from tests.processes.operations.servers import ask, replicated
from tests.support import days, iso, ok, problem, readings_of

pytestmark = pytest.mark.operations

PROMISED_S = 15  # to a 503, and from a promotion to the next stored upload
FEW_CONNECTIONS = 8  # the most that the guide gives for an idle API and its worker
CONNECTIONS = "SELECT count(*) FROM pg_stat_activity WHERE application_name ^@ 'glycast '"
AWAITING_STANDBY = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"


@pytest.fixture(scope="module")
def pair():
    with replicated() as pair:
        yield pair


@pytest.fixture(scope="module")
def shared_site(pair, tmp_path_factory):
    with serving(tmp_path_factory.mktemp("failover"), database_url=pair.url, stalled_job_s=30) as site:
        yield site


@pytest.fixture
def site(shared_site):
    """Once it has got over the test before."""
    wait_for(lambda: shared_site.client.get("/readyz").is_success, 60)
    return shared_site


def count(pair, query):
    return pair.primary.administer(query)[0][0]


def drop_partitions(pair, table, condition="true"):
    found = f"SELECT inhrelid::regclass::text FROM pg_inherits WHERE inhparent = '{table}'::regclass"
    names = ask(pair.primary.url(), f"SELECT name FROM ({found}) found(name) WHERE {condition}")
    ask(pair.primary.url(), f"DROP TABLE {', '.join(name for (name,) in names)}")


def until_stored(client, name, glucose=110):
    """As an app does, which sends an upload again after a 503 and never after a 200. Returns when it was stored."""
    time_s = time.time()

    def is_stored():
        response = upload(client, name, glucose, time_s)
        assert response.status_code in (200, 503), response.text
        return response.is_success

    wait_for(is_stored, 90)
    return time.monotonic()


def test_a_burst_leaves_few_connections(site, pair, record_property):
    name = new_patient(site.client)
    with psycopg.connect(pair.primary.url()) as obstacle, ThreadPoolExecutor(6) as pool:
        obstacle.execute("LOCK TABLE readings")
        lists = [pool.submit(site.client.get, f"/v1/patients/{name}/readings") for _ in range(6)]
        wait_for(lambda: count(pair, CONNECTIONS) > FEW_CONNECTIONS, 60)
        obstacle.rollback()
    assert all(each.result().is_success for each in lists)
    record_property("connections", wait_for(lambda: (now := count(pair, CONNECTIONS)) <= FEW_CONNECTIONS and now, 90))


def test_uploads_bring_back_missing_partitions(site, pair):
    client, name, now_s = site.client, new_patient(site.client), time.time()
    patient = f"/v1/patients/{name}"

    drop_partitions(pair, "readings", f"name >= 'readings_{datetime.now(UTC):%Y%m}01' AND name <> 'readings_early'")
    assert ok(upload(client, name, time_s=now_s))["stored"] == 1

    drop_partitions(pair, "readings", "name = 'readings_early'")
    imported = ok(client.post(f"{patient}/imports", content="time,glucose\n2020-03-14 08:00,100\n"))
    assert imported["readings"]["stored"] == 1

    drop_partitions(pair, "nightscout_entries")
    own_key = ok(client.post("/v1/keys", json={"patient_id": name}))["key"]
    entry = {"type": "sgv", "sgv": 100, "date": int(now_s - 86_400) * 1000, "direction": "Flat"}
    ok(client.post("/api/v1/entries", json=[entry], headers={"Authorization": f"Bearer {own_key}"}))
    assert len(ok(client.get(f"{patient}/readings"))["items"]) == 3

    drop_partitions(pair, "rates")
    assert ok(client.post(f"{patient}/basal", json={"rates": [{"time": iso(now_s), "units_an_hour": 1}]}))["stored"]

    drop_partitions(pair, "served_forecasts")
    ok(client.post(f"{patient}/readings", json={"readings": readings_of(days(0.25, now_s - 300))}))
    ok(client.get(f"{patient}/forecast"))
    wait_for(lambda: ask(pair.primary.url(), "SELECT FROM served_forecasts LIMIT 1"), 60)


def test_upkeep_that_waits_for_a_long_writer_lets_uploads_pass(site, pair, monkeypatch):
    monkeypatch.setattr(partitions, "_MAX_PRESENT_WAIT_S", 600)
    names = [new_patient(site.client) for _ in range(10)]
    drop_partitions(pair, "rates")
    with closing(Database(pair.url)) as database, ThreadPoolExecutor(1) as pool:
        with psycopg.connect(pair.primary.url()) as writer:
            writer.execute("LOCK TABLE patients IN ROW EXCLUSIVE MODE")  # as any update of a patient does
            upkeep = pool.submit(partitions.add_ahead, database, datetime.now(UTC))
            wait_for(lambda: count(pair, "SELECT count(*) FROM pg_locks WHERE NOT granted"), 60)
            for name in names:
                assert ok(upload(site.client, name))["stored"] == 1
        upkeep.result()
    assert ask(pair.primary.url(), "SELECT to_regclass('rates_early')::text") == [("rates_early",)]


def test_without_its_standby_writes_get_503_and_reads_go_on(site, pair, record_property):
    client, name, other = site.client, new_patient(site.client), new_patient(site.client)
    pair.standby.shut_down()
    lost_s, reading_s = time.monotonic(), time.time()
    problem(upload(client, name, time_s=reading_s), 503, "standby_unavailable")
    record_property("seconds to 503", took_s := time.monotonic() - lost_s)
    assert took_s < PROMISED_S
    problem(client.get("/readyz"), 503, "standby_unavailable")
    assert faults_in_metrics(client) == ["standby_unavailable"]

    for _ in range(30):  # what only the primary has is not acknowledged, even as a duplicate
        problem(upload(client, name, time_s=reading_s), 503, "standby_unavailable")
        problem(upload(client, other), 503, "standby_unavailable")
    assert count(pair, AWAITING_STANDBY) < 15
    assert ok(client.get(f"/v1/patients/{name}/readings"))["items"] == []

    pair.standby.start()
    wait_for(lambda: upload(client, name, time_s=reading_s).is_success, 60)
    assert len(ok(client.get(f"/v1/patients/{name}/readings"))["items"]) == 1
    ok(client.get("/readyz"))
    assert faults_in_metrics(client) == []
    assert a_low_is_delivered(site)


def test_a_primary_that_turns_read_only_is_left_for_the_promoted_standby(site, pair, record_property):
    client, name = site.client, new_patient(site.client)
    pair.primary.configure("default_transaction_read_only", "on")
    for response in (upload(client, name), client.get("/readyz")):
        assert response.status_code == 503
        assert response.json()["code"] in ("database_read_only", "database_unavailable")  # once it has left

    pair.promote()
    promoted_s = time.monotonic()
    until_stored(client, name)
    record_property("seconds from promotion", took_s := time.monotonic() - promoted_s)
    assert took_s < PROMISED_S
    ok(client.get("/readyz"))
    assert a_low_is_delivered(site)
    wait_for(lambda: pair.standby.administer(CONNECTIONS) == [(0,)], 60)  # the former primary still runs
    pair.rebuild_standby()


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_a_failover_loses_no_reading_event_or_webhook(site, pair, fault, record_property):
    client = site.client
    names = [new_patient(client) for _ in range(60)]
    with ThreadPoolExecutor(3) as pool:
        uploads = [pool.submit(until_stored, client, name, 60) for name in names[:20]]
        wait_for(lambda: warned_patients(site.receiver) & set(names), 60)
        uploads += [pool.submit(until_stored, client, name, 60) for name in names[20:50]]
        uploads[25].result()
        getattr(pair.primary, fault)()
        uploads += [pool.submit(until_stored, client, name, 60) for name in names[50:]]
        problem(client.get("/readyz"), 503, "database_unavailable")
        pair.promote()
        promoted_s = time.monotonic()
        stored_s = [each.result() for each in uploads]
    first_stored_s = min((each for each in stored_s if each > promoted_s), default=promoted_s)
    record_property("seconds from promotion", took_s := first_stored_s - promoted_s)
    assert took_s < PROMISED_S

    for name in names:
        assert [each["glucose"] for each in ok(client.get(f"/v1/patients/{name}/readings"))["items"]] == [60]
    wait_for(lambda: warned_patients(site.receiver) >= set(names), 120)
    record_property("seconds to all webhooks", time.monotonic() - promoted_s)
    logged = ok(client.get("/v1/events", params={"type": "glucose.low", "limit": 1000}))["items"]
    assert sorted(each["data"]["patient_id"] for each in logged if each["data"]["patient_id"] in names) == sorted(names)
    delivered = {(each.event["id"], each.event["data"]["patient_id"]) for each in site.receiver.received}
    assert delivered == {(each["id"], each["data"]["patient_id"]) for each in logged}
    pair.rebuild_standby()


def test_processes_stop_when_the_schema_moves_on(pair, tmp_path):
    url = pair.primary.url(pair.primary.new_database())  # of its own, since these processes do not recover
    with serving(tmp_path, database_url=url) as site:
        client, name = site.client, new_patient(site.client)
        ask(url, "UPDATE alembic_version SET version_num = '9999'")
        wait_for(lambda: faults_in_metrics(client) == ["schema_mismatch"], 60)
        for response in (upload(client, name), client.get(f"/v1/patients/{name}"), client.get("/readyz")):
            problem(response, 503, "schema_mismatch")
        wait_for(lambda: "glycast: The database has the schema of another release" in site.api.log.read_text(), 60)
