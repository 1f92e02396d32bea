"""Records as answers show them, and all of a patient's data as one JSON or CSV file."""

import csv
import io
from collections.abc import Callable, Iterator
from typing import IO, Any

import orjson
import sqlalchemy as sa

from app.glucose.units import Unit, in_unit
from app.ingest.settling.draft import MAX_NUTRIENTS
from app.services.context import Answer
from app.store import records, served, tables
from app.store.patients import Patient
from app.store.records import Period

CSV_COLUMNS = ("record", "time", "glucose", "unit", "limit", *MAX_NUTRIENTS, "name", "units", "kind")
FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r", "\n", "'", "＝", "＋", "－", "＠")
_LIMITS = {-1: "low", 0: None, 1: "high"}


def patient_item(patient: Patient) -> Answer:
    shown = ("timezone", "condition", "weight_kg", "simulated", "created_at")
    return {"id": patient.name} | {name: getattr(patient, name) for name in shown}


def reading_item(row: sa.Row[Any], unit: Unit) -> Answer:
    return {"time": row.time, "glucose": in_unit(row.glucose_mg_dl, unit), "limit": _LIMITS[row.at_limit]}


def meal_item(row: sa.Row[Any]) -> Answer:
    return {name: getattr(row, name) for name in ("id", "time", *MAX_NUTRIENTS, "name")}


def dose_item(row: sa.Row[Any]) -> Answer:
    return {name: getattr(row, name) for name in ("id", "time", "units", "kind")}


def _rows(connection: sa.Connection, query: sa.Select[Any], item: Callable[[sa.Row[Any]], Answer]) -> Iterator[Answer]:
    return map(item, connection.execute(query.execution_options(yield_per=10_000)))


def _records(
    connection: sa.Connection, patient: Patient, period: Period, unit: Unit
) -> Iterator[tuple[str, Iterator[Answer]]]:
    yield (
        "readings",
        _rows(connection, records.select(tables.readings, patient.id, period), lambda row: reading_item(row, unit)),
    )
    yield "meals", _rows(connection, records.select(tables.meals, patient.id, period), meal_item)
    yield "insulin", _rows(connection, records.select(tables.doses, patient.id, period), dose_item)


def _derived(
    connection: sa.Connection, patient: Patient, period: Period, unit: Unit
) -> Iterator[tuple[str, Iterator[Answer]]]:
    def own(table: sa.Table, time: str) -> sa.Select[Any]:
        return sa.select(table).filter_by(patient_id=patient.id).where(period.holds(table.c[time])).order_by(time)

    def forecast(row: sa.Row[Any]) -> Answer:
        points = [[in_unit(value, unit) for value in point] for point in served.unpack(row.points)]
        return {"at": row.at, "method": row.method, "version": row.version, "level": row.level, "points": points}

    yield (
        "calibrations",
        _rows(connection, own(tables.calibrations, "data_until"), lambda row: orjson.loads(row.manifest)),
    )
    yield "served_forecasts", _rows(connection, own(tables.served_forecasts, "at"), forecast)
    yield "hypo_risk", _rows(connection, own(tables.hypo_risks, "computed_at"), lambda row: row.answer)


def write_json(connection: sa.Connection, patient: Patient, period: Period, unit: Unit, file: IO[bytes]) -> None:
    head = {"format": "glycast", "patient": patient_item(patient), "unit": unit}
    file.write(orjson.dumps(head, option=orjson.OPT_UTC_Z).removesuffix(b"}"))
    for sections in (_records, _derived):
        for name, items in sections(connection, patient, period, unit):
            file.write(f',"{name}":['.encode())
            for index, item in enumerate(items):
                file.write((b"," if index else b"") + orjson.dumps(item, option=orjson.OPT_UTC_Z))
            file.write(b"]")
    file.write(b"}")


def write_csv(connection: sa.Connection, patient: Patient, period: Period, unit: Unit, file: IO[bytes]) -> None:
    """With a byte-order mark, without which Excel misreads UTF-8."""
    text = io.TextIOWrapper(file, "utf-8-sig", newline="")
    writer = csv.DictWriter(text, CSV_COLUMNS, extrasaction="ignore")
    writer.writeheader()
    for name, items in _records(connection, patient, period, unit):
        record = {"readings": "reading", "meals": "meal", "insulin": "dose"}[name]
        for item in items:
            item |= {"record": record, "time": item["time"].isoformat().replace("+00:00", "Z")}
            if record == "reading":
                item["unit"] = unit
            elif item.get("name") and item["name"].lstrip(" ").startswith(FORMULA_MARKS):
                item["name"] = f"'{item['name']}"  # or a spreadsheet would run it
            writer.writerow(item)
    text.detach()
