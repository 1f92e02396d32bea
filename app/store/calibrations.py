"""Personal versions. Each belongs to one base version, and applies from its `data_until` on."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import distinct_on, insert

from app.models.base import Weights
from app.store.artifacts import Artifact
from app.store.database import to_time
from app.store.records import Period
from app.store.tables import calibrations


class Calibration(NamedTuple):
    version: str
    data_until_s: float
    weights: Weights


def opened(row: sa.Row[Any]) -> Calibration:
    weights = Artifact.parse(row.manifest, row.arrays, row.version).weights()
    return Calibration(row.version, row.data_until.timestamp(), weights)


def _of(patient_id: int, kind: str, base_version: str) -> sa.Select[Any]:
    return sa.select(calibrations).filter_by(patient_id=patient_id, kind=kind, base_version=base_version)


def in_force(connection: sa.Connection, patient_id: int, kind: str, base: str, at_s: float) -> Calibration | None:
    until = calibrations.c.data_until
    newest = _of(patient_id, kind, base).where(until <= to_time(at_s)).order_by(until.desc()).limit(1)
    row = connection.execute(newest).first()
    return None if row is None else opened(row)


def during(
    connection: sa.Connection, patient_id: int, kind: str, base: str, start_s: float, end_s: float
) -> list[Calibration]:
    """The one in force at the start, and those that took over before the end, in order."""
    until = calibrations.c.data_until
    later = _of(patient_id, kind, base).where(until > to_time(start_s), until <= to_time(end_s)).order_by(until)
    first = in_force(connection, patient_id, kind, base, start_s)
    return ([first] if first else []) + [opened(row) for row in connection.execute(later)]


def newest(connection: sa.Connection, patient_id: int, period: Period) -> Sequence[sa.Row[Any]]:
    """The newest for each base version."""
    table = calibrations.c
    query = sa.select(calibrations).where(table.patient_id == patient_id, period.holds(table.data_until))
    latest = query.ext(distinct_on(table.base_version)).order_by(table.base_version, table.data_until.desc())
    return connection.execute(latest).all()


def add(connection: sa.Connection, patient_id: int, base: str, data_until_s: float, artifact: Artifact) -> None:
    slot = {"patient_id": patient_id, "base_version": base, "data_until": to_time(data_until_s)}
    fitted = artifact.columns() | {"created_at": sa.func.now()}
    row = insert(calibrations).values(slot | fitted)
    connection.execute(row.on_conflict_do_update(index_elements=[*slot, "kind"], set_=fitted))


def delete_since(connection: sa.Connection, patient_id: int, since: datetime) -> None:
    table = calibrations.c
    connection.execute(sa.delete(calibrations).where(table.patient_id == patient_id, table.data_until >= since))
