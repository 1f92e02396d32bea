"""What Nightscout uploaders write and read, mapped onto readings, meals and doses."""

import hashlib
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from app.glucose.units import DAY_S
from app.ingest.formats import nightscout
from app.ingest.settling.draft import Draft
from app.ingest.settling.settle import Entries, Options, settle
from app.services import records as recording
from app.services.context import Answer
from app.store import records
from app.store.patients import Patient
from app.store.records import Period
from app.store.tables import doses, meals, readings

# The rate in mg/dL a minute from which each arrow starts.
_ARROWS = (
    (3, "DoubleUp"),
    (2, "SingleUp"),
    (1, "FortyFiveUp"),
    (-1, "Flat"),
    (-2, "FortyFiveDown"),
    (-3, "SingleDown"),
)
_LONGEST_TREND_MIN = 21


def add_entries(connection: sa.Connection, patient: Patient, entries: Sequence[Answer], now_s: float) -> list[Answer]:
    """Uploaders resend all of a batch that is refused, so one bad entry is marked in the reply and no more."""
    draft = Draft(year_first_only=True)
    for index, entry in enumerate(entries):
        nightscout.add_entry(draft, index, entry)
    report = recording.store(connection, patient, settle(draft, Options(patient.timezone, now_s)))["readings"]
    ids = [{"_id": _entry_id(entry.get("date") or entry.get("dateString"))} for entry in entries]
    return _noted([given | entry for given, entry in zip(ids, entries, strict=True)], report)


def put_treatments(
    connection: sa.Connection, patient: Patient, treatments: Sequence[Answer], now_s: float
) -> list[Answer]:
    """A treatment replaces the stored one with its `_id` or its uploader's key."""
    names = [nightscout.identity(treatment) for treatment in treatments]
    latest = {name["source_key"] or name["source_id"]: index for index, name in enumerate(names)}
    draft = Draft(year_first_only=True)
    for index in latest.values():
        nightscout.add_treatment(draft, index, treatments[index])
    new = settle(draft, Options(patient.timezone, now_s, planned_s=DAY_S))  # Loop lets people enter a meal ahead
    for table, entries in ((meals, new.meals), (doses, new.doses)):
        _remove_replaced(connection, table, patient, {index: names[index] for index in latest.values()}, entries)
    reports = recording.store(connection, patient, new)
    replies = [treatment | {"_id": name["source_id"]} for treatment, name in zip(treatments, names, strict=True)]
    return _noted(_noted(replies, reports["meals"]), reports["insulin"])


def _remove_replaced(
    connection: sa.Connection, table: sa.Table, patient: Patient, names: dict[int, Answer], new: Entries
) -> None:
    """An edit that cannot be read leaves the stored entry as it is."""
    unreadable, wanted = {row for row, _ in new.rejected}, dict(new.rows)
    rows = {value: row for row, name in names.items() for value in name.values() if value and row not in unreadable}
    named = sa.bindparam("names", list(rows), sa.ARRAY(sa.Text))
    own = sa.select(table).where(table.c.patient_id == patient.id, table.c.source_id.is_not(None))
    outdated = []
    for stored in connection.execute(
        own.where((table.c.source_id == sa.any_(named)) | (table.c.source_key == sa.any_(named)))
    ):
        entry = wanted.get(rows.get(stored.source_id, rows.get(stored.source_key, -1)))
        if entry is None or any(getattr(stored, column) != value for column, value in entry.items()):
            outdated.append(stored.id)
    if outdated:
        recording.delete_entries(connection, table, patient, table.c.id.in_(outdated))


def delete_treatment(connection: sa.Connection, patient: Patient, name: str) -> int:
    return sum(recording.delete_entries(connection, table, patient, _is_named(table, name)) for table in (meals, doses))


def _is_named(table: sa.Table, name: str) -> sa.ColumnElement[bool]:
    return (table.c.source_id == name) | (table.c.source_key == name)


def _noted(replies: list[Answer], report: Answer) -> list[Answer]:
    for note in (*report["rejected"], *report["conflicting"]):
        replies[note["index"]]["notStored"] = note["reason"]
    return replies


def _entry_id(time: object) -> str:
    return hashlib.sha256(ascii(time).encode()).hexdigest()[:24]


def _newest(connection: sa.Connection, table: sa.Table, query: sa.Select[Any], count: int) -> Sequence[sa.Row[Any]]:
    return connection.execute(query.order_by(None).order_by(table.c.time.desc()).limit(count)).all()


def _spelled(row: sa.Row[Any]) -> str:
    return str(row.time.isoformat(timespec="milliseconds").replace("+00:00", "Z"))


def entries(connection: sa.Connection, patient: Patient, period: Period, count: int) -> list[Answer]:
    """Newest first, with the arrow worked out from the reading before."""
    rows, found = _newest(connection, readings, records.select(readings, patient.id, period), count + 1), []
    for row, before in zip(rows[:count], [*rows[1:], None], strict=False):
        date, direction = round(row.time.timestamp() * 1000), "NONE"
        if before is not None and (minutes := (row.time - before.time).total_seconds() / 60) <= _LONGEST_TREND_MIN:
            rate = (row.glucose_mg_dl - before.glucose_mg_dl) / minutes
            direction = next((arrow for lowest, arrow in _ARROWS if rate > lowest), "DoubleDown")
        times = {"date": date, "dateString": _spelled(row), "sysTime": _spelled(row), "utcOffset": 0}
        reading = {"type": "sgv", "sgv": round(row.glucose_mg_dl), "direction": direction, "device": "glycast"}
        found.append({"_id": _entry_id(date)} | times | reading)
    return found


def treatments(
    connection: sa.Connection, patient: Patient, period: Period, name: str | None, count: int
) -> list[Answer]:
    """Newest first. A meal and a dose that came as one treatment are one again."""
    found: dict[str, Answer] = {}
    for table in (meals, doses):
        query = records.select(table, patient.id, period)
        for row in _newest(connection, table, query if name is None else query.where(_is_named(table, name)), count):
            own_id = row.source_id or _entry_id([table.name, row.id])
            treatment = found.setdefault(
                own_id, {"_id": own_id, "created_at": _spelled(row), "carbs": None, "insulin": None}
            )
            if row.source_key:
                treatment |= dict.fromkeys(("identifier", "uuid", "syncIdentifier"), row.source_key)
            if table is meals:
                treatment |= {"eventType": "Carb Correction", "carbs": row.carbs_g, "foodType": row.name}
            else:
                treatment |= {
                    "eventType": "Meal Bolus" if treatment["carbs"] else "Correction Bolus",
                    "insulin": row.units,
                }
    return sorted(found.values(), key=lambda treatment: treatment["created_at"], reverse=True)[:count]
