from importlib.resources import files

import psycopg
import pytest
import sqlalchemy as sa
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from app.errors import Unavailable
from app.store.db import schema, sessions
from app.store.db.tables import metadata


def test_migrations_give_the_declared_tables(empty_database):
    schema.migrate(empty_database)
    schema.migrate(empty_database)
    with empty_database.transaction() as connection:
        options = {"include_name": schema.is_ours, "compare_server_default": True}
        assert compare_metadata(MigrationContext.configure(connection, opts=options), metadata) == []


def test_migrations_include_every_step_of_the_installed_queue(context):
    with context.database.transaction() as connection:
        revisions = ScriptDirectory.from_config(schema.alembic_config(connection)).walk_revisions()
    applied = max(getattr(revision.module, "LAST_QUEUE_STEP", "") for revision in revisions)
    assert applied == max(
        step.name for step in files("procrastinate.sql.migrations").iterdir() if step.name.endswith(".sql")
    )


def test_a_newer_database_is_left_alone(empty_database):
    schema.migrate(empty_database)
    with empty_database.transaction() as connection:
        connection.execute(sa.text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(Unavailable, match="newer release"):
        schema.migrate(empty_database)


def test_sessions_are_named_for_the_newest_migration(context):
    with context.database.transaction() as connection:
        head = ScriptDirectory.from_config(schema.alembic_config(connection)).get_current_head()
        assert connection.scalar(sa.text("SHOW application_name")).startswith(f"glycast {head} ")


def test_an_older_release_bars_a_migration_unless_it_is_forced(empty_database):
    with empty_database.transaction() as connection:
        command.upgrade(schema.alembic_config(connection), "0014")
    with psycopg.connect(empty_database.conninfo, application_name=f"glycast 0014 {sessions.new_id()} its own"):
        with pytest.raises(Unavailable, match="An older release of Glycast is connected"):
            schema.migrate(empty_database)
        schema.migrate(empty_database, force=True)
        schema.migrate(empty_database)  # there is nothing left to bar
