"""Have SQLAlchemy's pool shrink after a burst, and hand out only connections that still work."""

import threading
import time

import psycopg
import sqlalchemy as sa

from app.store.db.watchdog import WatchedConnection

_MAX_IDLE_S = 5


class IdleConnections:
    """The pool must hand out its newest connection first, so that those it can spare stay unused."""

    def __init__(self, engine: sa.Engine, kept: int) -> None:
        self._dialect = engine.dialect
        self._kept = kept
        self._idle_since_s: dict[WatchedConnection, float] = {}  # oldest first
        self._lock = threading.Lock()
        sa.event.listen(engine, "checkout", self._check_out)
        sa.event.listen(engine, "checkin", self._check_in)
        sa.event.listen(engine, "close", self._forget)

    def close_spare(self) -> None:
        """The pool replaces a closed connection when it needs it again."""
        with self._lock:
            for connection, since_s in list(self._idle_since_s.items())[: -self._kept]:
                if time.monotonic() - since_s > _MAX_IDLE_S:
                    del self._idle_since_s[connection]
                    connection.close()

    def _check_out(self, connection: WatchedConnection, *_: object) -> None:
        """In place of `pool_pre_ping`, which might use a connection while it is being closed."""
        with self._lock:
            was_idle = self._idle_since_s.pop(connection, None) is not None
        if connection.closed or (was_idle and connection.is_retired):
            raise sa.exc.DisconnectionError
        if was_idle:
            try:
                self._dialect.do_ping(connection)  # type: ignore[arg-type]
            except psycopg.OperationalError as error:
                raise sa.exc.DisconnectionError from error

    def _check_in(self, connection: WatchedConnection | None, *_: object) -> None:
        if connection is not None:
            with self._lock:
                self._idle_since_s[connection] = time.monotonic()

    def _forget(self, connection: WatchedConnection, *_: object) -> None:
        with self._lock:
            self._idle_since_s.pop(connection, None)
