"""Tell a server that does not answer, or cannot commit, from one that is busy with a long statement.

No statement has a time limit. When one has heard nothing for a while, a probe on a new connection asks what the
sessions are doing. The wait is given up if the server does not answer that either, if the statement's session is not
at work, since then its packets are being lost, or if commits are stuck on a synchronous standby.

No setting does this. The kernel of a frozen server, or of a proxy, still satisfies keepalives and `tcp_user_timeout`,
a frozen server enforces no timeout of its own, and none covers the wait for a standby. Nor could a thread that shuts
sockets down from outside: only in psycopg's `wait` is it known that the client is waiting, and is not slow to read.
"""

import math
import threading
import time
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

import psycopg
from psycopg import pq
from psycopg.abc import PQGen

from app.store.db import faults, sessions
from app.store.db.faults import ServerReadOnly, ServerUnresponsive, StandbyLost
from app.store.db.hosts import Hosts

Result = TypeVar("Result")

_SUSPECT_AFTER_S = 2  # of hearing nothing
_PROBE_TIMEOUT_S = 4  # to connect, and again to be answered
_PROBE_PAUSE_S = 1  # in which the answer of a session that has just finished can still arrive
_MIN_RETIREMENT_PAUSE_S = 1  # a server that stays read-only would otherwise cost every write a new connection

_ACTIVE_SESSIONS = f"""
    SELECT {sessions.ID_SQL}, query_start, wait_event = 'SyncRep', wait_event_type = 'Lock' FROM pg_stat_activity
    WHERE datname = current_database() AND {sessions.ID_SQL} IS NOT NULL AND wait_event_type IS DISTINCT FROM 'Client'
"""
# A commit that waits for the standby is left to wait. Ending it would show its rows, and an upload that was sent again
# would be acknowledged as a duplicate of what only the primary has.
_END_SESSIONS = f"""
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE {sessions.ID_SQL} = ANY(%s) AND wait_event IS DISTINCT FROM 'SyncRep'
"""


class _Activity(NamedTuple):
    session_id: str
    began_at: datetime | None
    awaits_standby: bool | None
    awaits_lock: bool | None


class _Watched(psycopg.BaseConnection[Any]):
    watchdog: "Watchdog | None" = None  # until one adopts the connection, and for a probe
    session_id = ""
    adopted_s = math.inf

    @property
    def is_retired(self) -> bool:
        """It may lead to a server that is no longer the primary, and is not to begin anything new."""
        return self.watchdog is not None and self.adopted_s < self.watchdog.retired_s

    def _watched(self, steps: PQGen[Result]) -> PQGen[Result]:
        """psycopg resumes an operation when its socket is ready, and ten times a second while it is not."""
        try:
            awaited = next(steps)
            quiet_since_s = None
            while True:
                ready = yield awaited
                if ready:
                    quiet_since_s = None
                elif quiet_since_s is None:
                    quiet_since_s = time.monotonic()
                elif reason := self._reason_to_give_up(quiet_since_s):
                    self.pgconn.finish()
                    raise reason
                awaited = steps.send(ready)
        except StopIteration as end:
            result: Result = end.value
            return result
        except psycopg.DatabaseError as error:
            fault = faults.recognised(error)
            if faults.is_shortage(error) and self.watchdog is not None:
                self.watchdog.note_refusal()
            if fault is None:
                raise
            if isinstance(fault, ServerReadOnly) and self.watchdog is not None:
                fault = self.watchdog.note_refused_write()
            raise fault from error

    def _reason_to_give_up(self, quiet_since_s: float) -> psycopg.OperationalError | None:
        if self.pgconn.transaction_status != pq.TransactionStatus.ACTIVE:  # it only listens
            return ServerUnresponsive() if self.is_retired else None
        if self.watchdog is not None:
            return self.watchdog.verdict_on(self.session_id, quiet_since_s)
        return ServerUnresponsive() if time.monotonic() - quiet_since_s > _PROBE_TIMEOUT_S else None


class WatchedConnection(_Watched, psycopg.Connection[Any]):
    def wait(self, gen: PQGen[Result], *arguments: Any, **options: Any) -> Result:
        return super().wait(self._watched(gen), *arguments, **options)


class AsyncWatchedConnection(_Watched, psycopg.AsyncConnection[Any]):
    async def wait(self, gen: PQGen[Result], *arguments: Any, **options: Any) -> Result:
        return await super().wait(self._watched(gen), *arguments, **options)


