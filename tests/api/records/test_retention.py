"""GLYCAST_KEEP_READINGS_DAYS. It bears on every tenant, so these tests have a database of their own."""

import time
from dataclasses import replace
from types import SimpleNamespace

import pytest
import sqlalchemy as sa
from pydantic import ValidationError
from starlette.testclient import TestClient

from app.api.main import create_app
from app.glucose.units import DAY_S
from app.services.context import Context
from app.services.operations import retention
from app.services.operations.retention import ReadingExpirer
from app.services.predictions.risk_refresh import RiskRefresher
from app.settings import Settings
from app.store.auth.access import Access
from app.store.db import schema
from app.store.patients import patients
from tests.processes.harness import wait_for
from tests.support import PATIENT, Tenant, days, iso, ok, trace

KEEP_DAYS = 30


@pytest.fixture
def tenant(empty_database):
    schema.migrate(empty_database)
    context = Context.open(Settings(), empty_database)
    with TestClient(create_app(context)) as client:
        yield Tenant(client, context)


def expire(tenant, keep_days=KEEP_DAYS):
    expirer = ReadingExpirer(replace(tenant.context, settings=Settings(keep_readings_days=keep_days)))
    while expirer.expire_some():
        pass


def sql(tenant, statement):
    with tenant.context.database.transaction() as connection:
        result = connection.execute(sa.text(statement))
        return result.scalars().all() if result.returns_rows else None


def test_nothing_expires_by_default_and_a_period_shorter_than_that_of_events_is_refused(tenant):
    tenant.add_patient("p", trace([100, 101]))
    expire(tenant, Settings().keep_readings_days)
    assert len(tenant.items("readings")) == 2
    with pytest.raises(ValidationError):
        Settings(keep_readings_days=KEEP_DAYS - 1)


def test_readings_go_by_whole_days_and_other_records_stay(tenant):
    midnight_s = (time.time() // DAY_S - KEEP_DAYS) * DAY_S
    tenant.add_patient("p", trace([100, 101, 102, 103], midnight_s + 300))
    ok(tenant.post(f"{PATIENT}/meals", meals=[{"time": iso(midnight_s - 600), "carbs_g": 20}]))
    with tenant.context.database.transaction() as connection:
        patients.get(connection, Access.to_tenant(tenant.id), "p", lock=True)
        expire(tenant)
    assert len(tenant.items("readings")) == 4

    expire(tenant)
    expire(tenant)
    assert [each["glucose"] for each in tenant.items("readings")] == [102, 103]
    assert len(tenant.items("meals")) == 1
    assert [each.timestamp() for each in sql(tenant, "SELECT first_reading_at FROM patients")] == [midnight_s]
    assert [each["details"] for each in tenant.items("audit", "/v1", action="readings.expired")] == [{"count": 2}]


def test_all_that_copies_or_was_fitted_to_readings_goes_with_them_and_their_room_is_freed(tenant):
    tenant.add_patient("p", days(4, time.time() - 40 * DAY_S))
    tenant.run_jobs()
    RiskRefresher(tenant.context).refresh_due()
    newest = "id, newest_reading_at"
    sql(tenant, f"INSERT INTO nightscout_entries (patient_id, time, delta_mg_dl) SELECT {newest}, 3 FROM patients")
    served = f"SELECT {newest}, 'm', 0.9, 15, now(), 'v', 100, '' FROM patients"
    columns = "patient_id, last_reading, method, level, horizon_min, at, version, last_mg_dl, points"
    sql(tenant, f"INSERT INTO served_forecasts ({columns}) {served}")
    sql(tenant, "INSERT INTO alerts (patient_id, episodes) SELECT id, '{}' FROM patients")
    sql(tenant, "UPDATE hypo_risks SET mean_mg_dl = 120")
    copies = [
        *(f"SELECT 1 FROM {table}" for table in ("readings", "nightscout_entries", "served_forecasts", "calibrations")),
        "SELECT 1 FROM patients WHERE newest_glucose_mg_dl IS NOT NULL",
        "SELECT 1 FROM alerts WHERE episodes IS NOT NULL",
        "SELECT 1 FROM hypo_risks WHERE mean_mg_dl IS NOT NULL",
    ]
    room_taken = "SELECT 1 FROM pg_partition_tree('readings') WHERE pg_indexes_size(relid) > 8192"
    assert [query for query in (*copies, room_taken) if not sql(tenant, query)] == []

    expire(tenant)
    RiskRefresher(tenant.context).refresh_due()
    assert [query for query in copies if sql(tenant, query)] == []
    # A partition that autovacuum holds is left to the next pass.
    wait_for(lambda: expire(tenant) or not sql(tenant, room_taken), 60)
    assert ok(tenant.get(f"{PATIENT}/now"))["last_reading"] is None
    tenant.send(trace([100, 101]))
    assert len(tenant.items("readings")) == 2


def test_a_worker_whose_clock_is_ahead_deletes_nothing_early(tenant, monkeypatch):
    tenant.add_patient("p", trace([100, 101], time.time() - DAY_S))
    monkeypatch.setattr(retention, "time", SimpleNamespace(time=lambda: time.time() + 365 * DAY_S))
    expire(tenant)
    assert len(tenant.items("readings")) == 2


def test_the_calibration_in_force_for_the_oldest_kept_readings_stays(tenant):
    tenant.add_patient("p")
    for days_ago in (50, 40, 20):
        tenant.send(days(2, time.time() - days_ago * DAY_S))
        tenant.run_jobs()
    ends = "SELECT DISTINCT data_until FROM calibrations ORDER BY data_until"
    _, *in_force = sql(tenant, ends)
    assert len(in_force) == 2
    expire(tenant)
    assert sql(tenant, ends) == in_force
