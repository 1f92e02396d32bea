"""A patient's records as arrays. Postgres packs each table's rows into one value, which NumPy reads whole."""

from collections.abc import Sequence
from typing import Any, LiteralString, NamedTuple

import numpy as np
import sqlalchemy as sa

from app.glucose.history import NUTRIENTS, Array, History
from app.store import records
from app.store.database import Database, driver, to_time
from app.store.patients import Patient
from app.store.records import POSTGRES_EPOCH_S, Period
from app.store.tables import doses

_READING = np.dtype([("time", ">i8"), ("glucose", ">f4")])
_NO_MEALS, _NO_BOLUSES = np.empty((0, 1 + len(NUTRIENTS))), np.empty((0, 2))

_IN_PERIOD: LiteralString = "patient_id = p.id AND time BETWEEN %(start)s AND %(end)s"
_SECONDS: LiteralString = "float8send(date_part('epoch', time))"
_READINGS: LiteralString = f"""
    (SELECT string_agg(timestamptz_send(time) || float4send(glucose_mg_dl), '')
     FROM (SELECT time, glucose_mg_dl FROM readings WHERE {_IN_PERIOD} ORDER BY time) r)"""
_RECORDS: LiteralString = f"""{_READINGS},
    (SELECT string_agg({_SECONDS} || float8send(carbs_g) || float8send(coalesce(protein_g, 'NaN'))
        || float8send(coalesce(fat_g, 'NaN')) || float8send(coalesce(fiber_g, 'NaN'))
        || float8send(coalesce(calories, 'NaN')), '')
     FROM (SELECT * FROM meals WHERE {_IN_PERIOD} ORDER BY time) m),
    (SELECT string_agg({_SECONDS} || float8send(units), '')
     FROM (SELECT time, units FROM doses WHERE {_IN_PERIOD} AND kind = 'bolus' ORDER BY time) d)"""
_ONE_PATIENT: LiteralString = "FROM (SELECT %(patient)s::bigint AS id) p"
_FORECAST_INPUTS: LiteralString = f"""
    SELECT p.id, p.name, p.simulated, v.version, c.version, c.manifest, c.arrays,
        p.timezone, p.condition, p.weight_kg, {_RECORDS}
    FROM (SELECT coalesce((SELECT version FROM active_models
        WHERE tenant_id = %(tenant)s AND kind = 'forecast' AND method = %(method)s), %(shipped)s) AS version) v
    CROSS JOIN unnest(%(names)s::text[]) asked(name)
    CROSS JOIN LATERAL (SELECT * FROM patients WHERE tenant_id = %(tenant)s AND name = asked.name LIMIT 1) p
    LEFT JOIN LATERAL (SELECT version, manifest, arrays FROM calibrations
        WHERE patient_id = p.id AND kind = 'forecast' AND base_version = v.version AND data_until <= %(end)s
        ORDER BY data_until DESC LIMIT 1) c ON true"""


class ForecastInput(NamedTuple):
    """All that a forecast needs of one patient."""

    patient_id: int
    name: str
    simulated: bool
    version: str
    personal_version: str | None
    personal_manifest: str
    personal_arrays: bytes
    history: History


def load(connection: sa.Connection, patient: Patient, start_s: float, end_s: float) -> History:
    row = _one_row(connection, f"SELECT {_RECORDS} {_ONE_PATIENT}", patient.id, start_s, end_s)
    return _history(patient.timezone, patient.condition, patient.weight_kg, *row)


def load_readings(connection: sa.Connection, patient_id: int, start_s: float, end_s: float) -> tuple[Array, Array]:
    return _readings(*_one_row(connection, f"SELECT {_READINGS} {_ONE_PATIENT}", patient_id, start_s, end_s))


def has_doses(connection: sa.Connection, patient_id: int, start_s: float, end_s: float) -> bool:
    return connection.execute(records.select(doses, patient_id, Period(start_s, end_s)).limit(1)).first() is not None


async def forecast_inputs(
    database: Database, tenant_id: int, names: Sequence[str], method: str, shipped: str, start_s: float, end_s: float
) -> list[ForecastInput]:
    """In one round trip: the patients' records, the active version, and each one's calibration for it."""
    model = {"tenant": tenant_id, "method": method, "shipped": shipped}
    rows = await database.fetch(
        _FORECAST_INPUTS, {"names": names, **model, "start": to_time(start_s), "end": to_time(end_s)}
    )
    return [ForecastInput._make((*row[:7], _history(*row[7:]))) for row in rows]


def _one_row(connection: sa.Connection, query: LiteralString, patient_id: int, start_s: float, end_s: float) -> Any:
    parameters = {"patient": patient_id, "start": to_time(start_s), "end": to_time(end_s)}
    return driver(connection).execute(query, parameters, binary=True).fetchone()


def _readings(packed: bytes | None) -> tuple[Array, Array]:
    rows = np.frombuffer(packed or b"", _READING)
    return (rows["time"] + POSTGRES_EPOCH_S * 10**6) / 1e6, rows["glucose"].astype(np.float64)


def _history(
    timezone: str, condition: Any, weight_kg: float | None, readings: bytes, meals: bytes, boluses: bytes
) -> History:
    def log(packed: bytes | None, empty: Array) -> Array:
        return np.frombuffer(packed, ">f8").astype(np.float64).reshape(-1, empty.shape[1]) if packed else empty

    logs = log(meals, _NO_MEALS), log(boluses, _NO_BOLUSES)
    return History(*_readings(readings), *logs, timezone, condition, weight_kg)
