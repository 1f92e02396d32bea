"""Prune what is no longer needed. docs/operations.md states the rule."""

from datetime import timedelta

import sqlalchemy as sa

from app.services.context import Context
from app.store.tables import calibrations, jobs, served_forecasts

_ALL_KEPT, _WEEKLY_KEPT = timedelta(days=14), timedelta(days=90)
_JOBS_KEPT, _SERVED_KEPT = timedelta(days=14), timedelta(days=90)


def prune(context: Context) -> None:
    now, table = sa.func.now(), calibrations.c
    series = (table.patient_id, table.kind, table.base_version)
    ranked = (
        sa.select(
            table.id,
            table.created_at,
            sa.func.row_number().over(partition_by=series, order_by=table.data_until.desc()).label("in_all"),
            sa.func.row_number()
            .over(partition_by=(*series, sa.func.date_trunc("week", table.data_until)), order_by=table.data_until)
            .label("in_week"),
        )
        .where(table.kind != "meal_detection")  # past flags depend on these, and must never move
        .subquery()
    )
    spare = (ranked.c.created_at < now - _WEEKLY_KEPT) | (ranked.c.created_at < now - _ALL_KEPT) & (
        ranked.c.in_week > 1
    )
    for statement in (
        sa.delete(calibrations).where(table.id.in_(sa.select(ranked.c.id).where(ranked.c.in_all > 1, spare))),
        sa.delete(jobs).where(jobs.c.finished_at < now - _JOBS_KEPT),
        sa.delete(served_forecasts).where(served_forecasts.c.at < now - _SERVED_KEPT),
    ):
        with context.database.transaction() as connection:
            connection.execute(statement)
