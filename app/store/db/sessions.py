"""The name by which each of Glycast's connections shows in `pg_stat_activity`: `glycast SCHEMA ID`.

A process id would not do, since a pooler's session serves one client after another. There each transaction names the
session for as long as it lasts. A name that outlasted it would pass to the next client that has none of its own.
"""

import secrets
from typing import Any

import psycopg

from app.settings import bundled

# The newest migration. It is read at once, since an upgrade may replace the files under a running process.
SCHEMA_REVISION = max(file.name.partition("_")[0] for file in bundled("migrations").glob("versions/[0-9]*.py"))

# Of a row of `pg_stat_activity`. They are null for any other program.
ID_SQL = "substring(application_name FROM '^glycast [0-9]+ ([0-9a-f]{12})')"
REVISION_SQL = "substring(application_name FROM '^glycast ([0-9]+) [0-9a-f]{12}')"

_ID_BYTES = 6


def new_id() -> str:
    return secrets.token_hex(_ID_BYTES)


def name_for(session_id: str, given_name: str = "") -> str:
    """The operator's own `application_name` follows."""
    return f"glycast {SCHEMA_REVISION} {session_id} {given_name}".rstrip()


def name_of(connection: psycopg.BaseConnection[Any]) -> str:
    """The one that it was opened with, whether or not that reached the server."""
    return connection.info.get_parameters()["application_name"]


def id_of(connection: psycopg.BaseConnection[Any]) -> str:
    """Of a connection that was opened with such a name."""
    return name_of(connection).split()[2]
