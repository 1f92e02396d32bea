"""How late alerts are: the workers' heartbeats, the age of what waits, and the delays of the events so far.

Every time here is the database's, so that the clocks of workers and replicas need not agree.
"""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.store.db.database import Connection, Database, driver
from app.store.db.tables import alert_delays, heartbeats
from app.store.events.failures import HOLDING_ERRORS
from app.store.events.webhooks import IS_ENABLED

MAX_DELAY_S = 30  # of a heartbeat, a check or a delivery's first attempt
BUCKETS_S = (0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0, math.inf)

_HEARTBEAT_AGE = "SELECT date_part('epoch', clock_timestamp() - max(beat_at)) FROM heartbeats"
# The checks of rules that wait, and the silences that are still to be told of.
_WAITING = """
    SELECT patient_id, queued_at AS since, retry_at IS NOT NULL AS is_postponed FROM checks WHERE kind = 'rules'
    UNION ALL SELECT patient_id, stale_at, silence_retry_at IS NOT NULL FROM alerts WHERE stale_at <= now()"""
_IS_HELD = f"coalesce(error IN {HOLDING_ERRORS!r}, false)"
# The deliveries that wait for Glycast. Those that queue behind a receiver's recent failures wait for that receiver.
_UNSENT = f"""
    SELECT tenant_id, next_attempt_at AS since, {_IS_HELD} AS is_held
    FROM deliveries JOIN webhooks ON webhooks.id = webhook_id
    WHERE next_attempt_at <= now() AND {IS_ENABLED} AND ({_IS_HELD} OR attempts = 0 AND webhook_id NOT IN (
        SELECT webhook_id FROM deliveries
        WHERE next_attempt_at IS NOT NULL AND error IS NOT NULL AND NOT {_IS_HELD}
            AND last_attempt_at > now() - interval '1 minute'))"""
_AGE = "coalesce(date_part('epoch', clock_timestamp() - min(since)), 0)"
_IS_LATE = f"since < now() - interval '{MAX_DELAY_S} seconds'"
# What was postponed delays only its patient. Any other row has no name, and stands for its whole tenant.
_OVERDUE = f"""
    SELECT tenant_id, CASE WHEN is_postponed THEN name END
    FROM ({_WAITING}) waiting
    CROSS JOIN LATERAL (SELECT tenant_id, name FROM patients WHERE id = patient_id LIMIT 1) p
    WHERE {_IS_LATE}
    UNION SELECT tenant_id, NULL FROM ({_UNSENT}) unsent WHERE is_held OR {_IS_LATE}"""
# The rows are locked in the order of their bounds, so two workers cannot deadlock.
_COUNT = """
    WITH delays AS MATERIALIZED (
        SELECT date_part('epoch', clock_timestamp() - since) AS delay_s FROM unnest(%(since)s::timestamptz[]) since
    )
    INSERT INTO alert_delays AS counted (up_to_s, events, total_s)
    SELECT (SELECT min(bound) FROM unnest(%(bounds)s::float8[]) bound WHERE bound >= delay_s), count(*), sum(delay_s)
    FROM delays GROUP BY 1 ORDER BY 1
    ON CONFLICT (up_to_s)
    DO UPDATE SET events = counted.events + excluded.events, total_s = counted.total_s + excluded.total_s"""


class Overdue(NamedTuple):
    """Those whose alerts have waited too long."""

    whole_tenants: frozenset[int] = frozenset()
    single_patients: frozenset[tuple[int, str]] = frozenset()  # by tenant and name

    def includes(self, tenant_id: int, patient_name: str) -> bool:
        return tenant_id in self.whole_tenants or (tenant_id, patient_name) in self.single_patients


class DelayBucket(NamedTuple):
    up_to_s: float  # it begins at the bound before
    events: int
    total_s: float


def beat(connection: Connection, host: str) -> None:
    now = {"beat_at": sa.func.clock_timestamp()}
    row = insert(heartbeats).values(host=host, **now)
    connection.execute(row.on_conflict_do_update(index_elements=["host"], set_=now))


def heartbeat_age_s(connection: Connection, host: str | None = None) -> float | None:
    """Of the newest heartbeat of any host, or of this one. None if there has been none."""
    query = f"{_HEARTBEAT_AGE} WHERE host = coalesce(%(host)s, host)"
    ((age_s,),) = driver(connection).execute(query, {"host": host})
    return None if age_s is None else float(age_s)


async def fetch_heartbeat_age_s(database: Database) -> float | None:
    """The same on the event loop."""
    ((age_s,),) = await database.fetch(_HEARTBEAT_AGE, {})
    return None if age_s is None else float(age_s)


def prune_heartbeats(connection: Connection, *, keep: timedelta) -> None:
    connection.execute(sa.delete(heartbeats).where(heartbeats.c.beat_at < sa.func.now() - keep))


def oldest_check_age_s(connection: Connection) -> float:
    """A silence that is due counts as a check. 0 if none waits."""
    ((age_s,),) = driver(connection).execute(f"SELECT {_AGE} FROM ({_WAITING}) waiting")
    return float(age_s)


def oldest_delivery_age_s(connection: Connection) -> float:
    """Of those that are held back, or wait for their first attempt. 0 if there is none."""
    ((age_s,),) = driver(connection).execute(f"SELECT {_AGE} FROM ({_UNSENT}) unsent")
    return float(age_s)


async def overdue(database: Database) -> Overdue:
    rows = await database.fetch(_OVERDUE, {})
    return Overdue(
        whole_tenants=frozenset(tenant_id for tenant_id, name in rows if name is None),
        single_patients=frozenset((tenant_id, name) for tenant_id, name in rows if name is not None),
    )


def count_events(connection: Connection, arrivals: Sequence[datetime]) -> None:
    """For each event, when the change arrived that led to it. This comes last, since other workers wait for it."""
    if arrivals:
        driver(connection).execute(_COUNT, {"since": list(arrivals), "bounds": list(BUCKETS_S)})


def buckets(connection: Connection) -> list[DelayBucket]:
    """Those that hold any event."""
    return list(map(DelayBucket._make, connection.execute(sa.select(alert_delays))))
