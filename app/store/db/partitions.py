"""The partitions of the tables that grow with time. They are made ahead of need, and pruned by dropping them.

A table has one partition for all early times, `NAME_early`, and then one for each month or week, named by its first
day. No record may be dated more than a day ahead, so there is no default partition, which would keep Postgres from
reading the others in order.

Adding or dropping a partition waits for the writers of its table and of `patients`, and those who come later wait
behind it. So no such wait lasts longer than an upload may be held up, and it is tried again instead.
"""

import re
import time
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Literal, NamedTuple

import psycopg
import sqlalchemy as sa

from app.store.db import tables
from app.store.db.database import Connection, Database


class Scheme(NamedTuple):
    table: sa.Table
    span: Literal["month", "week"]


class _Partition(NamedTuple):
    name: str
    start: datetime | None  # None for the early one
    end: datetime


class _Gap(NamedTuple):
    start: datetime | None
    end: datetime


READINGS = Scheme(tables.readings, "month")
SERVED_FORECASTS = Scheme(tables.served_forecasts, "week")
_OF_SERIES = [Scheme(table, "month") for kind, table in tables.entries.items() if kind.is_series]
SCHEMES = (READINGS, Scheme(tables.nightscout_entries, "month"), SERVED_FORECASTS, *_OF_SERIES)

_AHEAD = timedelta(days=60)
_PRESENT = timedelta(days=2)
_MAX_PRESENT_WAIT_S = 20
_PAUSE_S = 0.2  # between tries, in which uploads flow
_GIVE_UP_SOON = "SET LOCAL lock_timeout = '50ms'"
_PARTITIONS_LOCK = 0x70617274  # any number, as long as every replica uses the same
# A forecast reads its day from the index alone only if vacuum has seen those rows. By default it would come only
# after a fifth more rows, which at the end of a month is days.
_VACUUM_OFTEN = "autovacuum_vacuum_insert_threshold = 100000, autovacuum_vacuum_insert_scale_factor = 0.001"
_LIST = sa.text(
    r"""SELECT relname, substring(bounds FROM 'FROM \(''([^'']+)')::timestamptz,
        substring(bounds FROM 'TO \(''([^'']+)')::timestamptz AS until
    FROM pg_class, pg_get_expr(relpartbound, oid) bounds
    WHERE oid IN (SELECT inhrelid FROM pg_inherits WHERE inhparent = CAST(:parent AS regclass)) ORDER BY until"""
)
_NAME = re.compile(rf"({'|'.join(scheme.table.name for scheme in SCHEMES)})_(early|\d{{8}})_*")


def is_partition(table_name: str) -> bool:
    return _NAME.fullmatch(table_name) is not None


def add_ahead(database: Database, now: datetime, schemes: Sequence[Scheme] = SCHEMES) -> None:
    """Those up to the present are tried for a while. The others are left to the next call if their table is busy."""
    deadline_s = time.monotonic() + _MAX_PRESENT_WAIT_S
    for scheme in schemes:
        _add_missing(database, scheme, now + _PRESENT, deadline_s)
    for scheme in schemes:
        _add_missing(database, scheme, now + _AHEAD, deadline_s=0)


def repair(database: Database, table_names: Collection[str]) -> None:
    """For rows that found no partition. Unlike upkeep, this also brings back an early partition that was dropped."""
    deadline_s = time.monotonic() + _MAX_PRESENT_WAIT_S
    for scheme in SCHEMES:
        if scheme.table.name in table_names:
            _add_missing(database, scheme, datetime.now(UTC) + _PRESENT, deadline_s, with_early=True)


def drop_before(database: Database, scheme: Scheme, cutoff: datetime) -> None:
    """Drop the partitions that end by a time. If their table is busy, they are left to the next call."""
    try:
        with database.transaction() as connection:
            connection.execute(sa.text(_GIVE_UP_SOON))
            _lock_partitions(connection)
            for partition in _partitions(connection, scheme)[:-1]:  # the last tells where the next begins
                if partition.end <= cutoff:
                    connection.execute(sa.text(f"DROP TABLE {partition.name}"))
    except sa.exc.OperationalError as error:
        _raise_unless_busy(error)


