"""Databases as operators have them: behind PgBouncer, without an encoding, and with an older release still running."""

import io
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import psycopg
import pytest

from app.embedded_postgres.binaries import binaries
from app.errors import Unavailable
from app.settings import Settings
from app.store.db import backups, older_releases, schema, sessions
from app.store.db.database import UNREACHABLE, Database
from app.store.db.faults import SchemaMismatch
from tests.manual.pages import ROOT
from tests.processes.harness import Deployment, connect, family, free_port, kill_all, wait_for
from tests.processes.operations.clinic import a_low_is_delivered, new_patient, serving, upload
from tests.processes.operations.servers import ask, pgbouncer, plain_server
from tests.processes.proxy import Proxy
from tests.release.record import FIXTURES
from tests.support import days, ok, problem, readings_of

pytestmark = pytest.mark.operations

POOLED = Settings(database_pooler="transaction")
RELEASE_COMMITS = {"0.1.0": "dae63bc", "0.2.0": "41e2da7"}
# An old release's own command, but that it compiles nothing ahead.
OLD_GLYCAST = """
from app.cli.main import main
from app.services import warmup
warmup.warm = lambda *_: None
main()"""
LEFT_IN_SESSION = """
    SELECT name FROM pg_settings WHERE source = 'session' AND name NOT IN (
        'application_name', 'client_encoding', 'DateStyle', 'standard_conforming_strings', 'TimeZone',  -- PgBouncer's
        'transaction_isolation')  -- each transaction's
    UNION ALL SELECT name FROM pg_prepared_statements
    UNION ALL SELECT pg_listening_channels()
    UNION ALL SELECT locktype FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()"""


@pytest.fixture(scope="module")
def server():
    with plain_server() as server:
        yield server


@pytest.fixture(scope="module")
def pooled(server):
    with pgbouncer(server, "transaction") as url_of:
        yield url_of


def migrate(url, settings=None, **options):
    with closing(Database(url, settings)) as database:
        schema.migrate(database, **options)


def left_in_sessions(server, pooled, name):
    """What the pooler's other clients find, in every one of its sessions."""
    left, unseen = (
        set(),
        {
            pid
            for (pid,) in server.administer(
                f"SELECT pid FROM pg_stat_activity WHERE datname = '{name}' AND usename = 'owner'"
            )
        },
    )
    assert unseen

    def has_seen_all():
        with psycopg.connect(pooled(name)) as client:
            unseen.discard(client.execute("SELECT pg_backend_pid()").fetchone()[0])
            left.update(client.execute(LEFT_IN_SESSION))
        return not unseen

    wait_for(has_seen_all, 60)
    return left


def test_a_database_without_an_encoding_is_named(server, tmp_path):
    ran = Deployment(tmp_path, database_url=server.url(server.new_database(options=""))).run("migrate", check=False)
    assert (ran.returncode, ran.stderr.count("\n")) == (1, 1)
    assert "encoding is SQL_ASCII, and Glycast needs UTF8" in ran.stderr


def test_another_encoding_opens_with_a_warning(server, caplog):
    migrate(server.url(server.new_database(options="ENCODING 'LATIN1' TEMPLATE template0")))
    assert "encoding is LATIN1" in caplog.text


def test_a_pooler_in_transaction_mode_is_named_and_one_in_session_mode_works(server, pooled, tmp_path):
    name = server.new_database()
    ran = Deployment(tmp_path, database_url=pooled(name)).run("migrate", check=False)
    assert (ran.returncode, ran.stderr.count("\n")) == (1, 1)
    assert "GLYCAST_DATABASE_POOLER=transaction" in ran.stderr
    assert left_in_sessions(server, pooled, name) == set()
    with pgbouncer(server, "session") as url_of:
        migrate(url_of(name))


def test_the_service_works_behind_the_pooler_and_leaves_nothing_in_its_sessions(server, pooled, tmp_path, monkeypatch):
    name = server.new_database()
    server.administer(f"ALTER DATABASE {name} SET default_transaction_isolation = 'serializable'")
    server.administer(f"ALTER DATABASE {name} SET timezone = 'Asia/Tokyo'")
    with serving(tmp_path, database_url=pooled(name), database_pooler="transaction") as site:
        client, now_s = site.client, time.time()

        def use(_):
            patient = new_patient(client)
            path = f"/v1/patients/{patient}"
            ok(client.post(f"{path}/readings", json={"readings": readings_of(days(0.25, now_s - 300))}))
            assert ok(upload(client, patient, 122, now_s))["stored"] == 1
            newest = ok(client.get(f"{path}/forecast"))["last_reading"]
            assert (newest["glucose"], newest["time"][-1]) == (122, "Z")
            assert ok(client.get(path))["created_at"].endswith("Z")
            assert client.get(f"{path}/export").is_success

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(use, range(8)))
        assert a_low_is_delivered(site)
        wait_for(lambda: ok(client.get("/v1/jobs", params={"status": "succeeded"}))["items"], 120)
        assert left_in_sessions(server, pooled, name) == set()
        errors = [line for line in site.api.log.read_text().splitlines() if '"level":"error"' in line]
        # On a busy machine, a check of readiness can wait too long for its connection.
        assert [line for line in errors if "not ready. The database is out of reach" not in line] == []

        patient = new_patient(client)
        for setting, faulty, sound, code in (
            ("synchronous_standby_names", "absent", "", "standby_unavailable"),
            ("default_transaction_read_only", "on", "off", "database_read_only"),
        ):
            server.configure(setting, faulty)
            try:
                problem(upload(client, patient), 503, code)
                problem(client.get("/readyz"), 503, code)
                ok(client.get(f"/v1/patients/{patient}"))
            finally:
                server.configure(setting, sound)
            wait_for(lambda: client.get("/readyz").is_success, 60)

        monkeypatch.setattr(sessions, "SCHEMA_REVISION", "9999")  # as the next release
        with monkeypatch.context() as patch:
            patch.setattr(older_releases, "_POLL_CYCLE_S", 60)  # it ends at the first transaction that it sees
            with pytest.raises(Unavailable, match="An older release"):
                migrate(pooled(name), POOLED)
        kill_all(family(site.api.pid))
    wait_for(lambda: not server.administer("SELECT FROM pg_stat_activity WHERE application_name ^@ 'glycast '"), 60)
    migrate(pooled(name), POOLED)


