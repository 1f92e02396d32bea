"""Find the processes of older releases that are connected, since they would go wrong on a newer schema."""

import logging
import time
from collections import Counter

from app.errors import Unavailable
from app.store.db import sessions
from app.store.db.database import Connection, driver

_POLL_CYCLE_S = 2.5  # every process that serves or works begins a transaction more often than this
_LOOK_AGAIN_S = 0.05

# Releases 0.1.0 and 0.2.0 do not name their sessions, which are known by the last statement of each instead.
_LAST_UNNAMED_REVISION = "0009"
# An API process keeps at least two sessions that run nothing but statements which begin in one of these ways.
_API_STATEMENTS = (
    "SET TIME ZONE 'UTC'; SET synchronous_commit = on; SET jit = off; SET ",
    "SELECT version_num FROM alembic_version",
    "SELECT digest, id, tenant_id, patient_name FROM keys ",
    "SELECT k.digest, k.id, k.tenant_id, ",
    "SELECT t.id, k.id, k.tenant_id, ",
    "UPDATE keys SET last_used_at = now()",
    "SELECT p.id, p.name, p.simulated, ",
    "SELECT asked.id, timestamptz_send(time) ",
    "SELECT asked.tenant_id, new.id, ",
    "SELECT coalesce(max(id), 0) FROM events WHERE tenant_id = $1",
    "SELECT EXISTS (SELECT FROM patients WHERE id = $1)",
    "INSERT INTO used_methods (tenant_id, kind, method) VALUES ($1, $2, $3)",
    "WITH sent AS MATERIALIZED (",
)
_MIN_API_SESSIONS = 2
# A worker listens to its queues, and keeps those sessions alive with `SELECT 1`.
_IS_WORKER = """query ^@ 'LISTEN "procrastinate' OR query = 'SELECT 1' AND EXISTS (
    SELECT FROM procrastinate_workers WHERE last_heartbeat > greatest(backend_start, now() - interval '5 minutes'))"""

# Of another role's session, Postgres shows an ordinary role little more than the role and the `application_name`.
_IS_HIDDEN = "query = '<insufficient privilege>'"
_MAY_BE_UNNAMED = f"{sessions.ID_SQL} IS NULL AND version_num <= '{_LAST_UNNAMED_REVISION}'"

_SESSIONS = f"""
    SELECT CASE WHEN {_IS_HIDDEN} THEN 'the role ' || usename ELSE coalesce(host(client_addr), 'this machine') END,
        {sessions.REVISION_SQL} < %(revision)s OR may_be_unnamed AND ({_IS_WORKER}),
        may_be_unnamed AND ltrim(query, E' \\n') ^@ ANY(%(api_statements)s)
    FROM pg_stat_activity, LATERAL (
        SELECT {_MAY_BE_UNNAMED} AND backend_type = 'client backend' FROM alembic_version
    ) schema(may_be_unnamed)
    WHERE datname = current_database() AND usename IS NOT NULL
"""
# Autovacuum has no role, and a role that cannot store readings runs no Glycast.
_HIDDEN_WRITERS = f"""
    SELECT DISTINCT usename, application_name FROM pg_stat_activity, alembic_version
    WHERE datname = current_database() AND {_IS_HIDDEN} AND {_MAY_BE_UNNAMED}
        AND has_table_privilege(usesysid, 'readings', 'INSERT')
    ORDER BY usename, application_name
"""

log = logging.getLogger("glycast.database")


def require_none_hidden(connection: Connection) -> None:
    """A session whose statements cannot be read may be an older release's.

    One with an `application_name` is more likely a provider's or an operator's, and gets only a warning.
    """
    for role, application_name in driver(connection).execute(_HIDDEN_WRITERS).fetchall():
        doubt = f"Glycast cannot see whether a session of the role {role} is an older release's"
        if not application_name:
            detail = (
                f"{doubt}, which would go wrong on the new schema. Stop any such processes first. If there are none, "
                "run `glycast migrate --force`."
            )
            raise Unavailable("older_release_running", detail)
        log.warning("%s. If %r is one, stop it now, since it goes wrong on the new schema.", doubt, application_name)


def require_none(connection: Connection, *, watch: bool = False) -> None:
    """Behind a pooler a process shows only during its transactions, so one has to `watch` while a lock holds them."""
    deadline_s = time.monotonic() + (_POLL_CYCLE_S if watch else 0)
    _refuse_if_any(connection)
    while time.monotonic() < deadline_s:
        time.sleep(_LOOK_AGAIN_S)
        _refuse_if_any(connection)


def _refuse_if_any(connection: Connection) -> None:
    driver(connection).execute("SELECT pg_stat_clear_snapshot()")
    parameters = {"revision": sessions.SCHEMA_REVISION, "api_statements": list(_API_STATEMENTS)}
    rows = driver(connection).execute(_SESSIONS, parameters).fetchall()
    like_an_api = Counter(address for address, _, is_like_an_api in rows if is_like_an_api)
    addresses = {address for address, is_older, _ in rows if is_older or like_an_api[address] >= _MIN_API_SESSIONS}
    if addresses:
        detail = (
            f"An older release of Glycast is connected to the database from {', '.join(sorted(addresses))}, and would "
            "go wrong on the new schema. Stop its processes first. If there are none, run `glycast migrate --force`."
        )
        raise Unavailable("older_release_running", detail)
