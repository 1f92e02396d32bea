import secrets
from contextlib import closing
from importlib.resources import files

import psycopg
import pytest
import sqlalchemy as sa
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from psycopg.conninfo import make_conninfo

from app.errors import Unavailable
from app.store.db import schema, sessions
from app.store.db.database import Database
from app.store.db.faults import SchemaMismatch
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


@pytest.mark.parametrize(
    ("application_name", "may_write", "refusal"),
    [
        (f"glycast 0009 {'0' * 12}", True, "An older release .* from the role other_"),
        ("", True, "cannot see whether a session of the role other_"),
        ("a provider's", True, None),
        ("", False, None),
    ],
)
def test_an_older_release_may_connect_as_another_role(empty_database, caplog, application_name, may_write, refusal):
    url, suffix = empty_database.conninfo, secrets.token_hex(4)
    owner, other = f"owner_{suffix}", f"other_{suffix}"
    with psycopg.connect(url) as admin:
        admin.execute(f"CREATE ROLE {owner} LOGIN; CREATE ROLE {other} LOGIN")
        admin.execute(f"ALTER DATABASE {admin.info.dbname} OWNER TO {owner}")
    with closing(Database(make_conninfo(url, user=owner))) as database:
        with database.transaction() as connection:
            command.upgrade(schema.alembic_config(connection), "0009")
            connection.exec_driver_sql(f"GRANT {'INSERT' if may_write else 'SELECT'} ON readings TO {other}")
        with psycopg.connect(url, user=other, application_name=application_name):
            if refusal:
                with pytest.raises(Unavailable, match=refusal):
                    schema.migrate(database)
            schema.migrate(database, force=refusal is not None)
    assert (other in caplog.text) == (application_name == "a provider's")


def test_the_schema_is_read_again_after_a_mismatch(empty_database):
    schema.migrate(empty_database)
    with psycopg.connect(empty_database.conninfo, autocommit=True) as admin:
        admin.execute("UPDATE alembic_version SET version_num = '9999'")
        with pytest.raises(SchemaMismatch):
            empty_database.check_schema()
        admin.execute("UPDATE alembic_version SET version_num = %s", [sessions.SCHEMA_REVISION])
    empty_database.check_schema()
