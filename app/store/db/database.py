"""Connections: transactions through SQLAlchemy, and an async pool for the statements on every request's path."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from typing import Any, Literal, LiteralString, TypeAlias, cast

import psycopg
import sqlalchemy as sa
from psycopg import sql
from psycopg_pool import AsyncConnectionPool

from app.errors import Unavailable
from app.settings import MAX_IDLE_CONNECTIONS, Settings
from app.store.db import poolers, servers, sessions
from app.store.db.async_pool import PooledConnection, WatchedPool
from app.store.db.faults import DatabaseFault, SchemaMismatch, ServerUnresponsive, WorkRefused
from app.store.db.hosts import Hosts
from app.store.db.idle import IdleConnections
from app.store.db.watchdog import AsyncWatchedConnection, Watchdog, WatchedConnection

# An open transaction. The layers above only pass it on to the functions of the store.
Connection: TypeAlias = sa.Connection

# The exceptions which mean that Postgres is out of reach, so that trying again later may succeed.
UNREACHABLE = (psycopg.OperationalError, sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.TimeoutError)

_Isolation: TypeAlias = Literal["READ COMMITTED", "REPEATABLE READ"]

# Whatever the server's defaults, a 2xx promises that the commit is on disk, and whoever has waited for a lock sees
# what its holder wrote.
_SETTINGS = ("TIME ZONE 'UTC'", "synchronous_commit = on", "jit = off")
_READ_COMMITTED = "SET default_transaction_isolation = 'read committed'"
# The async pool's few statements are index look-ups, and planning them costs more than running them.
# A plan that was made while a table was small has to suit it when it is large, so it may do nothing else.
_PLAN_ONCE = (
    "SET plan_cache_mode = force_generic_plan",
    *(f"SET enable_{step} = off" for step in ("bitmapscan", "seqscan", "hashjoin", "mergejoin")),
)
_PREPARE_AFTER_RUNS = 5  # as psycopg does by default
_UNREADY_AFTER_REFUSAL_S = 10

_REVISION = "SELECT version_num FROM alembic_version"
# The lock is a write that leaves nothing to vacuum: it is refused, logged and replicated as an upload would be.
_REVISION_WITH_A_WRITE = f"{_REVISION} FOR KEY SHARE"


def to_time(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)


def driver(connection: Connection) -> psycopg.Connection[Any]:
    """The psycopg connection behind a transaction, for COPY and for the job queue."""
    return cast(psycopg.Connection[Any], connection.connection.driver_connection)


def commit_snapshot(snapshot: Connection) -> None:
    """Keep what was written in a snapshot, which is otherwise rolled back. This ends it."""
    snapshot.commit()


def server_uptime_s(url: str) -> float | None:
    """How long a server has been running, or None if it does not answer."""
    try:
        with psycopg.connect(url) as connection:
            ((uptime,),) = connection.execute("SELECT now() - pg_postmaster_start_time()")
    except psycopg.OperationalError:
        return None
    return float(uptime.total_seconds())


class Database:
    """A session gets its settings, and has its schema checked, when it is opened.

    A pooler in transaction mode shares sessions between clients. Each transaction then does both for itself, and
    leaves nothing in the session: no setting, no prepared statement and no `LISTEN`.
    """

    def __init__(self, url: str, settings: Settings | None = None) -> None:
        settings = settings or Settings()
        self._hosts = Hosts(url)
        self.conninfo = self._hosts.conninfo
        self.shares_sessions = settings.database_pooler == "transaction"
        self._watchdog = Watchdog(self._hosts, settings.database_standby_wait_s)
        self.engine = sa.create_engine(
            "postgresql+psycopg://",
            creator=self.connect,
            pool_use_lifo=True,
            pool_size=MAX_IDLE_CONNECTIONS,
            max_overflow=-1,  # no limit: the API's pools and a worker's tasks bound the threads that ask
            hide_parameters=True,
        )
        self._kept_connections = settings.database_idle_connections
        self._idle = IdleConnections(self.engine, self._kept_connections)
        self._pool: WatchedPool | None = None
        self._is_pooler_checked = self.shares_sessions
        self._is_schema_guarded = False
        self._revision = sessions.SCHEMA_REVISION  # the database's, as last seen

    def guard_schema(self) -> None:
        """From now on, raise `SchemaMismatch` while the database has the schema of another release."""
        self._is_schema_guarded = True

    def connect(self) -> psycopg.Connection[Any]:
        """A new connection, outside any pool. Behind a pooler it has no settings, and is for short statements."""
        self._watchdog.raise_if_unresponsive()
        try:
            self._refuse_undeclared_pooler()
            threshold = self._prepare_threshold(_PREPARE_AFTER_RUNS)
            connection = WatchedConnection.connect(self._new_conninfo(), prepare_threshold=threshold)
        except (ServerUnresponsive, psycopg.errors.ConnectionTimeout):
            self._watchdog.suspect()
            raise
        except psycopg.OperationalError as error:
            if servers.is_refused_login(error):
                self._watchdog.note_refusal()
            raise
        try:
            servers.require_supported(connection)
            self._adopt(connection)
            self._note_revision(_run(connection, self._session_start(connection)))
            connection.commit()
        except BaseException:
            connection.close()
            raise
        return connection

    def max_connections(self) -> int:
        with self.transaction() as connection:
            return int(connection.exec_driver_sql("SHOW max_connections").scalar_one())

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """Commits when the block ends, and so before any answer is sent."""
        with self.engine.begin() as connection:
            self._begin(connection, "READ COMMITTED")
            yield connection

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """For several reads of one unchanging state."""
        with self.engine.connect().execution_options(isolation_level="REPEATABLE READ") as connection:
            self._begin(connection, "REPEATABLE READ")
            yield connection

    @contextmanager
    def awaiting_standby(self) -> Iterator[None]:
        """For a command with a large commit. Meanwhile no wait for a synchronous standby is given up."""
        usual_s = self._watchdog.max_standby_wait_s
        self._watchdog.max_standby_wait_s = math.inf
        try:
            yield
        finally:
            self._watchdog.max_standby_wait_s = usual_s

    def reset_session(self, connection: Connection) -> None:
        """Drop all settings. The transaction keeps its name, by which the watchdog knows it."""
        watched = cast(WatchedConnection, driver(connection))
        _run(watched, ["RESET ALL", _local_name(watched.session_id)])

    def check_schema(self) -> None:
        """Raise `SchemaMismatch` if a migration has come since the sessions were opened."""
        with self.engine.begin() as connection:
            self._begin_on_any_schema(connection, "READ COMMITTED")
            self._revision = connection.exec_driver_sql(_REVISION).scalar_one()
        self._require_schema()

    def close_spare(self) -> None:
        """Close the connections that a burst of transactions has left unused. An async pool does that by itself."""
        self._idle.close_spare()

    def close(self) -> None:
        """Close the connections that transactions have used. The async pool has `close_pool`."""
        self._watchdog.close()
        self.engine.dispose()

    def pool_for_queue(self, **options: Any) -> AsyncConnectionPool[Any]:
        """procrastinate's `pool_factory`, so that its connections follow the same rules as all others."""
        return self._new_pool(kwargs={"prepare_threshold": self._prepare_threshold(_PREPARE_AFTER_RUNS)}, **options)

    async def configure(self, connection: PooledConnection, more_settings: tuple[str, ...] = ()) -> None:
        """Prepare a new connection of an async pool, or one that listens."""
        self._adopt(connection)
        self._note_revision(await _run_async(connection, self._session_start(connection, more_settings)))
        await connection.commit()

    async def open_pool(self) -> None:
        self._pool = self._new_pool(
            max_size=MAX_IDLE_CONNECTIONS,
            kwargs={"autocommit": True, "prepare_threshold": self._prepare_threshold(0)},
            configure=partial(self.configure, more_settings=_PLAN_ONCE),
            timeout=3,
            open=False,
        )
        await self._pool.open()

    async def close_pool(self) -> None:
        if self._pool is not None:
            await self._pool.close()

    async def check_writable(self) -> None:
        """Raise unless a write can be committed now, on this release's schema.

        This write needs neither room nor a new connection, so it also raises if other work has just been refused those.
        """
        ((self._revision,),) = await self._fetch(_REVISION_WITH_A_WRITE, {}, on_any_schema=True)
        self._require_schema()
        if time.monotonic() - self._watchdog.refused_s < _UNREADY_AFTER_REFUSAL_S:
            raise WorkRefused

    async def fetch(self, query: LiteralString, parameters: Mapping[str, Any]) -> list[tuple[Any, ...]]:
        """Run and commit one statement on the event loop. It must be safe to repeat.

        Connections that a restart of Postgres broke, or whose packets are lost, are passed over.
        """
        return await self._fetch(query, parameters, on_any_schema=False)

    async def _fetch(
        self, query: LiteralString, parameters: Mapping[str, Any], *, on_any_schema: bool
    ) -> list[tuple[Any, ...]]:
        assert self._pool is not None
        broken_connections = 0
        while True:
            connection = await self._pool.getconn()
            start = self._transaction_start(connection.session_id, "READ COMMITTED")
            try:
                if start:
                    self._note_revision(await _run_async(connection, ["BEGIN", *start]))
                if not on_any_schema:
                    self._require_schema()
                cursor = connection.cursors.get(query)
                if cursor is None:
                    cursor = connection.cursors[query] = connection.cursor(binary=True)
                await cursor.execute(query, parameters)
                rows = await cursor.fetchall()
                if start:
                    await connection.commit()
                return rows
            except psycopg.OperationalError as error:
                broken_connections += 1
                if isinstance(error, DatabaseFault) or broken_connections > self._pool.max_size:
                    raise
            finally:
                await self._pool.putconn(connection)

    def _new_conninfo(self) -> str:
        if self.shares_sessions:
            return self._hosts.in_order()
        return self._hosts.in_order(application_name=sessions.name_for(sessions.new_id(), self._hosts.application_name))

    def _adopt(self, connection: WatchedConnection | AsyncWatchedConnection) -> None:
        self._watchdog.adopt(connection, sessions.new_id() if self.shares_sessions else sessions.id_of(connection))

    def _new_pool(self, *, max_size: int, **options: Any) -> WatchedPool:
        return WatchedPool(
            watchdog=self._watchdog,
            begin=self._begin_async,
            conninfo=self._new_conninfo,
            min_size=min(self._kept_connections, max_size),
            max_size=max_size,
            **options,
        )

    def _prepare_threshold(self, runs: int) -> int | None:
        return None if self.shares_sessions else runs

    def _refuse_undeclared_pooler(self) -> None:
        """Before the first setting can leak to the pooler's other clients."""
        connect = partial(WatchedConnection.connect, self._hosts.in_order())
        if not self._is_pooler_checked and poolers.is_in_transaction_mode(connect):
            raise Unavailable("database_refused", poolers.UNDECLARED)
        self._is_pooler_checked = True

    def _begin(self, connection: Connection, isolation: _Isolation) -> None:
        self._begin_on_any_schema(connection, isolation)
        self._require_schema()

    def _begin_on_any_schema(self, connection: Connection, isolation: _Isolation) -> None:
        watched = cast(WatchedConnection, driver(connection))
        self._note_revision(_run(watched, self._transaction_start(watched.session_id, isolation)))

    async def _begin_async(self, connection: PooledConnection) -> None:
        start = self._transaction_start(connection.session_id, "READ COMMITTED")
        self._note_revision(await _run_async(connection, start))
        self._require_schema()

    def _session_start(self, connection: psycopg.BaseConnection[Any], more_settings: tuple[str, ...] = ()) -> list[str]:
        if self.shares_sessions:
            return []
        name = f"application_name = {sql.quote(sessions.name_of(connection))}"  # a proxy may have put its own
        return [
            *(f"SET {setting}" for setting in (name, *_SETTINGS)),
            _READ_COMMITTED,
            *more_settings,
            *self._schema_check(),
        ]

    def _transaction_start(self, session_id: str, isolation: _Isolation) -> list[str]:
        """Usually nothing. Without its standby, each write would leave one more session waiting, so none is begun."""
        statements = ["SET TRANSACTION READ ONLY"] if self._watchdog.is_standby_lost else []
        if self.shares_sessions:
            statements.append(f"SET TRANSACTION ISOLATION LEVEL {isolation}")
            statements.append(_local_name(session_id))
            statements += [*(f"SET LOCAL {setting}" for setting in _SETTINGS), *self._schema_check()]
        return statements

    def _schema_check(self) -> list[str]:
        return [_REVISION] if self._is_schema_guarded else []

    def _note_revision(self, revision: str | None) -> None:
        if revision is not None:
            self._revision = revision

    def _require_schema(self) -> None:
        if self._revision != sessions.SCHEMA_REVISION:
            raise SchemaMismatch


def _local_name(session_id: str) -> str:
    return f"SET LOCAL application_name = '{sessions.name_for(session_id)}'"


def _run(connection: psycopg.Connection[Any], statements: list[str]) -> str | None:
    """In one round trip. Returns the schema's revision if the last statement reads it."""
    revision: str | None = None
    if statements:
        cursor = connection.execute("; ".join(statements), prepare=False)
        if statements[-1] == _REVISION:
            ((revision,),) = cursor.set_result(-1)
    return revision


async def _run_async(connection: PooledConnection, statements: list[str]) -> str | None:
    revision: str | None = None
    if statements:
        cursor = await connection.execute("; ".join(statements), prepare=False)
        if statements[-1] == _REVISION:
            await cursor.set_result(-1)
            ((revision,),) = await cursor.fetchall()
    return revision
