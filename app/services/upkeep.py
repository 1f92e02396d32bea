"""Prune what is no longer needed. docs/operations.md states the rule."""

from datetime import timedelta

from app.services.context import Context
from app.store import calibrations, jobs, served

_KEEP_ALL_CALIBRATIONS = timedelta(days=14)
_KEEP_WEEKLY_CALIBRATIONS = timedelta(days=90)
_KEEP_FINISHED_JOBS = timedelta(days=14)
_KEEP_SERVED_FORECASTS = timedelta(days=90)


def prune(context: Context) -> None:
    with context.database.transaction() as connection:
        calibrations.prune(
            connection,
            keep_all=_KEEP_ALL_CALIBRATIONS,
            keep_weekly=_KEEP_WEEKLY_CALIBRATIONS,
            except_kind="meal_detection",  # past flags depend on these, and must never move
        )
    with context.database.transaction() as connection:
        jobs.prune(connection, keep=_KEEP_FINISHED_JOBS)
    with context.database.transaction() as connection:
        served.prune(connection, keep=_KEEP_SERVED_FORECASTS)
