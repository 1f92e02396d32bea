"""Changes that bear on all of a tenant's patients. None waits for a patient's lock: a note is left for a worker."""

from typing import Literal, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.store.alerts.rules import FOLLOWS_DEFAULT
from app.store.db.database import Connection
from app.store.db.rows import as_record
from app.store.db.tables import outdated_patients, patients
from app.store.patients.patients import RISK_DUE_NOW, Patient

Part = Literal["risk", "calibration", "alerts"]

_MARKS: dict[Part, dict[str, object]] = {
    "risk": {"risk_due_at": RISK_DUE_NOW},
    "calibration": {"calibrated_until": None},
}


class Note(NamedTuple):
    patient: Patient
    part: Part


def mark_all(connection: Connection, tenant_id: int, part: Part) -> None:
    """Make each patient's risk due now, or their calibration due with their next upload."""
    # SQLAlchemy's `key_share` without `read` is FOR NO KEY UPDATE, the lock that a patient's writers take.
    unlocked = sa.select(patients.c.id).filter_by(tenant_id=tenant_id).with_for_update(key_share=True, skip_locked=True)
    update = sa.update(patients).where(patients.c.id.in_(unlocked.correlate(None))).values(_MARKS[part])
    marked = update.returning(patients.c.id).cte("marked")
    locked = sa.except_(sa.select(patients.c.id).filter_by(tenant_id=tenant_id), sa.select(marked.c.id))
    locked_ids = connection.scalars(locked).all()
    if locked_ids:
        _note(connection, tenant_id, part, patients.c.id == sa.any_(sa.literal(locked_ids, sa.ARRAY(sa.BigInteger))))


def note_uncalibrated(connection: Connection, tenant_id: int, patient_id: int | None) -> None:
    """Leave a note for one patient, or with None for each who has readings."""
    which = patients.c.newest_reading_at.is_not(None) if patient_id is None else patients.c.id == patient_id
    _note(connection, tenant_id, "calibration", which)


def note_default_alerts(connection: Connection, tenant_id: int) -> None:
    """Leave a note for each patient who has no alert rules of their own."""
    _note(connection, tenant_id, "alerts", FOLLOWS_DEFAULT)


def tenants_with_notes(connection: Connection) -> list[int]:
    return list(connection.scalars(sa.select(outdated_patients.c.tenant_id).distinct()))


def take_notes(connection: Connection, tenant_id: int, limit: int) -> list[Note]:
    """Remove some notes of patients whom no one has locked, and lock those."""
    notes = outdated_patients.c
    query = sa.select(patients, notes.part).join_from(outdated_patients, patients).where(notes.tenant_id == tenant_id)
    query = query.order_by(notes.patient_id).limit(limit).with_for_update(key_share=True, skip_locked=True)
    taken = [Note(as_record(Patient, row), row.part) for row in connection.execute(query)]
    if taken:
        keys = [(note.patient.id, note.part) for note in taken]
        connection.execute(sa.delete(outdated_patients).where(sa.tuple_(notes.patient_id, notes.part).in_(keys)))
    return taken


def _note(connection: Connection, tenant_id: int, part: Part, which: sa.ColumnElement[bool]) -> None:
    rows = sa.select(patients.c.tenant_id, patients.c.id, sa.literal(part)).filter_by(tenant_id=tenant_id).where(which)
    # The weakest lock, which passes over only a patient who is being deleted.
    rows = rows.order_by(patients.c.id).with_for_update(read=True, key_share=True, skip_locked=True)
    notes = insert(outdated_patients).from_select(["tenant_id", "patient_id", "part"], rows)
    connection.execute(notes.on_conflict_do_nothing())
