"""Debian's Postgres with a synchronous standby, and PgBouncer. Glycast's user is no superuser on them."""

import os
import secrets
import shutil
import signal
from contextlib import contextmanager

import psycopg
import pytest

from tests.processes.harness import family, free_port, kill_all, wait_for
from tests.processes.system_postgres import programs, server_folder


def ask(url, statement, values=None):
    with psycopg.connect(url, autocommit=True, client_encoding="UTF8") as connection:
        cursor = connection.execute(statement, values)
        return None if cursor.description is None else cursor.fetchall()


class Server:
    def __init__(self, home):
        self.home, self.port, self.process = home, free_port(), None
        self.data = home.path / f"data-{self.port}"

    def url(self, database="glycast", user="owner"):
        return f"postgresql://{user}@127.0.0.1:{self.port}/{database}"

    def administer(self, statement):
        return ask(self.url("postgres", "admin"), statement)

    def configure(self, name, value):
        self.administer(f"ALTER SYSTEM SET {name} = '{value}'")
        self.administer("SELECT pg_reload_conf()")
        wait_for(lambda: self.administer(f"SHOW {name}") == [(value,)], 60)

    def new_database(self, name=None, options="ENCODING 'UTF8' TEMPLATE template0"):
        name = name or f"test_{secrets.token_hex(4)}"
        self.administer(f"CREATE DATABASE {name} OWNER owner {options}")
        return name

    def start(self):
        listening = ("-h", "127.0.0.1", "-p", str(self.port), "-k", "")
        self.process = self.home.start(programs() / "postgres", "-D", self.data, *listening)
        wait_for(lambda: self.administer("SELECT 1"), 60)

    def shut_down(self):
        self.process.send_signal(signal.SIGINT)
        self.process.wait(60)

    def freeze(self):
        family(self.process.pid)[0].suspend()  # first, so that it starts no more
        for process in family(self.process.pid):
            process.suspend()

    def kill(self):
        if self.process and self.process.poll() is None:
            family(self.process.pid)[0].suspend()
            kill_all(family(self.process.pid))
            self.process.wait()


@contextmanager
def plain_server():
    """As a plain `initdb` makes it in the C locale."""
    initdb = programs() / "initdb"
    with server_folder() as home:
        server = Server(home)
        home.run(initdb, "-D", server.data, "-U", "admin", "--no-sync")
        with (server.data / "postgresql.conf").open("a") as settings:
            settings.write("shared_memory_type = mmap\ndynamic_shared_memory_type = mmap\n")  # a kill leaves none
        try:
            server.start()
            server.administer("CREATE ROLE owner LOGIN")
            yield server
        finally:
            server.kill()


class Pair:
    """A primary and its synchronous standby, which swap their parts at each failover."""

    def __init__(self, primary):
        self.primary, self.standby = primary, Server(primary.home)
        hosts = f"127.0.0.1:{primary.port},127.0.0.1:{self.standby.port}"
        self.url = f"postgresql://owner@{hosts}/glycast?target_session_attrs=read-write"
        primary.new_database("glycast")

    def rebuild_standby(self):
        self.standby.kill()
        shutil.rmtree(self.standby.data, ignore_errors=True)
        source = self.primary.url("postgres", "admin")
        copy = ("-d", source, "-D", self.standby.data, "--write-recovery-conf", "--checkpoint=fast", "--no-sync")
        self.primary.home.run(programs() / "pg_basebackup", *copy)
        self.standby.start()
        self.primary.configure("synchronous_standby_names", "*")
        wait_for(lambda: self.primary.administer("SELECT sync_state FROM pg_stat_replication") == [("sync",)], 60)

    def promote(self):
        self.standby.administer("SELECT pg_promote()")
        self.primary, self.standby = self.standby, self.primary


@contextmanager
def replicated():
    with plain_server() as server:
        pair = Pair(server)
        try:
            pair.rebuild_standby()
            yield pair
        finally:
            pair.standby.kill()
            pair.primary.kill()


@contextmanager
def pgbouncer(server, mode):
    """A function from a database's name to its URL. Sessions are handed out in turn, so no client keeps one."""
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
    if program is None:
        pytest.skip("needs PgBouncer; .ci/run installs it")
    port = free_port()
    (server.home.path / "users").write_text('"owner" ""\n')
    settings = server.home.path / f"pgbouncer-{port}.ini"
    settings.write_text(
        f"[databases]\n* = host=127.0.0.1 port={server.port}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        f"auth_type = trust\nauth_file = users\npool_mode = {mode}\nserver_round_robin = 1\n"
    )

    def url_of(database):
        return f"postgresql://owner@127.0.0.1:{port}/{database}"

    with server.home.start(program, "--quiet", settings) as process:
        try:
            wait_for(lambda: ask(url_of("postgres"), "SELECT 1"), 60)
            yield url_of
        finally:
            process.kill()
