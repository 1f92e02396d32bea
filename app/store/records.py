"""A patient's readings, meals and doses, as rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import sqlalchemy as sa

from app.errors import BadInput
from app.glucose.history import Array
from app.glucose.units import DAY_S
from app.store.database import driver, to_time
from app.store.tables import readings

POSTGRES_EPOCH_S = 946_684_800  # its binary times count microseconds from the year 2000
_STILL_FRESH_S = 20 * 60  # answers go on for this long after the newest reading

# A row of COPY's binary format: the number of fields, then each field after its length.
_COPY_ROW = np.dtype(
    [
        ("fields", ">i2"),
        *(("patient_bytes", ">i4"), ("patient", ">i8")),
        *(("time_bytes", ">i4"), ("time", ">i8")),
        *(("glucose_bytes", ">i4"), ("glucose", ">f4")),
        *(("limit_bytes", ">i4"), ("limit", ">i2")),
    ]
)
_COPY_HEADER, _COPY_TRAILER = b"PGCOPY\n\xff\r\n\0" + bytes(8), b"\xff\xff"


@dataclass(frozen=True, slots=True)
class Period:
    """Both ends are included; None leaves an end open."""

    start_s: float | None = None
    end_s: float | None = None
    known_s: float = np.inf  # in a replay nothing after this is used, not even as an outcome

    def closed(self, start_s: float, end_s: float) -> tuple[float, float]:
        """The two ends, with these standing in for open ones."""
        return start_s if self.start_s is None else self.start_s, end_s if self.end_s is None else self.end_s

    def recent(self, span: tuple[float, float] | None, usual_s: float, longest_s: float) -> tuple[float, float]:
        """The part that a record's span reaches. An open start lies the usual time before the end."""
        first_s, newest_s = span or (0.0, 0.0)
        end_s = min(self.closed(0, np.inf)[1], newest_s + _STILL_FRESH_S)
        start_s = max(self.closed(end_s - usual_s, 0)[0], first_s)
        if end_s - start_s > longest_s:
            raise BadInput("period_too_long", f"`from` and `to` may be at most {longest_s / DAY_S:.0f} days apart.")
        return start_s, end_s

    def holds(self, column: sa.ColumnElement[Any]) -> sa.ColumnElement[bool]:
        return sa.and_(
            sa.true() if self.start_s is None else column >= to_time(self.start_s),
            sa.true() if self.end_s is None else column <= to_time(self.end_s),
        )


def copy_readings(connection: sa.Connection, patient_id: int, time_s: Array, glucose: Array, limit: Array) -> None:
    rows = np.empty(len(time_s), _COPY_ROW)
    rows["fields"], rows["patient"], rows["glucose"], rows["limit"] = 4, patient_id, glucose, limit
    rows["time"] = np.rint((time_s - POSTGRES_EPOCH_S) * 1000).astype(np.int64) * 1000
    for name in ("patient", "time", "glucose", "limit"):
        rows[f"{name}_bytes"] = _COPY_ROW[name].itemsize
    statement = "COPY readings (patient_id, time, glucose_mg_dl, at_limit) FROM STDIN (FORMAT binary)"
    with driver(connection).cursor() as cursor, cursor.copy(statement) as copy:
        copy.write(_COPY_HEADER + rows.tobytes() + _COPY_TRAILER)


def reading_span(connection: sa.Connection, patient_id: int) -> tuple[float, float] | None:
    """The times of the first and the newest reading."""
    ends = sa.select(sa.func.min(readings.c.time), sa.func.max(readings.c.time))
    first, newest = connection.execute(ends.where(readings.c.patient_id == patient_id)).one()
    return None if first is None else (first.timestamp(), newest.timestamp())


def select(table: sa.Table, patient_id: int, period: Period) -> sa.Select[Any]:
    order = [table.c[name] for name in ("time", "id") if name in table.c]
    return sa.select(table).where(table.c.patient_id == patient_id, period.holds(table.c.time)).order_by(*order)


def page(
    connection: sa.Connection,
    table: sa.Table,
    patient_id: int,
    period: Period,
    after: tuple[float, int] | None,
    limit: int,
) -> Sequence[sa.Row[Any]]:
    """Rows in time order, after the row with the time and id in `after`."""
    query = select(table, patient_id, period)
    if after is not None:
        time = to_time(after[0])
        later_id = table.c.id > after[1] if "id" in table.c else sa.false()
        query = query.where(table.c.time >= time, (table.c.time > time) | later_id)
    return connection.execute(query.limit(limit)).all()


def add(connection: sa.Connection, table: sa.Table, rows: Sequence[dict[str, Any]]) -> list[int]:
    if not rows:
        return []
    return list(connection.scalars(sa.insert(table).returning(table.c.id, sort_by_parameter_order=True), rows))


def delete(
    connection: sa.Connection, table: sa.Table, patient_id: int, which: sa.ColumnElement[bool]
) -> tuple[int, datetime | None]:
    """How many rows went, and the time of the earliest."""
    gone = sa.delete(table).where(table.c.patient_id == patient_id, which).returning(table.c.time).cte()
    count, earliest = connection.execute(sa.select(sa.func.count(), sa.func.min(gone.c.time))).one()
    return count, earliest