def test_behind_the_pooler_a_restore_works_and_a_backup_goes_around_it(server, pooled, tmp_path):
    name = server.new_database()
    with closing(Database(pooled(name), POOLED)) as database:
        backups.restore(database, FIXTURES / "0.1.0/backup.dump", binaries())
        schema.migrate(database, force=True)
        with pytest.raises(Unavailable, match="at Postgres itself"):
            backups.dump(database, tmp_path / "backup", binaries())
        assert left_in_sessions(server, pooled, name) == set()

        database.guard_schema()
        ask(server.url(name), "UPDATE alembic_version SET version_num = '9999'")
        with pytest.raises(SchemaMismatch), database.transaction():
            pass
    with closing(Database(server.url(name), POOLED)) as database:
        backups.dump(database, tmp_path / "backup", binaries())


def test_behind_the_pooler_the_watchdog_ends_only_its_own_transaction(server, pooled):
    url = pooled(server.new_database())
    port = urlsplit(url).port
    take_lock = "SELECT pg_try_advisory_xact_lock(1)"

    def lose_a_transaction():
        with database.transaction() as connection:
            connection.exec_driver_sql(take_lock)
            proxy.lose_connections()

    with (
        closing(Proxy(port)) as proxy,
        closing(Database(url.replace(str(port), str(proxy.port)), POOLED)) as database,
        psycopg.connect(url) as neighbour,
    ):
        with database.transaction() as connection:
            first_session = connection.exec_driver_sql("SELECT pg_backend_pid()").scalar()
        while neighbour.execute("SELECT pg_backend_pid()", prepare=False).fetchone() != (first_session,):
            neighbour.rollback()
        with pytest.raises(UNREACHABLE):
            lose_a_transaction()
        wait_for(lambda: ask(url, take_lock) == [(True,)], 60)
        assert neighbour.execute("SELECT pg_backend_pid()", prepare=False).fetchone() == (first_session,)


def test_a_migration_waits_for_a_standby_longer_than_other_work_does(server):
    url, impatient = server.url(server.new_database()), Settings(database_standby_wait_s=3)
    waiting = "SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND now() - query_start > interval '8 s'"

    def create_table():
        with database.transaction() as connection:
            connection.exec_driver_sql("CREATE TABLE unconfirmed ()")

    with ThreadPoolExecutor(1) as pool, closing(Database(url, impatient)) as database:
        server.configure("synchronous_standby_names", "absent")
        try:
            migration = pool.submit(migrate, url, impatient)
            wait_for(lambda: server.administer(waiting) or migration.done(), 120)
            assert not migration.done()
            with pytest.raises(UNREACHABLE, match="synchronous standby"):
                create_table()
        finally:
            server.configure("synchronous_standby_names", "")
        migration.result()


@contextmanager
def old_process(folder, url, *arguments):
    environment = Deployment(folder, database_url=url).environment | {"PYTHONPATH": str(folder)}
    log = folder / "log"
    with log.open("wb") as file:
        process = subprocess.Popen(
            [sys.executable, "-c", OLD_GLYCAST, *arguments], cwd=folder, env=environment, stdout=file, stderr=file
        )
    process.log = log
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@pytest.mark.parametrize("release", RELEASE_COMMITS)
def test_migrate_refuses_while_a_released_api_or_worker_runs(server, release, tmp_path):
    command = ["git", "archive", RELEASE_COMMITS[release], "app", "migrations", "models_store"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if archive.returncode != 0:
        pytest.skip(f"needs release {release} in git's history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path, filter="data")
    name = server.new_database()
    url, port = server.url(name), free_port()
    with closing(Database(url)) as database:
        backups.restore(database, FIXTURES / release / "backup.dump", binaries())
    of_database = f"SELECT query FROM pg_stat_activity WHERE datname = '{name}' AND usename = 'owner'"

    def is_refused():
        with pytest.raises(Unavailable, match=r"An older release .* from 127\.0\.0\.1"):
            migrate(url)

    with old_process(tmp_path, url, "serve", "--no-worker", "--port", str(port)) as api:
        api.url = f"http://127.0.0.1:{port}"
        client = connect(api, "gk_unknown")
        wait_for(lambda: sum(query.startswith(("SET", "SELECT v")) for (query,) in server.administer(of_database)) > 1)
        is_refused()
        for _ in range(4):
            assert client.get("/v1/patients").status_code == 401
        is_refused()
    wait_for(lambda: not server.administer(of_database), 60)

    with old_process(tmp_path, url, "worker"):
        wait_for(lambda: server.administer(f"{of_database} AND query ^@ 'LISTEN'"), 120)
        is_refused()
    wait_for(lambda: not server.administer(of_database), 60)

    with psycopg.connect(url, autocommit=True) as bystander:
        bystander.execute("SELECT version_num FROM alembic_version")
        migrate(url)
    assert ask(url, "SELECT version_num FROM alembic_version") == [(sessions.SCHEMA_REVISION,)]
