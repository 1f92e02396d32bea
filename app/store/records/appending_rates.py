"""Add one basal rate to each of many patients in one statement, as `appending` adds readings.

A rate that is later than all of its patient's can be no copy and no conflict. Any other is left to the writer.
"""

from collections.abc import Mapping
from typing import LiteralString, NamedTuple

import orjson

from app.ingest.live import LiveRate
from app.records.kinds import RATES
from app.store.alerts.rules import HAS_RULES
from app.store.db.database import Database, to_time
from app.store.db.faults import PartitionMissing
from app.store.records import follow_up

_APPEND: LiteralString = f"""
    WITH sent AS MATERIALIZED (
        SELECT upload.*, to_timestamp(time_s) AS time, p.*, last.time AS last_time, last.ends_at AS last_ends_at
        FROM json_to_recordset(%(uploads)s::json) upload(
            name text, time_s float8, units_an_hour float8, duration_min float8)
        CROSS JOIN LATERAL (
            SELECT id, tenant_id, xmin AS row_version, calibrated_until FROM patients
            WHERE tenant_id = %(tenant)s AND name = upload.name LIMIT 1
        ) p
        LEFT JOIN LATERAL (
            SELECT time, time + duration_min * interval '1 minute' AS ends_at FROM rates
            WHERE patient_id = p.id AND time >= %(start)s ORDER BY time DESC LIMIT 1
        ) last ON true
    ), locked AS MATERIALIZED (
        SELECT sent.* FROM sent CROSS JOIN LATERAL (
            SELECT FROM patients WHERE id = sent.id AND xmin = sent.row_version FOR NO KEY UPDATE SKIP LOCKED
        ) unchanged
        WHERE date_trunc('second', time) > coalesce(last_time, '-infinity')
            AND time > coalesce(calibrated_until, '-infinity')
    ), added AS (
        INSERT INTO rates (patient_id, time, units_an_hour, duration_min)
        SELECT id, time, units_an_hour, duration_min FROM locked RETURNING id, patient_id
    ), changed AS (
        SELECT id, tenant_id, NULL::float8 AS first_s, NULL::float8 AS newest_s, NULL::real AS newest_mg_dl,
            NULL::int AS risk_wait_s, false AS risk_is_urgent FROM locked
    ), {follow_up.STEPS}
    SELECT name, added.id, coalesce(date_part('epoch', last_ends_at - time), 0), {HAS_RULES}
    FROM locked p JOIN added ON added.patient_id = p.id"""


class AppendedRate(NamedTuple):
    id: int
    cut_off_s: float  # how much longer the rate before it was to last
    has_alert_rules: bool


async def append(database: Database, tenant_id: int, rates: Mapping[str, LiveRate]) -> dict[str, AppendedRate]:
    """Both are by the patients' names, which must have passed `Access.sees`. One that was not added is left out."""
    assert RATES.lasting is not None
    parameters = {
        "tenant": tenant_id,
        "uploads": orjson.dumps([{"name": name, **rate._asdict()} for name, rate in rates.items()]).decode(),
        "start": to_time(min(rate.time_s for rate in rates.values()) - RATES.lasting.max_s),
    }
    try:
        rows = await database.fetch(_APPEND, parameters)
    except PartitionMissing:
        return {}
    return {name: AppendedRate(*added) for name, *added in rows}
