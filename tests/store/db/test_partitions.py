from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import psycopg
import pytest
from alembic import command

from app.store.db import partitions, schema
from app.store.predictions import served
from tests.api.backstage import until_a_lock_is_awaited

NOW = datetime.now(UTC)
A_PATIENT = """INSERT INTO tenants (name) VALUES ('t');
    INSERT INTO patients (tenant_id, name, timezone) VALUES (1, 'p', 'UTC')"""
READING = "INSERT INTO readings (patient_id, time, glucose_mg_dl, at_limit) VALUES (1, %s, 100, 0)"
SERVED = "INSERT INTO served_forecasts VALUES (1, 'm', %(at)s, 0.95, 15, %(at)s, 'v', 100, '')"


@pytest.fixture
def ask(empty_database):
    with psycopg.connect(empty_database.conninfo, autocommit=True) as connection:

        def ask(statement, values=None):
            cursor = connection.execute(statement, values)
            return cursor.fetchall() if cursor.description else None

        yield ask


def homes(ask, table):
    return [name for (name,) in ask(f"SELECT DISTINCT tableoid::regclass::text FROM {table} ORDER BY 1")]


def test_the_first_releases_rows_stay_where_they_are_and_later_ones_go_by_month(empty_database, ask):
    with empty_database.transaction() as connection:
        command.upgrade(schema.alembic_config(connection), "0001")
    ask(A_PATIENT)
    old = [datetime(1999, 1, 1, tzinfo=UTC), NOW + timedelta(minutes=4)]
    for time in old:
        ask(READING, [time])
        ask(SERVED, {"at": time})

    schema.migrate(empty_database)
    later = NOW + timedelta(days=40)
    ask(READING, [later])
    assert homes(ask, "readings") == [f"readings_{later:%Y%m}01", "readings_early"]
    assert ask("SELECT time FROM readings ORDER BY time") == [(time,) for time in [*old, later]]
    assert ask("SELECT first_reading_at, newest_reading_at FROM patients") == [tuple(old)]
    assert ask("SELECT count(*) FROM served_forecasts") == [(2,)]
    assert "INCLUDE (glucose_mg_dl)" in ask("SELECT pg_get_indexdef('readings_early_pkey'::regclass)")[0][0]
    with pytest.raises(psycopg.errors.CheckViolation):
        ask("INSERT INTO readings VALUES (1, %s, 5, 0)", [later + timedelta(hours=1)])

    ask("DELETE FROM patients")
    assert homes(ask, "readings") == homes(ask, "served_forecasts") == []


def test_pruning_drops_whole_weeks(empty_database, ask):
    schema.migrate(empty_database)
    ask(A_PATIENT)
    for weeks in (-20, 0, 2, 4):
        ask(SERVED, {"at": NOW + timedelta(weeks=weeks)})
    *expired, kept = ask("SELECT tableoid::regclass::text FROM served_forecasts ORDER BY at")

    served.prune(empty_database, before=NOW + timedelta(weeks=3))
    assert homes(ask, "served_forecasts") == list(kept)
    assert [ask("SELECT to_regclass(%s)", name) for name in expired] == [[(None,)]] * 3


def test_maintenance_does_not_wait_for_a_busy_table_and_catches_up_later(empty_database, ask):
    schema.migrate(empty_database)
    ask(A_PATIENT)
    next_month, beyond = NOW + timedelta(days=45), NOW + timedelta(days=100)
    with psycopg.connect(empty_database.conninfo) as busy:
        busy.execute("UPDATE patients SET weight_kg = 70; SELECT FROM served_forecasts")
        partitions.add_ahead(empty_database, next_month)
        partitions.drop_before(empty_database, partitions.SERVED_FORECASTS, next_month)
    with pytest.raises(psycopg.errors.CheckViolation, match="no partition"):
        ask(READING, [beyond])

    partitions.add_ahead(empty_database, next_month)
    ask(READING, [beyond])
    assert homes(ask, "readings") == [f"readings_{beyond:%Y%m}01"]


def test_upkeep_fills_the_hole_of_a_partition_that_was_detached_and_kept(empty_database, ask):
    schema.migrate(empty_database)
    ask(A_PATIENT)
    this_month = f"readings_{NOW:%Y%m}01"
    ask(f"ALTER TABLE readings DETACH PARTITION {this_month}")
    partitions.add_ahead(empty_database, NOW)
    ask(READING, [NOW])
    assert homes(ask, "readings") == [f"{this_month}_"]
    assert partitions.is_partition(f"{this_month}_")


def test_a_process_can_start_while_another_drops_a_partition(empty_database):
    schema.migrate(empty_database)
    with ThreadPoolExecutor(1) as pool, psycopg.connect(empty_database.conninfo) as pruner:
        pruner.execute("DROP TABLE served_forecasts_early")
        starting = pool.submit(schema.migrate, empty_database)
        until_a_lock_is_awaited(empty_database.conninfo)
    starting.result()
