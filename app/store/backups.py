"""Backup and restore, with the pg_dump and pg_restore that come with the embedded Postgres."""

import os
import subprocess
import tempfile
from pathlib import Path
from typing import IO, Any, cast

import sqlalchemy as sa
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from app.errors import Refusal, Unavailable
from app.store.cluster import binaries
from app.store.database import Database


def dump(database: Database, file: Path) -> None:
    """The file appears whole or not at all, and only its owner can read it."""
    if file.exists():
        raise Refusal("file_exists", f"{file} exists. Choose a new name.")
    try:
        with tempfile.NamedTemporaryFile(dir=file.parent, prefix=".glycast-backup-", delete=False) as fresh:
            try:
                _run(database, "pg_dump", "--format=custom", stdout=fresh)
                os.fsync(fresh.fileno())
                Path(fresh.name).rename(file)
            finally:
                Path(fresh.name).unlink(missing_ok=True)
    except OSError as error:
        raise Unavailable("backup_failed", f"Cannot write {file}: {error.strerror}.") from error


def restore(database: Database, file: Path) -> None:
    with database.transaction() as connection:
        if sa.inspect(connection).get_table_names():
            detail = "The database is not empty. Restore into a new GLYCAST_DATA_DIR or a new database."
            raise Refusal("database_not_empty", detail)
    _run(database, "pg_restore", "--single-transaction", "--no-owner", "--no-privileges", str(file.resolve()))


def _run(database: Database, program: str, *arguments: str, stdout: IO[bytes] | None = None) -> None:
    target = cast(dict[str, Any], conninfo_to_dict(database.conninfo))
    password = {"PGPASSWORD": target.pop("password")} if "password" in target else {}  # kept out of `ps`
    command = [str(binaries() / program), f"--dbname={make_conninfo(**target)}", *arguments]
    ran = subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, env=os.environ | password, check=False)
    if ran.returncode:
        raise Unavailable("backup_failed", ran.stderr.decode(errors="replace").strip())
