"""Prune what is no longer needed, and add the partitions that will be. docs/settings.md states the rules."""

from datetime import UTC, datetime, timedelta

from app.services.context import Context
from app.store.alerts import delays
from app.store.auth import audit
from app.store.db import partitions
from app.store.events import log
from app.store.jobs import jobs
from app.store.predictions import served
from app.store.registry import calibrations

_KEEP_ALL_CALIBRATIONS = timedelta(days=14)
_KEEP_WEEKLY_CALIBRATIONS = timedelta(days=90)
_KEEP_FINISHED_JOBS = timedelta(days=14)
_KEEP_EVENTS = timedelta(days=30)
_KEEP_AUDIT_ENTRIES = timedelta(days=730)
_KEEP_HEARTBEATS = timedelta(days=7)
_KEEP_SERVED_FORECASTS = timedelta(days=90)


def prune(context: Context) -> None:
    _prune_calibrations(context)
    with context.database.transaction() as connection:
        jobs.prune(connection, keep=_KEEP_FINISHED_JOBS)
    with context.database.transaction() as connection:
        log.prune(connection, keep=_KEEP_EVENTS)
    with context.database.transaction() as connection:
        audit.prune(connection, keep=_KEEP_AUDIT_ENTRIES)
    with context.database.transaction() as connection:
        delays.prune_heartbeats(connection, keep=_KEEP_HEARTBEATS)
    served.prune(context.database, before=datetime.now(UTC) - _KEEP_SERVED_FORECASTS)


def make_room(context: Context) -> None:
    partitions.add_ahead(context.database, datetime.now(UTC))


def _prune_calibrations(context: Context) -> None:
    may_be_more = True
    while may_be_more:
        with context.database.transaction() as connection:
            may_be_more = calibrations.prune_some(
                connection, keep_all=_KEEP_ALL_CALIBRATIONS, keep_weekly=_KEEP_WEEKLY_CALIBRATIONS
            )
