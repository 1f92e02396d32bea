"""Each patient's latest weekly risk, as the workers keep it."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.store import patients as patient_store
from app.store.database import to_time
from app.store.keys import Caller
from app.store.patients import Patient
from app.store.tables import hypo_risks, patients

REFRESH = timedelta(hours=1)
UNRANKED = -1.0  # sorts below every probability


def take_due(connection: sa.Connection) -> Patient | None:
    """The patient who has waited longest, locked, so that no upload or other worker comes between."""
    due = sa.select(patients).where(patients.c.risk_due_at <= sa.func.now()).order_by(patients.c.risk_due_at)
    row = connection.execute(due.limit(1).with_for_update(key_share=True, skip_locked=True)).first()
    return None if row is None else Patient.of(row)


def put(connection: sa.Connection, patient_id: int, at_s: float, answer: dict[str, Any]) -> None:
    values = {"computed_at": to_time(at_s), "probability": answer.get("probability"), "answer": answer}
    row = insert(hypo_risks).values(patient_id=patient_id, **values)
    connection.execute(row.on_conflict_do_update(index_elements=["patient_id"], set_=values))
    patient_store.update(connection, patient_id, risk_due_at=sa.func.now() + REFRESH)


def ranking(
    connection: sa.Connection, caller: Caller, after: tuple[float, str] | None, limit: int
) -> Sequence[sa.Row[*tuple[Any, ...]]]:
    """By falling probability and then by name. `after` holds the `rank` and the name of the last row given."""
    rank = (-sa.func.coalesce(hypo_risks.c.probability, UNRANKED)).label("rank")
    columns = (patients.c.name, rank, hypo_risks.c.computed_at, hypo_risks.c.answer)
    query = patient_store.visible(caller).outerjoin(hypo_risks).with_only_columns(*columns)
    if after is not None:
        query = query.where(sa.tuple_(rank, patients.c.name) > after)
    return connection.execute(query.order_by(rank, patients.c.name).limit(limit)).all()