def early_end(connection: Connection, scheme: Scheme) -> datetime | None:
    """None once the early partition has been dropped."""
    return next((each.end for each in _partitions(connection, scheme) if each.start is None), None)


def _add_missing(
    database: Database, scheme: Scheme, until: datetime, deadline_s: float, *, with_early: bool = False
) -> None:
    """Each has a transaction of its own, since writers wait until that ends."""
    while True:
        try:
            with database.transaction() as connection:
                if _newest_gap(connection, scheme, until, with_early) is None:
                    return
                _lock_partitions(connection)
                if gap := _newest_gap(connection, scheme, until, with_early):  # another process may have filled it
                    _add(connection, scheme, gap)
        except sa.exc.OperationalError as error:
            _raise_unless_busy(error)
            if time.monotonic() > deadline_s:
                return
            time.sleep(_PAUSE_S)


def _newest_gap(connection: Connection, scheme: Scheme, until: datetime, with_early: bool) -> _Gap | None:
    """The bounds of a partition that is missing."""
    present = _partitions(connection, scheme)
    if not present:
        return _Gap(None, _start_of(scheme, datetime.now(UTC)))
    oldest, newest = present[0], present[-1]
    if newest.end <= until:
        return _Gap(newest.end, _end_of(scheme, newest.end))
    for earlier, later in reversed(list(pairwise(present))):
        assert later.start is not None  # only the oldest can be the early one
        if earlier.end < later.start and earlier.end <= until:
            return _Gap(earlier.end, min(_end_of(scheme, earlier.end), later.start))
    return _Gap(None, oldest.start) if with_early and oldest.start else None


def _add(connection: Connection, scheme: Scheme, gap: _Gap) -> None:
    parent = scheme.table.name
    name = f"{parent}_{gap.start:%Y%m%d}" if gap.start else f"{parent}_early"
    while connection.scalar(sa.select(sa.func.to_regclass(name))):  # someone has detached a partition, and keeps it
        name += "_"
    start = f"'{gap.start}'" if gap.start else "MINVALUE"
    connection.execute(sa.text(_GIVE_UP_SOON))
    # Made apart and then attached, since PARTITION OF would lock out the table's readers too.
    create = f"CREATE TABLE {name} (LIKE {parent} INCLUDING CONSTRAINTS INCLUDING DEFAULTS) WITH ({_VACUUM_OFTEN})"
    connection.exec_driver_sql(create)
    connection.exec_driver_sql(
        f"ALTER TABLE {parent} ATTACH PARTITION {name} FOR VALUES FROM ({start}) TO ('{gap.end}')"
    )


def _start_of(scheme: Scheme, moment: datetime) -> datetime:
    day = moment.replace(hour=0, minute=0, second=0, microsecond=0)
    return day - timedelta(days=day.weekday()) if scheme.span == "week" else day.replace(day=1)


def _end_of(scheme: Scheme, start: datetime) -> datetime:
    if scheme.span == "week":
        return start + timedelta(weeks=1)
    in_next_month = start + timedelta(days=31)
    return in_next_month.replace(day=1)


def _partitions(connection: Connection, scheme: Scheme) -> list[_Partition]:
    """Oldest first. One that is dropped while they are being listed comes without its end, and is left out."""
    rows = connection.execute(_LIST, {"parent": scheme.table.name})
    return [_Partition(name, start and start.astimezone(UTC), end.astimezone(UTC)) for name, start, end in rows if end]


def _lock_partitions(connection: Connection) -> None:
    connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_PARTITIONS_LOCK)))


def _raise_unless_busy(error: sa.exc.OperationalError) -> None:
    if not isinstance(error.orig, psycopg.errors.LockNotAvailable):
        raise error
