"""Bring a database up to this release's schema."""

import logging
from datetime import UTC, datetime

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.util import CommandError

from app.errors import Unavailable
from app.settings import bundled
from app.store.db import older_releases, partitions, servers, sessions
from app.store.db.database import Connection, Database, driver

_MIGRATION_LOCK = 0x676C7963  # any number, as long as every replica uses the same
_NO_TIME_LIMITS = "SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0"  # a server may have its own

log = logging.getLogger("glycast.database")


def alembic_config(connection: Connection) -> Config:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(bundled("migrations")).replace("%", "%%"))
    return config


def migrate(database: Database, *, force: bool = False) -> None:
    """In one transaction and under a lock, so that replicas starting together migrate one at a time.

    So a migration that fails or is interrupted leaves nothing behind, and can be run again. Unless it is forced, it
    refuses to change the schema under the processes of an older release.
    """
    with database.awaiting_standby(), database.transaction() as connection:
        if warning := servers.encoding_warning(driver(connection)):
            log.warning(warning)
        connection.exec_driver_sql(_NO_TIME_LIMITS)
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
        revision = MigrationContext.configure(connection).get_current_revision()
        if revision is not None and revision < sessions.SCHEMA_REVISION:
            if not force:
                older_releases.require_none(connection)  # before the lock, which would hold them up
                older_releases.require_none_hidden(connection)
            connection.exec_driver_sql("LOCK TABLE alembic_version")  # whoever checks the schema now waits for the new
            if not force:
                older_releases.require_none(connection, watch=database.shares_sessions)
        try:
            command.upgrade(alembic_config(connection), "head")
        except CommandError as error:
            detail = f"The database is from a newer release of Glycast; upgrade this one. ({error})"
            raise Unavailable("unknown_schema", detail) from error
    partitions.add_ahead(database, datetime.now(UTC))


def is_ours(name: str | None, kind: str, _parents: object) -> bool:
    """For Alembic's comparison: procrastinate's tables follow its own migrations, and partitions the calendar."""
    if kind != "table" or name is None:
        return True
    return not (name.startswith("procrastinate_") or partitions.is_partition(name))
