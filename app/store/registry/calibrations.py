"""Calibrations of patients. Each adjusts one base version from its `data_until` on; for meal flags, after it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import orjson
import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import distinct_on, insert

from app.models.base import Weights
from app.store.db.database import Connection, to_time
from app.store.db.periods import Period, within
from app.store.db.rows import Select, all_records, first_record, streamed
from app.store.db.tables import calibrations
from app.store.registry.artifacts import Artifact, Manifest

# Past meal flags depend on their calibrations, and must never move. This is also the condition of an index.
_MAY_BE_PRUNED = sa.text("kind <> 'meal_detection'")
_MAX_PRUNED_AT_ONCE = 1000


@dataclass(frozen=True, slots=True)
class StoredCalibration:
    version: str
    base_version: str
    data_until: datetime
    created_at: datetime
    manifest: str
    arrays: bytes

    @property
    def data_until_s(self) -> float:
        return self.data_until.timestamp()

    def weights(self) -> Weights:
        """Open the artifact, which is refused if it is damaged."""
        return Artifact.parse(self.manifest, self.arrays, self.version).weights()


def in_force(
    connection: Connection, patient_id: int, kind: str, base_version: str, at_s: float
) -> StoredCalibration | None:
    data_until = calibrations.c.data_until
    earlier = _series(patient_id, kind, base_version).where(data_until <= to_time(at_s))
    return first_record(StoredCalibration, connection.execute(earlier.order_by(data_until.desc()).limit(1)))


def during(
    connection: Connection, patient_id: int, kind: str, base_version: str, start_s: float, end_s: float
) -> list[StoredCalibration]:
    """The one in force at the start, and those that took over before the end, in order."""
    first = in_force(connection, patient_id, kind, base_version, start_s)
    data_until = calibrations.c.data_until
    query = _series(patient_id, kind, base_version).where(data_until > to_time(start_s), data_until <= to_time(end_s))
    later = all_records(StoredCalibration, connection.execute(query.order_by(data_until)))
    return later if first is None else [first, *later]


def newest_by_base_version(connection: Connection, patient_id: int, period: Period) -> dict[str, StoredCalibration]:
    columns = calibrations.c
    query = _in_period(patient_id, period).ext(distinct_on(columns.base_version))
    rows = connection.execute(query.order_by(columns.base_version, columns.data_until.desc()))
    return {calibration.base_version: calibration for calibration in all_records(StoredCalibration, rows)}


def base_versions(connection: Connection, patient_id: int) -> set[str]:
    """Those that have ever been fitted to a patient."""
    return set(connection.scalars(sa.select(calibrations.c.base_version).filter_by(patient_id=patient_id).distinct()))


def stream_manifests(connection: Connection, patient_id: int, period: Period) -> Iterator[Manifest]:
    """Oldest first."""
    query = _in_period(patient_id, period).order_by(calibrations.c.data_until)
    return (orjson.loads(row.manifest) for row in streamed(connection, query))


def add(connection: Connection, patient_id: int, base_version: str, data_until_s: float, artifact: Artifact) -> None:
    """It replaces one that was fitted to the same version on readings up to the same time."""
    slot = {"patient_id": patient_id, "base_version": base_version, "data_until": to_time(data_until_s)}
    content = artifact.columns() | {"created_at": sa.func.now(), "pruning_stage": 0}
    row = insert(calibrations).values(slot | content)
    connection.execute(row.on_conflict_do_update(index_elements=[*slot, "kind"], set_=content))


def delete(connection: Connection, patient_id: int, period: Period) -> None:
    """Those whose data ends in a period."""
    of_patient = sa.delete(calibrations).filter_by(patient_id=patient_id)
    connection.execute(of_patient.where(within(calibrations.c.data_until, period)))


def delete_superseded(connection: Connection, patient_id: int, period: Period) -> None:
    """As `delete`, but the last of each series in the period stays, since it is in force after it."""
    columns, later = calibrations.c, calibrations.alias("later").c
    successor = sa.exists().where(
        later.patient_id == patient_id,
        later.kind == columns.kind,
        later.base_version == columns.base_version,
        later.data_until > columns.data_until,
        within(later.data_until, period),
    )
    of_patient = sa.delete(calibrations).filter_by(patient_id=patient_id)
    connection.execute(of_patient.where(within(columns.data_until, period), successor.correlate(calibrations)))


def prune_some(connection: Connection, *, keep_all: timedelta, keep_weekly: timedelta) -> bool:
    """Thin series with age: first to the earliest of each week, and then to none. The newest of each always stays.

    A series is looked at only when one of its calibrations has passed an age limit. False if none had.
    """
    columns = calibrations.c
    for stage, age in enumerate((keep_all, keep_weekly)):
        has_aged = (columns.pruning_stage == stage) & (columns.created_at < sa.func.now() - age)
        query = sa.select(columns.id).where(_MAY_BE_PRUNED, has_aged).order_by(columns.created_at)
        aged_ids = connection.scalars(query.limit(_MAX_PRUNED_AT_ONCE).with_for_update(skip_locked=True)).all()
        if aged_ids:
            _thin_series_of(connection, aged_ids, keep_all, keep_weekly)
            connection.execute(sa.update(calibrations).where(columns.id.in_(aged_ids)).values(pruning_stage=stage + 1))
            return True
    return False


def _thin_series_of(connection: Connection, ids: Sequence[int], keep_all: timedelta, keep_weekly: timedelta) -> None:
    columns = calibrations.c
    series = (columns.patient_id, columns.kind, columns.base_version)
    their_series = sa.select(*series).where(columns.id.in_(ids)).correlate(None)
    week = sa.func.date_trunc("week", columns.data_until)
    from_newest = sa.func.row_number().over(partition_by=series, order_by=columns.data_until.desc())
    in_week = sa.func.row_number().over(partition_by=(*series, week), order_by=columns.data_until)
    numbered = (
        sa.select(columns.id, columns.created_at, from_newest.label("from_newest"), in_week.label("in_week"))
        .where(sa.tuple_(*series).in_(their_series))
        .subquery()
    )
    is_superseded = numbered.c.from_newest > 1
    is_expired = numbered.c.created_at < sa.func.now() - keep_weekly
    is_thinned_out = (numbered.c.created_at < sa.func.now() - keep_all) & (numbered.c.in_week > 1)
    unwanted = sa.select(numbered.c.id).where(is_superseded, is_expired | is_thinned_out)
    # One that another worker has locked is theirs to delete.
    unlocked = sa.select(columns.id).where(columns.id.in_(unwanted)).with_for_update(skip_locked=True).correlate(None)
    connection.execute(sa.delete(calibrations).where(columns.id.in_(unlocked)))


def _series(patient_id: int, kind: str, base_version: str) -> Select:
    return sa.select(calibrations).filter_by(patient_id=patient_id, kind=kind, base_version=base_version)


def _in_period(patient_id: int, period: Period) -> Select:
    return sa.select(calibrations).filter_by(patient_id=patient_id).where(within(calibrations.c.data_until, period))
