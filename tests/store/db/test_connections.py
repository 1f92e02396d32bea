from contextlib import ExitStack, closing
from types import SimpleNamespace

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict

from app.settings import Settings
from app.store.db import idle
from app.store.db.database import Database
from app.store.db.hosts import Hosts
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
