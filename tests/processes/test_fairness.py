"""What one tenant does must not hold up another, on a real API process and a real worker.

Where the first tenant's work has to last, the test holds a lock that it needs, so nothing depends on timing.
"""

import secrets
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import psycopg
import pytest

from app.store import keys
from app.store.database import Database
from tests.processes.harness import Deployment, TcpPostgres, connect, wait_for
from tests.support import NOON_S, PATIENT, calm, iso, ok, readings_of, trace

WAITING_FOR_LOCKS = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    postgres = TcpPostgres(folder)
    try:
        with Deployment(folder, database_url=postgres.url) as deployment:
            api = deployment.serve()
            connect(api)
            yield SimpleNamespace(postgres=postgres, api=api)
    finally:
        postgres.stop()


def new_tenant(site):
    """A client, and the patient `p` with an hour of readings."""
    with (database := Database(site.postgres.url)).transaction() as connection:
        name = secrets.token_hex(4)
        key = keys.create(connection, name)
        tenant_id = keys.ensure_tenant(connection, name)
    database.close()
    client = connect(site.api, key)
    client.tenant_id = tenant_id
    ok(client.put(PATIENT, json={"timezone": "UTC", "condition": "type1"}))
    ok(client.post(f"{PATIENT}/readings", json={"readings": readings_of(trace(calm(12)))}))
    return client


def upload(client, step):
    return client.post(f"{PATIENT}/readings", json={"readings": [{"time": iso(NOON_S + 300 * step), "glucose": 99}]})


def test_uploads_that_wait_for_an_import_hold_no_connection(site):
    busy, other = new_tenant(site), new_tenant(site)
    with ThreadPoolExecutor(26) as pool, psycopg.connect(site.postgres.url) as blocker:
        blocker.execute("LOCK TABLE meals IN SHARE MODE")  # the import stops here, with the patient's lock
        importing = pool.submit(busy.post, f"{PATIENT}/imports", content="time,carbs (g)\n2025-06-18 08:00,45\n")
        wait_for(lambda: site.postgres.ask(WAITING_FOR_LOCKS) == [(1,)])
        uploads = [pool.submit(upload, busy, step) for step in range(1, 26)]
        for step in range(1, 26):
            assert ok(upload(other, step))["stored"] == 1
            ok(other.get(f"{PATIENT}/readings"))
        ok(busy.get(PATIENT))
        assert site.postgres.ask(WAITING_FOR_LOCKS) == [(1,)]
        assert not any(each.done() for each in uploads)
        blocker.rollback()
        assert ok(importing.result())["meals"]["stored"] == 1
        assert [ok(each.result())["stored"] for each in uploads] == [1] * 25


def test_long_summaries_leave_room_for_another_tenants_reports(site):
    busy, other = new_tenant(site), new_tenant(site)
    ok(other.put("/v1/patients/new", json={"timezone": "UTC"}))
    with ThreadPoolExecutor(4) as pool, psycopg.connect(site.postgres.url) as blocker:
        blocker.execute("LOCK TABLE meals")
        summaries = [pool.submit(busy.get, f"{PATIENT}/summary") for _ in range(4)]
        wait_for(lambda: site.postgres.ask(WAITING_FOR_LOCKS)[0][0] >= 2)
        assert len(ok(other.get("/v1/hypo-risk"))["items"]) == 2
        ok(busy.get("/v1/hypo-risk"))
        assert other.get("/v1/patients/nobody/summary").status_code == 404  # which is found out in the lane
        assert not any(each.done() for each in summaries)
        blocker.rollback()
        assert [ok(each.result())["readings"] for each in summaries] == [12] * 4
