"""Backup and restore. `bundled` is the folder of the pg_dump and pg_restore that come with Glycast and have no TLS."""

import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import psycopg
import sqlalchemy as sa
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from app.errors import Refusal, Unavailable
from app.store.db import client_programs, poolers, servers
from app.store.db.database import Database, driver

_MODES_THAT_NEED_TLS = (b"require", b"verify-ca", b"verify-full")
_NOT_THROUGH_POOLER = (
    "pg_dump would leave its settings to the pooler's other clients. For a backup, point GLYCAST_DATABASE_URL at "
    "Postgres itself."
)

# The lines of pg_restore's script.
_COPY_START = re.compile(rb"COPY \S.* FROM stdin;\n")
_COPY_END = b"\\.\n"
_PSQL_COMMANDS = (b"\\restrict ", b"\\unrestrict ")
_NO_TRANSACTION_TIMEOUT = b"SET transaction_timeout = 0;\n"
_MIN_MAJOR_WITH_TRANSACTION_TIMEOUT = 17
_COPY_PART_BYTES = 1 << 17


def dump(database: Database, file: Path, bundled: Path) -> None:
    """The file appears whole or not at all, and only its owner can read it."""
    if file.exists():
        raise Refusal("file_exists", f"{file} exists. Choose a new name.")
    with database.connect() as connection:
        if database.shares_sessions and poolers.is_behind_pooler(connection):
            raise Unavailable("backup_failed", _NOT_THROUGH_POOLER)
        program = _fitting_pg_dump(connection, bundled / "pg_dump")
    try:
        with tempfile.NamedTemporaryFile(dir=file.parent, prefix=".glycast-backup-", delete=False) as unfinished:
            try:
                _run_pg_dump(program, database.conninfo, unfinished)
                os.fsync(unfinished.fileno())
                Path(unfinished.name).rename(file)
            finally:
                Path(unfinished.name).unlink(missing_ok=True)
    except OSError as error:
        raise Unavailable("backup_failed", f"Cannot write {file}: {error.strerror}.") from error


def _fitting_pg_dump(connection: psycopg.Connection[Any], bundled_program: Path) -> Path:
    """pg_dump reads no server that is newer than itself."""
    major = servers.major_version(connection)
    bundled_is_new_enough = client_programs.major_version(bundled_program) >= major
    if bundled_is_new_enough and not connection.pgconn.ssl_in_use:
        return bundled_program
    if system_program := client_programs.find("pg_dump", major):
        return system_program
    ssl_mode = next(option.val for option in connection.pgconn.info if option.keyword == b"sslmode")
    if bundled_is_new_enough and ssl_mode not in _MODES_THAT_NEED_TLS:
        return bundled_program
    lack = "has no TLS" if bundled_is_new_enough else "is older than this server"
    detail = f"The pg_dump that comes with Glycast {lack}. {client_programs.how_to_install(major)}"
    raise Unavailable("backup_failed", detail)


def _run_pg_dump(program: Path, conninfo: str, output: IO[bytes]) -> None:
    """Passwords stay off the command line, where `ps` would show them."""
    target: dict[str, Any] = conninfo_to_dict(conninfo)
    environment = dict(os.environ)
    if "password" in target:
        environment["PGPASSWORD"] = target.pop("password")
    with tempfile.NamedTemporaryFile("w") as service_file:
        if "sslpassword" in target:  # libpq has no environment variable for it
            print("[glycast]", f"sslpassword={target.pop('sslpassword')}", sep="\n", file=service_file, flush=True)
            environment |= {"PGSERVICEFILE": service_file.name, "PGSERVICE": "glycast"}
        command = [str(program), f"--dbname={make_conninfo(**target)}", "--format=custom"]
        finished = subprocess.run(command, stdout=output, stderr=subprocess.PIPE, env=environment, check=False)
    if finished.returncode != 0:
        raise Unavailable("backup_failed", finished.stderr.decode(errors="replace").strip())


def restore(database: Database, file: Path, bundled: Path) -> None:
    """In one transaction. pg_restore only turns the file into a script, which Glycast's own connection runs.

    That connection has TLS, and can leave out what an older server does not know.
    """
    with database.transaction() as transaction:
        if sa.inspect(transaction).get_table_names():
            detail = "The database is not empty. Restore into a new GLYCAST_DATA_DIR or a new database."
            raise Refusal("database_not_empty", detail)
        connection = driver(transaction)
        # The system's may have written the file, if its server is newer than the bundled programs.
        newer_major = client_programs.major_version(bundled / "pg_restore") + 1
        program = client_programs.find("pg_restore", newer_major) or bundled / "pg_restore"
        with _script_of(file, program) as script:
            _run_script(connection, script)
        database.reset_session(transaction)  # the script's settings, which a pooler would pass on to its other clients
    database.engine.dispose()  # that session has lost Glycast's own too


@contextmanager
def _script_of(file: Path, pg_restore: Path) -> Iterator[IO[bytes]]:
    """Raises at the end of the block if the file is damaged, since the script is then cut short."""
    command = [str(pg_restore), "--file=-", "--no-owner", "--no-privileges", "--no-tablespaces", str(file.resolve())]
    with tempfile.TemporaryFile() as complaints:
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=complaints) as process:
            assert process.stdout is not None
            yield process.stdout
        if process.returncode != 0:
            complaints.seek(0)
            raise Unavailable("backup_failed", complaints.read().decode(errors="replace").strip())


def _run_script(connection: psycopg.Connection[Any], script: IO[bytes]) -> None:
    left_out: tuple[bytes, ...] = _PSQL_COMMANDS
    if servers.major_version(connection) < _MIN_MAJOR_WITH_TRANSACTION_TIMEOUT:
        left_out += (_NO_TRANSACTION_TIMEOUT,)
    statements = bytearray()
    for line in script:
        if _COPY_START.fullmatch(line):
            connection.execute(bytes(statements), prepare=False)
            statements.clear()
            with connection.cursor().copy(line) as copy:
                for part in _copied_rows(script):
                    copy.write(part)
        elif not line.startswith(left_out):
            statements += line
    connection.execute(bytes(statements), prepare=False)


def _copied_rows(script: IO[bytes]) -> Iterator[bytes]:
    """The rows of one table, many at a time. A row that a damaged file cuts short is left out."""
    part = bytearray()
    for line in script:
        if line == _COPY_END or not line.endswith(b"\n"):
            break
        part += line
        if len(part) >= _COPY_PART_BYTES:
            yield bytes(part)
            part.clear()
    yield bytes(part)
