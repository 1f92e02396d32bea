"""What keeps the database from doing its job for now. Each is an `OperationalError`, so callers try again later."""

import psycopg

from app.errors import Unavailable
from app.store.db import poolers

_INSUFFICIENT_RESOURCES = "53"  # a class of SQLSTATE


class DatabaseFault(psycopg.OperationalError):
    """One that Glycast has recognised, and that another connection would meet too."""

    def __init__(self) -> None:
        super().__init__(self.problem().detail)

    @classmethod
    def problem(cls) -> Unavailable:
        return Unavailable("database_unavailable", "The database is out of reach. Send the request again shortly.")


class ServerReadOnly(DatabaseFault):
    @classmethod
    def problem(cls) -> Unavailable:
        return Unavailable("database_read_only", "The database takes no writes. Send the request again shortly.")


class StandbyLost(DatabaseFault):
    @classmethod
    def problem(cls) -> Unavailable:
        detail = "The database's synchronous standby confirms no writes. Send the request again shortly."
        return Unavailable("standby_unavailable", detail)


class SchemaMismatch(DatabaseFault):
    @classmethod
    def problem(cls) -> Unavailable:
        detail = "The database has the schema of another release of Glycast, so this process must be replaced."
        return Unavailable("schema_mismatch", detail)


class SessionShared(DatabaseFault):
    @classmethod
    def problem(cls) -> Unavailable:
        return Unavailable("database_unavailable", poolers.UNDECLARED)


class WorkRefused(DatabaseFault):
    @classmethod
    def problem(cls) -> Unavailable:
        detail = "The database has just refused a connection, or run out of disk or memory. Its log says which."
        return Unavailable("database_unavailable", detail)


class PartitionMissing(DatabaseFault):
    def __init__(self, table_name: str) -> None:
        super().__init__()
        self.table_name = table_name

    @classmethod
    def problem(cls) -> Unavailable:
        detail = "The database lacks a partition, and is too busy to add it. Send the request again shortly."
        return Unavailable("database_unavailable", detail)


class ServerUnresponsive(psycopg.OperationalError):
    """On this connection, at least."""

    def __init__(self) -> None:
        super().__init__("the server does not answer")


CODES = tuple(fault.problem().code for fault in (DatabaseFault, ServerReadOnly, StandbyLost, SchemaMismatch))


def recognised(error: psycopg.DatabaseError) -> DatabaseFault | None:
    """The fault behind an error that Postgres files as a mistake of the statement."""
    match error:
        case psycopg.errors.ReadOnlySqlTransaction():
            return ServerReadOnly()
        case psycopg.errors.DuplicatePreparedStatement() | psycopg.errors.InvalidSqlStatementName():
            return SessionShared()
        case psycopg.errors.CheckViolation() if error.diag.table_name and not error.diag.constraint_name:
            return PartitionMissing(error.diag.table_name)
    return None


def is_shortage(error: psycopg.DatabaseError) -> bool:
    """Of the whole server. A limit that is set for each statement, such as `temp_file_limit`, is none."""
    is_statements_own = isinstance(error, psycopg.errors.ConfigurationLimitExceeded)
    return (error.sqlstate or "").startswith(_INSUFFICIENT_RESOURCES) and not is_statements_own


def cause_of(error: BaseException) -> BaseException:
    """SQLAlchemy wraps psycopg's error, and adds the statement."""
    return getattr(error, "orig", None) or error


def problem_of(error: BaseException) -> Unavailable:
    """What a client is told of one of `UNREACHABLE`."""
    cause = cause_of(error)
    return cause.problem() if isinstance(cause, DatabaseFault) else DatabaseFault.problem()
