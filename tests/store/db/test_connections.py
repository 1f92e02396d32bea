import asyncio
import secrets
from contextlib import ExitStack, closing
from types import SimpleNamespace

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from app.settings import Settings
from app.store.db import database as database_module
from app.store.db import idle, schema, sessions
from app.store.db.database import UNREACHABLE, Database
from app.store.db.faults import WorkRefused
from app.store.db.hosts import Hosts
from app.store.db.watchdog import WatchedConnection
from tests.processes.harness import wait_for


@pytest.mark.parametrize("kept", [1, 3])
def test_the_set_number_of_connections_outlasts_a_burst(empty_database, monkeypatch, kept):
    def burst():
        with ExitStack() as stack:
            for _ in range(5):
                assert stack.enter_context(database.transaction()).exec_driver_sql("SELECT 1").scalar() == 1

    def count():
        query = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND application_name ^@ 'glycast '"
        return onlooker.execute(query).rowcount

    with (
        closing(Database(empty_database.conninfo, Settings(database_idle_connections=kept))) as database,
        psycopg.connect(empty_database.conninfo, autocommit=True) as onlooker,
    ):
        monkeypatch.setattr(idle, "_MAX_IDLE_S", 3600)
        burst()
        database.close_spare()
        assert count() == 5
        monkeypatch.setattr(idle, "_MAX_IDLE_S", 0)
        database.close_spare()
        wait_for(lambda: count() == kept, 30)
        burst()


@pytest.mark.parametrize(
    ("given", "reached", "ports"),
    [("host=a,b,c port=1,2,3", 2, "2,3,1"), ("host=a,b,c port=7", 7, "7"), ("host=a,b,c port=1,,", 5432, ",,1")],
)
def test_the_host_that_last_answered_is_tried_first(given, reached, ports):
    hosts = Hosts(given)
    assert hosts.follow(SimpleNamespace(host="b", port=reached))
    assert not hosts.follow(SimpleNamespace(host="b", port=reached))
    options = conninfo_to_dict(hosts.in_order())
    assert (options["host"], options["port"], options["target_session_attrs"]) == ("b,c,a", ports, "read-write")
    assert conninfo_to_dict(hosts.current_alone())["host"] == "b"


def test_hosts_that_share_the_load_are_no_failover():
    assert not Hosts("host=a,b load_balance_hosts=random").follow(SimpleNamespace(host="b"))


@pytest.mark.parametrize("refusal", ["disk_full", "too many connections"])
def test_the_check_of_writes_fails_for_a_while_after_other_work_was_refused(empty_database, monkeypatch, refusal):
    role = f"role_{secrets.token_hex(4)}"
    schema.migrate(empty_database)

    def as_admin(statement):
        with empty_database.transaction() as connection:
            connection.exec_driver_sql(statement)

    def work():
        with database.transaction() as connection:
            connection.exec_driver_sql("DO $$ BEGIN RAISE disk_full; END $$")

    async def check():
        await database.open_pool()
        try:
            await database.check_writable()
            if refusal == "too many connections":
                as_admin(f"ALTER ROLE {role} CONNECTION LIMIT 0")
            with pytest.raises(UNREACHABLE, match=refusal):
                work()
            monkeypatch.setattr(database_module, "_UNREADY_AFTER_REFUSAL_S", 3600)
            with pytest.raises(WorkRefused):
                await database.check_writable()
            monkeypatch.setattr(database_module, "_UNREADY_AFTER_REFUSAL_S", 0)
            await database.check_writable()
        finally:
            await database.close_pool()

    as_admin(f"CREATE ROLE {role} LOGIN; GRANT ALL ON alembic_version TO {role}")
    with closing(Database(make_conninfo(empty_database.conninfo, user=role))) as database:
        asyncio.run(check())


def test_a_session_has_its_name_although_a_proxy_replaced_it(empty_database, monkeypatch):
    connect = WatchedConnection.connect

    def through_proxy(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("SET application_name = 'proxy'")
        return connection

    monkeypatch.setattr(WatchedConnection, "connect", through_proxy)
    url = make_conninfo(empty_database.conninfo, application_name="it's 100%")
    with closing(Database(url)) as database, database.connect() as connection:
        ((name,),) = connection.execute("SHOW application_name")
        assert name == sessions.name_for(connection.session_id, "it's 100%")


def test_a_transaction_keeps_its_name_when_the_session_is_reset(empty_database):
    with (
        closing(Database(empty_database.conninfo, Settings(database_pooler="transaction"))) as database,
        database.transaction() as connection,
    ):
        name = connection.exec_driver_sql("SHOW application_name").scalar()
        connection.exec_driver_sql("SET row_security = off")
        database.reset_session(connection)
        settings = "SELECT current_setting('application_name'), current_setting('row_security')"
        assert connection.exec_driver_sql(settings).one() == (name, "on")
