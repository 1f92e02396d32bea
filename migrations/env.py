"""Alembic's entry point. `app.store.schema` passes the connection in."""

from alembic import context

from app.store.schema import is_ours
from app.store.tables import metadata

context.configure(context.config.attributes["connection"], target_metadata=metadata, include_name=is_ours)
with context.begin_transaction():
    context.run_migrations()
