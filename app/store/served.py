"""The forecasts that were served live, kept so that they can be scored later."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from app.glucose.history import Array
from app.store.database import driver
from app.store.records import Period
from app.store.tables import served_forecasts

# The lock makes a patient who is being deleted drop out of the join, rather than fail the others' rows.
_ADD = """
    INSERT INTO served_forecasts (patient_id, method, last_reading, level, horizon_min, at, version, last_mg_dl, points)
    SELECT p.id, method, to_timestamp(last_s), level, horizon, to_timestamp(at_s), version, last_mg_dl, points
    FROM unnest(%b::bigint[], %b::text[], %b::float8[], %b::float8[], %b::int[], %b::float8[], %b::text[],
        %b::float8[], %b::bytea[]) AS s(patient_id, method, last_s, level, horizon, at_s, version, last_mg_dl, points)
    JOIN patients p ON p.id = s.patient_id ORDER BY 1, 2, 3, 4, 5 FOR KEY SHARE OF p
    ON CONFLICT DO NOTHING"""


class Served(NamedTuple):
    """The first five fields name a forecast; asking for it again adds nothing."""

    patient_id: int
    method: str
    last_reading_s: float
    level: float
    horizon_min: int
    at_s: float
    version: str
    last_mg_dl: float
    points: bytes


def pack(points: Array) -> bytes:
    return points.astype("<f4").tobytes()


def unpack(packed: bytes) -> Array:
    """Glucose, lower and upper for each step."""
    return np.frombuffer(packed, "<f4").reshape(-1, 3)


def add(connection: sa.Connection, forecasts: Sequence[Served]) -> None:
    driver(connection).execute(_ADD, [list(column) for column in zip(*forecasts, strict=True)])


def during(connection: sa.Connection, patient_id: int, method: str, period: Period) -> Sequence[sa.Row[Any]]:
    query = sa.select(served_forecasts).filter_by(patient_id=patient_id, method=method)
    return connection.execute(query.where(period.holds(served_forecasts.c.at)).order_by("at")).all()
