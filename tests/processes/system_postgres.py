"""A cluster of the system's Postgres, set up as a managed server is: TLS only, passwords, and no superuser."""

import os
import pwd
import secrets
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest

from tests.processes.harness import free_port, wait_for

PASSWORD = "owner-password"
_DEBIAN_15 = Path("/usr/lib/postgresql/15/bin")
_ACCESS = "local all admin trust\nhostssl all all 127.0.0.1/32 scram-sha-256\n"


def programs():
    """TEST_POSTGRES_BIN names another version's folder."""
    if named := os.environ.get("TEST_POSTGRES_BIN"):
        return Path(named)
    if not (_DEBIAN_15 / "initdb").exists():
        pytest.skip("needs Debian's postgresql-15, or TEST_POSTGRES_BIN; .ci/run installs it")
    return _DEBIAN_15


class SystemPostgres:
    def __init__(self, folder, port, has_tls):
        self.folder, self.port, self.has_tls = folder, port, has_tls

    def administer(self, statement):
        with psycopg.connect(host=str(self.folder), port=self.port, user="admin", dbname="postgres") as connection:
            connection.autocommit = True
            return connection.execute(statement)

    def new_database(self, owner="owner"):
        """Its URL for the user `owner`, whoever owns it."""
        name = f"test_{secrets.token_hex(4)}"
        self.administer(f"CREATE DATABASE {name} OWNER {owner}")
        ssl_mode = "require" if self.has_tls else "disable"
        return f"postgresql://owner:{PASSWORD}@127.0.0.1:{self.port}/{name}?sslmode={ssl_mode}"


class ServerFolder:
    """Under root, its programs run as `nobody`."""

    def __init__(self, path):
        self.path = path
        self._options = {"cwd": path, "env": {"LC_ALL": "C", "PATH": os.defpath}}
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(path, nobody.pw_uid, nobody.pw_gid)
            self._options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

    def run(self, *command, check=True):
        return subprocess.run(command, capture_output=True, check=check, **self._options)

    def start(self, *command):
        return subprocess.Popen(command, **self._options)


@contextmanager
def server_folder():
    """Not under pytest's folder, which only its owner can enter."""
    with tempfile.TemporaryDirectory(prefix="glycast-test-", dir="/tmp") as name:
        yield ServerFolder(Path(name))


@contextmanager
def system_postgres():
    folder_of_programs = programs()
    with server_folder() as home:
        folder, run = home.path, home.run
        run(folder_of_programs / "initdb", "-D", "data", "-U", "admin", "-E", "UTF8", "--no-locale", "--no-sync")
        key_pair = ("-newkey", "rsa:2048", "-nodes", "-keyout", "data/server.key", "-out", "data/server.crt")
        run("openssl", "req", "-x509", "-subj", "/CN=localhost", *key_pair)
        postgres = (folder_of_programs / "postgres", "-D", "data")
        has_tls = run(*postgres, "-C", "ssl", "--ssl=on", check=False).returncode == 0  # not every build has
        (folder / "data/pg_hba.conf").write_text(_ACCESS if has_tls else _ACCESS.replace("hostssl", "host"))

        cluster = SystemPostgres(folder, free_port(), has_tls)
        listening = ("-h", "127.0.0.1", "-p", str(cluster.port), "-k", folder, f"--ssl={has_tls}")
        with home.start(*postgres, *listening) as server:
            try:
                wait_for(lambda: cluster.administer(f"CREATE ROLE owner LOGIN PASSWORD '{PASSWORD}'"), 60)
                yield cluster
            finally:
                server.send_signal(signal.SIGQUIT)
