"""Connections: transactions through SQLAlchemy, and an async pool for the reads on every request's path."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from datetime import UTC, datetime
from typing import Any, LiteralString, cast

import psycopg
import sqlalchemy as sa
from psycopg_pool import AsyncConnectionPool

from app.errors import BadInput

UNREACHABLE = (psycopg.OperationalError, sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.TimeoutError)
# A 2xx promises that the commit is on disk, whatever the server's default.
_SESSION = "SET TIME ZONE 'UTC'; SET synchronous_commit = on; SET jit = off"
_ONE_PLAN = "SET plan_cache_mode = force_generic_plan; SET enable_bitmapscan = off"


def conninfo(url: str) -> str:
    """What libpq needs from a URL, which may be in SQLAlchemy's spelling."""
    try:
        given = psycopg.conninfo.conninfo_to_dict(url.replace("postgresql+psycopg://", "postgresql://", 1))
    except psycopg.ProgrammingError:
        # Not chained: libpq's message would repeat the password.
        raise BadInput("bad_setting", "GLYCAST_DATABASE_URL must look like postgresql://user:pass@host/db.") from None
    return psycopg.conninfo.make_conninfo(**cast(dict[str, Any], {"connect_timeout": 3} | given))


def to_time(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)


def driver(connection: sa.Connection) -> psycopg.Connection[Any]:
    """The psycopg connection behind a transaction, for COPY and for the job queue."""
    return cast(psycopg.Connection[Any], connection.connection.driver_connection)


class Database:
    def __init__(self, url: str) -> None:
        self.conninfo = conninfo(url)
        self.engine = sa.create_engine(
            "postgresql+psycopg://",
            creator=self._connect,
            pool_pre_ping=True,
            pool_size=5,
            max_overflow=15,
            hide_parameters=True,
        )
        self._pool: AsyncConnectionPool[psycopg.AsyncConnection[Any]] | None = None

    def _connect(self) -> psycopg.Connection[Any]:
        connection = psycopg.connect(self.conninfo)
        connection.execute(_SESSION)
        connection.commit()
        return connection

    def transaction(self) -> AbstractContextManager[sa.Connection]:
        """Commits when the block ends, and so before any answer is sent."""
        return self.engine.begin()

    @contextmanager
    def snapshot(self) -> Iterator[sa.Connection]:
        """Several reads of one unchanging state."""
        with self.engine.connect().execution_options(isolation_level="REPEATABLE READ") as connection:
            yield connection

    async def open_pool(self) -> None:
        async def configure(connection: psycopg.AsyncConnection[Any]) -> None:
            # The pool's few statements are index look-ups, and planning them costs more than running them.
            await connection.execute(f"{_SESSION}; {_ONE_PLAN}", prepare=False)

        self._pool = AsyncConnectionPool(
            self.conninfo,
            min_size=2,
            max_size=8,
            kwargs={"autocommit": True, "prepare_threshold": 0},
            configure=configure,
            timeout=3,
            reconnect_timeout=2,  # give up early: a later request tries afresh, with no long back-off
            open=False,
        )
        await self._pool.open()

    async def close_pool(self) -> None:
        if self._pool is not None:
            await self._pool.close()

    async def fetch(self, query: LiteralString, parameters: Mapping[str, Any]) -> list[tuple[Any, ...]]:
        """Run a read on the event loop. Connections that a restart of Postgres broke are passed over."""
        assert self._pool is not None
        broken = 0
        while True:
            connection = await self._pool.getconn()
            try:
                return await (await connection.execute(query, parameters, binary=True)).fetchall()
            except psycopg.OperationalError:
                broken += 1
                if broken > self._pool.max_size:
                    raise
            finally:
                await self._pool.putconn(connection)
