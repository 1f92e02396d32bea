"""Recognise a connection pooler such as PgBouncer, and whether it shares a session between its clients."""

from collections.abc import Callable
from typing import Any

import psycopg

UNDECLARED = (
    "The database is behind a connection pooler in transaction mode, such as PgBouncer. "
    "Set GLYCAST_DATABASE_POOLER=transaction."
)

_ROUNDS = 5  # on a busy pooler, one round may get the same session back by chance


def is_behind_pooler(connection: psycopg.Connection[Any]) -> bool:
    """A pooler greets its client with a process id that it has made up."""
    return _process_id(connection) != connection.info.backend_pid


def is_in_transaction_mode(connect: Callable[[], psycopg.Connection[Any]]) -> bool:
    """In session mode a client keeps its session, while in transaction mode a rival can take it."""
    with connect() as client:
        if not is_behind_pooler(client):
            return False
        own = _process_id(client)
        with connect() as rival:
            for _ in range(_ROUNDS):
                with rival.transaction():
                    if _process_id(rival) == own or _process_id(client) != own:
                        return True
    return False


def _process_id(connection: psycopg.Connection[Any]) -> int:
    with connection.transaction():
        ((process_id,),) = connection.execute("SELECT pg_backend_pid()", prepare=False)
    return int(process_id)
