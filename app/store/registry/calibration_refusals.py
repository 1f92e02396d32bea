"""Why a version was not fitted to a patient. One with neither a calibration nor a refusal has yet to be tried."""

from collections.abc import Collection, Mapping
from datetime import timedelta

import sqlalchemy as sa

from app.store.db.database import Connection
from app.store.db.tables import active_models, calibration_refusals, calibrations, jobs, patients
from app.store.registry import used_methods
from app.store.registry.registry import MethodName

_refusals = calibration_refusals.c


def replace(connection: Connection, patient_id: int, tried: Collection[str], reasons: Mapping[str, str]) -> None:
    """After a job has tried these versions, and been refused by those that have a reason."""
    earlier = sa.delete(calibration_refusals).filter_by(patient_id=patient_id)
    connection.execute(earlier.where(_refusals.base_version.in_(tried)))
    rows = [{"patient_id": patient_id, "base_version": version, "reason": why} for version, why in reasons.items()]
    if rows:
        connection.execute(sa.insert(calibration_refusals), rows)


def reasons(connection: Connection, patient_id: int) -> dict[str, str]:
    """By version."""
    rows = connection.execute(sa.select(calibration_refusals).filter_by(patient_id=patient_id))
    return {row.base_version: row.reason for row in rows}


def patients_with_untried_versions(
    connection: Connection,
    shipped: Mapping[MethodName, str],
    fitted_once_used: Collection[MethodName],
    min_record: timedelta,
) -> list[int]:
    """Of those with no job queued, whoever sent a reading last comes first."""
    lacks_one = [
        _is_untried(name, version) & (used_methods.is_current(name) if name in fitted_once_used else sa.true())
        for name, version in shipped.items()
    ]
    query = sa.select(patients.c.id).where(
        patients.c.newest_reading_at - patients.c.first_reading_at >= min_record,
        ~sa.exists().where(jobs.c.patient_id == patients.c.id, jobs.c.finished_at.is_(None)),
        sa.or_(*lacks_one),
    )
    return list(connection.scalars(query.order_by(patients.c.newest_reading_at.desc())))


def _is_untried(name: MethodName, shipped_version: str) -> sa.ColumnElement[bool]:
    chosen = sa.select(active_models.c.version).filter_by(tenant_id=patients.c.tenant_id, **name._asdict())
    active = sa.func.coalesce(chosen.correlate(patients).scalar_subquery(), shipped_version)
    fitted = sa.select(calibrations.c.id).filter_by(patient_id=patients.c.id, kind=name.kind, base_version=active)
    refused = sa.select(_refusals.patient_id).filter_by(patient_id=patients.c.id, base_version=active)
    return ~fitted.correlate(patients).exists() & ~refused.correlate(patients).exists()
