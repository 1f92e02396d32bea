"""Add a few readings to each of many patients, in one statement and so with one commit.

What is new depends on the stored readings around it, so the statement compares and then sets: the caller says which
readings they expect to be there, and their own are added only if that is so. A statement reads from before it takes
a lock. So it also checks that the patient's row is still the version that it read, since every writer of readings
updates that row (`follow_up`). Postgres keeps a row's version in `xmin`.

    sent     each upload, with its patient and the readings that are stored around it
    locked   those that may go ahead: the readings are as expected, the patient is unchanged and free, and no
             calibration has read that time yet, which would call for another at once
    added    their readings
    changed  what `follow_up` needs of them, whose steps come next

The result has a row for each upload that was added, and a row with the stored readings for each that expected others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import LiteralString, NamedTuple

import orjson

from app.store.alerts.rules import HAS_RULES
from app.store.db.database import Database, to_time
from app.store.db.faults import PartitionMissing
from app.store.records import follow_up
from app.store.records.readings import ReadingSpan

_APPEND: LiteralString = f"""
    WITH sent AS MATERIALIZED (
        SELECT upload.*, p.id, p.tenant_id, p.row_version, p.calibrated_until, (
            SELECT coalesce(string_agg(timestamptz_send(time) || float4send(glucose_mg_dl), '' ORDER BY time), '')
            FROM readings
            WHERE patient_id = p.id AND time BETWEEN to_timestamp(around_from_s) AND to_timestamp(around_to_s)
                AND time BETWEEN %(start)s AND %(end)s  -- which names the partitions before the statement begins
        ) AS stored
        FROM json_to_recordset(%(uploads)s::json) upload(
            name text, time_s float8[], glucose_mg_dl real[], around_from_s float8, around_to_s float8,
            expected_hex text, risk_wait_s int, risk_is_urgent boolean)
        CROSS JOIN LATERAL (
            SELECT id, tenant_id, xmin AS row_version, calibrated_until FROM patients
            WHERE tenant_id = %(tenant)s AND name = upload.name LIMIT 1
        ) p
    ), locked AS MATERIALIZED (
        SELECT sent.* FROM sent CROSS JOIN LATERAL (
            SELECT FROM patients WHERE id = sent.id AND xmin = sent.row_version FOR NO KEY UPDATE SKIP LOCKED
        ) unchanged
        WHERE stored = decode(expected_hex, 'hex') AND to_timestamp(time_s[1]) > coalesce(calibrated_until, '-infinity')
    ), added AS (
        INSERT INTO readings (patient_id, time, glucose_mg_dl, at_limit)
        SELECT id, to_timestamp(unnest(time_s)), unnest(glucose_mg_dl), 0 FROM locked
    ), changed AS (
        SELECT id, tenant_id, time_s[1] AS first_s, time_s[cardinality(time_s)] AS newest_s,
            glucose_mg_dl[cardinality(time_s)] AS newest_mg_dl, risk_wait_s, risk_is_urgent FROM locked
    ), {follow_up.STEPS}
    SELECT NULL::bytea, name, {HAS_RULES}, date_part('epoch', first_reading_at), date_part('epoch', newest_reading_at),
        calibrated_until, EXISTS (SELECT FROM jobs WHERE patient_id = p.id AND status = 'queued') FROM noted p
    UNION ALL
    SELECT stored, name, {HAS_RULES}, NULL, NULL, NULL, NULL FROM sent p WHERE stored <> decode(expected_hex, 'hex')"""


@dataclass
class Append:
    """One patient's new readings, oldest first. The fields are the columns of `upload` in the statement."""

    name: str
    time_s: list[float]
    glucose_mg_dl: list[float]
    around_from_s: float  # the stored readings of this period decide what is new
    around_to_s: float
    expected_hex: str  # those readings, packed as in `histories`
    risk_wait_s: int | None
    risk_is_urgent: bool


class Appended(NamedTuple):
    """The readings are committed, and this is how the patient stands after them."""

    span: ReadingSpan
    calibrated_until: datetime | None
    has_queued_job: bool
    has_alert_rules: bool


class Mismatch(NamedTuple):
    """Nothing was added, since the stored readings are not those expected."""

    packed_readings: bytes
    has_alert_rules: bool


async def append(database: Database, tenant_id: int, appends: Sequence[Append]) -> dict[str, Appended | Mismatch]:
    """The outcomes by name. Each name comes once, and must have passed `Access.sees`.

    A patient has no outcome, and nothing added, if they are unknown, locked, just changed, or calibrated up to a
    later time. No one has if a partition is missing.
    """
    parameters = {
        "tenant": tenant_id,
        "uploads": orjson.dumps(appends).decode(),
        "start": to_time(min(each.around_from_s for each in appends)),
        "end": to_time(max(each.around_to_s for each in appends)),
    }
    outcomes: dict[str, Appended | Mismatch] = {}
    try:
        rows = await database.fetch(_APPEND, parameters)
    except PartitionMissing:
        return {}
    for stored, name, has_alert_rules, first_s, newest_s, calibrated_until, has_queued_job in rows:
        if stored is None:
            outcomes[name] = Appended(ReadingSpan(first_s, newest_s), calibrated_until, has_queued_job, has_alert_rules)
        else:
            outcomes[name] = Mismatch(stored, has_alert_rules)
    return outcomes
