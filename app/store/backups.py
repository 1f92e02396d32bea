"""Backup and restore. `programs` is the folder that holds pg_dump and pg_restore."""

import os
import subprocess
import tempfile
from pathlib import Path
from typing import IO, Any

import sqlalchemy as sa
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from app.errors import Refusal, Unavailable
from app.store.database import Database


def dump(database: Database, file: Path, programs: Path) -> None:
    """The file appears whole or not at all, and only its owner can read it."""
    if file.exists():
        raise Refusal("file_exists", f"{file} exists. Choose a new name.")
    try:
        with tempfile.NamedTemporaryFile(dir=file.parent, prefix=".glycast-backup-", delete=False) as unfinished:
            try:
                _run(database, programs / "pg_dump", "--format=custom", stdout=unfinished)
                os.fsync(unfinished.fileno())
                Path(unfinished.name).rename(file)
            finally:
                Path(unfinished.name).unlink(missing_ok=True)
    except OSError as error:
        raise Unavailable("backup_failed", f"Cannot write {file}: {error.strerror}.") from error


def restore(database: Database, file: Path, programs: Path) -> None:
    with database.transaction() as connection:
        if sa.inspect(connection).get_table_names():
            detail = "The database is not empty. Restore into a new GLYCAST_DATA_DIR or a new database."
            raise Refusal("database_not_empty", detail)
    options = ("--single-transaction", "--no-owner", "--no-privileges")
    _run(database, programs / "pg_restore", *options, str(file.resolve()))


def _run(database: Database, program: Path, *arguments: str, stdout: IO[bytes] | None = None) -> None:
    target: dict[str, Any] = conninfo_to_dict(database.conninfo)
    environment = dict(os.environ)
    if "password" in target:
        environment["PGPASSWORD"] = target.pop("password")  # on the command line, `ps` would show it
    command = [str(program), f"--dbname={make_conninfo(**target)}", *arguments]
    finished = subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, env=environment, check=False)
    if finished.returncode != 0:
        raise Unavailable("backup_failed", finished.stderr.decode(errors="replace").strip())
