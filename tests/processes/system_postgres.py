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


@contextmanager
def system_postgres():
    """Not under pytest's folder, which only its owner can enter: under root the server runs as `nobody`."""
    folder_of_programs = programs()
    with tempfile.TemporaryDirectory(prefix="glycast-test-", dir="/tmp") as name:
        folder = Path(name)
        options = {"cwd": folder, "env": {"LC_ALL": "C", "PATH": os.defpath}}
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)
            options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

        def run(*command, check=True):
            return subprocess.run(command, capture_output=True, check=check, **options)

        run(folder_of_programs / "initdb", "-D", "data", "-U", "admin", "-E", "UTF8", "--no-locale", "--no-sync")
        key_pair = ("-newkey", "rsa:2048", "-nodes", "-keyout", "data/server.key", "-out", "data/server.crt")
        run("openssl", "req", "-x509", "-subj", "/CN=localhost", *key_pair)
        postgres = (folder_of_programs / "postgres", "-D", "data")
        has_tls = run(*postgres, "-C", "ssl", "--ssl=on", check=False).returncode == 0  # not every build has
        (folder / "data/pg_hba.conf").write_text(_ACCESS if has_tls else _ACCESS.replace("hostssl", "host"))

        cluster = SystemPostgres(folder, free_port(), has_tls)
        listening = ("-h", "127.0.0.1", "-p", str(cluster.port), "-k", name, f"--ssl={has_tls}")
        with subprocess.Popen([*postgres, *listening], **options) as server:
            try:
                wait_for(lambda: cluster.administer(f"CREATE ROLE owner LOGIN PASSWORD '{PASSWORD}'"), 60)
                yield cluster
            finally:
                server.send_signal(signal.SIGQUIT)
