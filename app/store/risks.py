"""Each patient's latest week-ahead risk, as the workers keep it."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple, Self

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.store.access import Access
from app.store.database import Connection, to_time
from app.store.periods import Period, within
from app.store.rows import all_records, sorted_past, streamed
from app.store.tables import hypo_risks, patients

# A risk or a refusal as JSON. An export shows it as it is, whichever release wrote it.
RiskDocument = dict[str, Any]

_NO_PROBABILITY = -1.0  # ranks below every probability


class Rank(NamedTuple):
    """A place in the ranking, which is by falling probability and then by name. The lowest comes first."""

    minus_probability: float
    patient_name: str

    @classmethod
    def of(cls, probability: float | None, patient_name: str) -> Self:
        if probability is None:
            probability = _NO_PROBABILITY
        return cls(-probability, patient_name)


@dataclass(frozen=True, slots=True)
class StoredRisk:
    """The last two are None until a worker has come to the patient."""

    patient_name: str
    computed_at: datetime | None
    answer: RiskDocument | None


def put(connection: Connection, patient_id: int, computed_s: float, answer: RiskDocument) -> None:
    values = {"computed_at": to_time(computed_s), "probability": answer.get("probability"), "answer": answer}
    row = insert(hypo_risks).values(patient_id=patient_id, **values)
    connection.execute(row.on_conflict_do_update(index_elements=["patient_id"], set_=values))


def is_at_risk(connection: Connection, patient_id: int) -> bool:
    """False also without a stored risk."""
    at_risk = hypo_risks.c.answer["at_risk"].as_boolean()
    return bool(connection.scalar(sa.select(at_risk).where(hypo_risks.c.patient_id == patient_id)))


def ranking(
    connection: Connection, access: Access, *, after: Rank | None, limit: int, descending: bool
) -> list[StoredRisk]:
    """Every patient who may be seen, in the order of `Rank`."""
    minus_probability = -sa.func.coalesce(hypo_risks.c.probability, _NO_PROBABILITY)
    query = (
        sa.select(patients.c.name.label("patient_name"), hypo_risks.c.computed_at, hypo_risks.c.answer)
        .select_from(patients.outerjoin(hypo_risks))
        .where(access.sees_rows(patients))
        .limit(limit)
    )
    query = sorted_past(query, (minus_probability, patients.c.name), after, descending=descending)
    return all_records(StoredRisk, connection.execute(query))


def stream(connection: Connection, patient_id: int, period: Period) -> Iterator[RiskDocument]:
    """The patient's one stored risk, if it was computed in the period."""
    query = sa.select(hypo_risks).filter_by(patient_id=patient_id).where(within(hypo_risks.c.computed_at, period))
    return (row.answer for row in streamed(connection, query))
