"""What of docker-compose.yml can run without Docker: its own commands and environments, on a real Postgres 18."""

import os
import subprocess

import psycopg
import pytest
import yaml

from app.embedded_postgres.binaries import binaries
from tests.manual.pages import ROOT
from tests.processes.harness import Deployment, TcpPostgres

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
NEWEST_BACKUP = max((ROOT / "tests" / "release").glob("*/*/backup.dump"))
OWNERS = """
    SELECT relowner::regrole::text FROM pg_class WHERE relnamespace = 'public'::regnamespace
    UNION SELECT proowner::regrole::text FROM pg_proc WHERE pronamespace = 'public'::regnamespace
    UNION SELECT typowner::regrole::text FROM pg_type WHERE typnamespace = 'public'::regnamespace"""


@pytest.fixture
def volume(tmp_path):
    """As Postgres's image makes it: the first superuser and the database are both `glycast`."""
    postgres = TcpPostgres(tmp_path)
    assert postgres.ask("SELECT rolname FROM pg_roles WHERE oid = 10") == [("glycast",)]
    with psycopg.connect(postgres.url, autocommit=True) as connection:
        connection.execute("CREATE DATABASE glycast")
    yield postgres
    postgres.stop()


def run_role_service(postgres):
    service = SERVICES["role"]
    script, mounted_at, _ = service["volumes"][0].split(":")
    program, *arguments = (str(ROOT / script) if each == mounted_at else each for each in service["entrypoint"])
    here = {"PGHOST": "127.0.0.1", "PGPORT": str(postgres.port), "PGPASSWORD": "it's a :secret"}
    subprocess.run([binaries() / program, *arguments], env=os.environ | service["environment"] | here, check=True)


@pytest.mark.parametrize("is_of_a_release", [False, True])
def test_glycast_connects_as_an_ordinary_role_that_owns_its_data(volume, tmp_path, is_of_a_release):
    url = SERVICES["api"]["environment"]["GLYCAST_DATABASE_URL"].replace("@postgres/", f"@127.0.0.1:{volume.port}/")
    if is_of_a_release:
        subprocess.run(
            [binaries() / "pg_restore", "--no-owner", "--no-acl", "--dbname", url, NEWEST_BACKUP], check=True
        )
    for _ in range(2):
        run_role_service(volume)
    Deployment(tmp_path, database_url=url).run(*SERVICES["migrate"]["command"])

    with psycopg.connect(url) as connection:
        privileges = "SELECT rolsuper, rolcreaterole, rolcreatedb FROM pg_roles WHERE rolname = current_user"
        assert connection.execute(privileges).fetchall() == [(False, False, False)]
        assert connection.execute(OWNERS).fetchall() == [("glycast",)]
        assert connection.execute("SELECT EXISTS (SELECT FROM readings)").fetchone() == (is_of_a_release,)
    with psycopg.connect(url, user="postgres") as connection:
        logins = "SELECT rolname, rolpassword IS NOT NULL FROM pg_authid WHERE rolname !~ '^pg_' ORDER BY 1"
        assert connection.execute(logins).fetchall() == [("glycast", True), ("postgres", False)]
