"""Which Postgres servers will do, and their errors in an operator's words."""

from typing import Any

import psycopg
import sqlalchemy as sa

from app.errors import Unavailable
from app.store.db import faults

MIN_MAJOR_VERSION = 15
ERRORS = (psycopg.Error, sa.exc.DBAPIError)

_VERSION_NUMBERS_IN_A_MAJOR = 10_000
_OUTAGE_STATES = ("08", "57P")  # a broken connection; a server that is stopping or starting
_REFUSED_LOGIN = "FATAL:"  # libpq gives no SQLSTATE for a connection that fails, only the server's words
_STARTING_OR_STOPPING = "the database system is"
_NO_ENCODING = "SQL_ASCII"  # what `initdb` chooses in the C locale; psycopg then returns text as bytes
_HOW_TO_GET_UTF8 = "Make one with: CREATE DATABASE glycast OWNER glycast ENCODING 'UTF8' TEMPLATE template0."


def major_version(connection: psycopg.Connection[Any]) -> int:
    return connection.info.server_version // _VERSION_NUMBERS_IN_A_MAJOR


def require_supported(connection: psycopg.Connection[Any]) -> None:
    major = major_version(connection)
    if major < MIN_MAJOR_VERSION:
        detail = f"This server is Postgres {major}, and Glycast needs {MIN_MAJOR_VERSION} or newer."
        raise Unavailable("database_too_old", detail)
    if connection.info.parameter_status("client_encoding") == _NO_ENCODING:
        detail = f"The database's encoding is {_NO_ENCODING}, and Glycast needs UTF8. {_HOW_TO_GET_UTF8}"
        raise Unavailable("database_refused", detail)


def encoding_warning(connection: psycopg.Connection[Any]) -> str | None:
    """Other encodings work for the text that they can hold, so a database that has one still opens."""
    encoding = connection.info.parameter_status("server_encoding")
    if encoding == "UTF8":
        return None
    return f"The database's encoding is {encoding}, so some text cannot be stored. {_HOW_TO_GET_UTF8}"


def is_refused_login(error: psycopg.OperationalError) -> bool:
    """By a server that is up, as for a changed password or for one connection too many."""
    return _REFUSED_LOGIN in str(error) and _STARTING_OR_STOPPING not in str(error)


def explained(error: Exception) -> Unavailable:
    """One of `ERRORS` as one line, which calls it an outage only if it is one."""
    cause = faults.cause_of(error)
    if isinstance(cause, faults.DatabaseFault):
        return cause.problem()
    message = str(cause).partition("\n")[0]
    state = getattr(cause, "sqlstate", None)
    if isinstance(cause, psycopg.errors.InsufficientPrivilege):
        detail = f"The database user lacks a privilege: {message}. It must own the database and Glycast's tables."
        return Unavailable("database_refused", detail)
    if state is None and _REFUSED_LOGIN in message:
        reason = message.partition(_REFUSED_LOGIN)[2].strip()
        return Unavailable("database_refused", f"Postgres refused the connection: {reason}")
    is_outage = state.startswith(_OUTAGE_STATES) if state else isinstance(cause, psycopg.OperationalError)
    if is_outage:
        return Unavailable("database_unavailable", f"Cannot reach Postgres: {message}")
    return Unavailable("database_refused", f"Postgres refused a statement: {message}")