class Watchdog:
    """For one database's connections. Its thread runs only while one of them is suspect, or a fault lasts."""

    def __init__(self, hosts: Hosts, max_standby_wait_s: float) -> None:
        self.max_standby_wait_s = max_standby_wait_s
        self.refused_s = -math.inf  # when the server last refused a connection, or lacked the resources for a statement
        self.retired_s = -math.inf  # connections from before then are to be replaced
        self.is_standby_lost = False
        self._hosts = hosts
        self._is_unresponsive = False
        self._last_probe: tuple[float, dict[str, _Activity]] = (-math.inf, {})  # when it began, and what it saw
        self._awaiting_standby_since_s: dict[_Activity, float] = {}
        self._abandoned: set[str] = set()
        self._probing = threading.Lock()
        self._closed = threading.Event()

    def adopt(self, connection: WatchedConnection | AsyncWatchedConnection, session_id: str) -> None:
        self._follow(connection)
        connection.session_id = session_id
        connection.adopted_s = time.monotonic()
        connection.watchdog = self

    def raise_if_unresponsive(self) -> None:
        """So that requests in a queue do not each wait to find it out."""
        if self._is_unresponsive:
            raise ServerUnresponsive

    def suspect(self) -> None:
        """Have the server probed, without waiting for the result."""
        if self._probing.acquire(blocking=False):
            threading.Thread(target=self._probe_until_well, daemon=True).start()

    def note_refusal(self) -> None:
        self.refused_s = time.monotonic()

    def note_refused_write(self) -> StandbyLost | ServerReadOnly:
        """While the standby is lost, Glycast itself makes its transactions read-only."""
        if self.is_standby_lost:
            return StandbyLost()
        if time.monotonic() - self.retired_s > _MIN_RETIREMENT_PAUSE_S:
            self._retire_connections()
        return ServerReadOnly()

    def verdict_on(self, session_id: str, quiet_since_s: float) -> StandbyLost | ServerUnresponsive | None:
        """Why a statement that has heard nothing must be given up, if it must."""
        suspect_from_s = quiet_since_s + _SUSPECT_AFTER_S
        probed_at_s, activities = self._last_probe
        was_probed = probed_at_s > suspect_from_s
        activity = activities.get(session_id)
        verdict: StandbyLost | ServerUnresponsive | None = None
        if self._is_unresponsive or (was_probed and activity is None):
            verdict = ServerUnresponsive()
            self._retire_connections()  # each of the others would take as long to be found lost
        elif self.is_standby_lost and was_probed and activity and (activity.awaits_standby or activity.awaits_lock):
            verdict = StandbyLost()  # a commit that waits keeps its locks
        if verdict:
            self._abandoned.add(session_id)
        if verdict or time.monotonic() > suspect_from_s:
            self.suspect()
        return verdict

    def close(self) -> None:
        self._closed.set()

    def _follow(self, connection: _Watched) -> None:
        if self._hosts.follow(connection.info):
            self._retire_connections()

    def _retire_connections(self) -> None:
        self.retired_s = time.monotonic()

    def _probe_until_well(self) -> None:
        try:
            while True:
                probed_at_s, activities = time.monotonic(), self._probe()
                if activities is not None:
                    self._time_standby(activities, probed_at_s)
                if self._closed.wait(_PROBE_PAUSE_S):
                    return
                if activities is not None:
                    self._last_probe = (probed_at_s, {each.session_id: each for each in activities})
                if not (self._is_unresponsive or self._abandoned or self.is_standby_lost):
                    return
        finally:
            self._is_unresponsive = self.is_standby_lost = False
            self._probing.release()

    def _time_standby(self, activities: list[_Activity], now_s: float) -> None:
        """Commits that were given up go on waiting, and so tell when the standby is back."""
        known = self._awaiting_standby_since_s
        waiting = {each: known.get(each, now_s) for each in activities if each.awaits_standby}
        self._awaiting_standby_since_s = waiting
        limit_s = self.max_standby_wait_s - _SUSPECT_AFTER_S  # a commit has waited that long when a probe first sees it
        self.is_standby_lost = any(now_s - since_s >= limit_s for since_s in waiting.values())

    def _probe(self) -> list[_Activity] | None:
        """The active sessions, if the server tells them. Abandoned ones are ended, or they would keep their locks."""
        conninfo = self._hosts.in_order(connect_timeout=_PROBE_TIMEOUT_S)
        try:
            with WatchedConnection.connect(conninfo, autocommit=True) as probe:
                self._follow(probe)
                if abandoned := list(self._abandoned):
                    with suppress(psycopg.errors.InsufficientPrivilege):
                        probe.execute(_END_SESSIONS, [abandoned])
                    self._abandoned.difference_update(abandoned)
                activities = list(map(_Activity._make, probe.execute(_ACTIVE_SESSIONS)))
                self._is_unresponsive = False
                return activities
        except (ServerUnresponsive, psycopg.errors.ConnectionTimeout):
            self._is_unresponsive = True
        except psycopg.Error:  # which may come from a standby, while the primary is frozen
            self._is_unresponsive = not _answers(self._hosts.current_alone())
        return None


def _answers(conninfo: str) -> bool:
    """A refusal, as of one connection too many, is an answer. `ping` comes last, since it holds the GIL."""
    try:
        psycopg.connect(conninfo).close()
    except psycopg.errors.ConnectionTimeout:
        return False
    except psycopg.Error:
        return pq.PGconn.ping(conninfo.encode()) != pq.Ping.NO_RESPONSE
    return True
