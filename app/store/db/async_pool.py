"""A pool for the event loop whose connections are watched, and are replaced after a failover."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import cached_property
from typing import Any

import psycopg
from psycopg_pool import AsyncConnectionPool, PoolTimeout

from app.store.db.watchdog import AsyncWatchedConnection, Watchdog

_MAX_IDLE_S = 2  # one spare connection is closed in each such period
_MAX_RECONNECT_S = 2  # give up early: a later request tries afresh, with no long back-off


class PooledConnection(AsyncWatchedConnection):
    @cached_property
    def cursors(self) -> dict[str, psycopg.AsyncCursor[Any]]:
        """By query. A cursor that runs the same query again keeps the adapters of its parameters and columns."""
        return {}


class WatchedPool(AsyncConnectionPool[PooledConnection]):
    def __init__(
        self, *, watchdog: Watchdog, begin: Callable[[PooledConnection], Awaitable[None]], **options: Any
    ) -> None:
        """`begin` starts the transaction of each `connection()` block."""
        super().__init__(
            connection_class=PooledConnection, max_idle=_MAX_IDLE_S, reconnect_timeout=_MAX_RECONNECT_S, **options
        )
        self._watchdog = watchdog
        self._begin = begin
        self._retired_s = watchdog.retired_s

    async def getconn(self, timeout: float | None = None) -> PooledConnection:
        self._watchdog.raise_if_unresponsive()
        if self._retired_s != self._watchdog.retired_s:
            self._retired_s = self._watchdog.retired_s
            await self.drain()
        try:
            return await super().getconn(timeout)
        except PoolTimeout:
            self._watchdog.suspect()
            raise

    @asynccontextmanager
    async def connection(self, timeout: float | None = None) -> AsyncIterator[PooledConnection]:
        async with super().connection(timeout) as connection:
            await self._begin(connection)
            yield connection
