"""The queue of looks at a patient's present. A check is queued in the transaction that changed the present."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import accumulate
from operator import attrgetter
from typing import Literal, LiteralString, NamedTuple

import sqlalchemy as sa

from app.store.db.database import Connection, driver
from app.store.db.rows import all_records, any_of
from app.store.db.tables import checks
from app.store.events.webhooks import IS_ENABLED

# A check of the rules comes first. It queues one for a meal, which costs more, if glucose is rising.
CheckKind = Literal["rules", "meal"]

# Whether the patient `p` is checked at all. `follow_up` shares this.
IS_WATCHED: LiteralString = f"""(
    EXISTS (SELECT FROM alerts WHERE patient_id = p.id AND has_own_rules)
    OR EXISTS (SELECT FROM default_alerts WHERE tenant_id = p.tenant_id)
    OR EXISTS (SELECT FROM webhooks
        WHERE tenant_id = p.tenant_id AND 'meal.detected' = ANY(event_types) AND {IS_ENABLED}))"""

# An upload whose statement began before the new rules were committed queues no check. A new version of the patient's
# row makes it start again.
_ADD: LiteralString = f"""
    WITH p AS (UPDATE patients SET timezone = timezone WHERE id = %(patient)s RETURNING id, tenant_id)
    INSERT INTO checks (patient_id, kind) SELECT id, 'rules' FROM p WHERE {IS_WATCHED}"""

_IS_DUE: LiteralString = "kind = %(kind)s AND (retry_at IS NULL OR retry_at <= now())"
# The advisory lock gives a patient to one worker at a time without touching the lock that uploads take. It is tried
# before the limit counts a patient, so each worker passes over those of the others. Tenants get turns, since each
# one's first check comes before anyone's second.
_CLAIM: LiteralString = f"""
    WITH waiting AS MATERIALIZED (
        SELECT patient_id, row_number() OVER (PARTITION BY tenant_id ORDER BY min(checks.id)) AS turn
        FROM checks JOIN patients ON patients.id = patient_id
        WHERE {_IS_DUE} GROUP BY tenant_id, patient_id ORDER BY turn, min(checks.id)
    ), taken AS MATERIALIZED (
        SELECT patient_id FROM waiting
        WHERE pg_try_advisory_xact_lock(%(locks)s, mod(patient_id, 2147483648)::int) LIMIT %(limit)s
    )
    SELECT p.id, p.tenant_id, p.name FROM taken JOIN patients p ON p.id = patient_id
    FOR KEY SHARE OF p SKIP LOCKED"""
_ANY_WAITING: LiteralString = f"SELECT EXISTS (SELECT FROM checks WHERE {_IS_DUE})"
# The pause grows with the check's age, so that a lasting fault costs little.
_POSTPONE = """
    INSERT INTO checks (id, patient_id, kind, reading_at, queued_at, retry_at)
    SELECT id, patient_id, 'rules', reading_at, queued_at, clock_timestamp() + least(
        greatest((now() - min(queued_at) OVER (PARTITION BY patient_id)) / 4, interval '2 seconds'),
        interval '1 minute')
    FROM unnest(%(ids)s::bigint[], %(patients)s::bigint[], %(readings)s::timestamptz[], %(queued)s::timestamptz[])
        postponed(id, patient_id, reading_at, queued_at)"""
_LOCKS: dict[CheckKind, int] = {"rules": 0x72756C65, "meal": 0x6D65616C}  # any, if every replica uses the same


@dataclass(frozen=True, slots=True)
class QueuedCheck:
    id: int
    patient_id: int
    reading_at: datetime | None  # the newest reading of the upload, if it had any
    queued_at: datetime
    retry_at: datetime | None  # of one that was postponed


class Claimed(NamedTuple):
    """All the checks of one kind that one patient had in the queue."""

    patient_id: int
    tenant_id: int
    patient_name: str
    checks: list[QueuedCheck]  # oldest first

    @property
    def reading_times_s(self) -> list[float]:
        """The newest reading of each upload that was no backfill, oldest first."""
        times_s = [check.reading_at.timestamp() for check in self.checks if check.reading_at]
        return sorted(set(accumulate(times_s, max)))

    @property
    def arrived_at(self) -> datetime:
        """It starts the metric of an event's delay. A new check counts before one that was postponed."""
        new = [check for check in self.checks if check.retry_at is None]
        return min(check.queued_at for check in new or self.checks)


def add(connection: Connection, patient_id: int) -> None:
    """Queue a check of a locked patient's new rules. A change of records queues its own, in `follow_up`."""
    driver(connection).execute(_ADD, {"patient": patient_id})


def add_for_meals(connection: Connection, patient_ids: Collection[int]) -> None:
    if patient_ids:
        connection.execute(sa.insert(checks), [{"patient_id": each, "kind": "meal"} for each in patient_ids])


def claim(connection: Connection, kind: CheckKind, max_patients: int) -> list[Claimed]:
    """Take checks from the queue. They are back in it unless the transaction commits."""
    ((any_waiting,),) = driver(connection).execute(_ANY_WAITING, {"kind": kind})
    if not any_waiting:
        return []
    rows = driver(connection).execute(_CLAIM, {"kind": kind, "limit": max_patients, "locks": _LOCKS[kind]}).fetchall()
    patient_ids = [patient_id for patient_id, *_ in rows]
    taken = sa.delete(checks).where(checks.c.kind == kind, checks.c.patient_id == any_of(patient_ids, sa.BigInteger))
    by_patient: dict[int, list[QueuedCheck]] = defaultdict(list)
    for check in sorted(all_records(QueuedCheck, connection.execute(taken.returning(checks))), key=attrgetter("id")):
        by_patient[check.patient_id].append(check)
    # Another worker may have finished a patient's checks just before the lock was taken.
    return [
        Claimed(patient_id, tenant_id, name, by_patient[patient_id])
        for patient_id, tenant_id, name in rows
        if patient_id in by_patient
    ]


def postpone(connection: Connection, claimed: Sequence[Claimed], *, readings_since_s: float) -> None:
    """Put checks of the rules back, with their ids and ages. The patient's next upload brings them forward."""
    kept = [check for each in claimed for check in _worth_keeping(each.checks, readings_since_s)]
    if kept:
        parameters = {
            "ids": [check.id for check in kept],
            "patients": [check.patient_id for check in kept],
            "readings": [check.reading_at for check in kept],
            "queued": [check.queued_at for check in kept],
        }
        driver(connection).execute(_POSTPONE, parameters)


def count(connection: Connection) -> int:
    return connection.execute(sa.select(sa.func.count()).select_from(checks)).scalar_one()


def _worth_keeping(own_checks: list[QueuedCheck], readings_since_s: float) -> set[QueuedCheck]:
    """The oldest, the newest and those of recent readings, so that a lasting fault does not fill the queue."""
    recent = [check for check in own_checks if check.reading_at and check.reading_at.timestamp() > readings_since_s]
    return {own_checks[0], *recent, own_checks[-1]}
