"""Store and remove a patient's records. The caller holds the patient's lock."""

from collections import defaultdict
from datetime import datetime
from typing import Any

import numpy as np
import sqlalchemy as sa

from app.errors import BadInput, NotFound, Refusal
from app.glucose import merging
from app.glucose.units import DAY_S, HOUR_S, VERY_LOW_MG_DL
from app.ingest.settling.draft import MAX_LISTED, MAX_NUTRIENTS, Draft, Rejections
from app.ingest.settling.settle import Entries, Options, Readings, Records, settle
from app.services import jobs
from app.services.context import Answer
from app.store import calibrations, histories, patients, records, tables
from app.store.database import to_time
from app.store.patients import Patient
from app.store.records import Period

# Entries at one time with the same first column are one entry; the others hold its amounts.
_COLUMNS = {"meals": ("name", *MAX_NUTRIENTS), "doses": ("kind", "units")}


def store(connection: sa.Connection, patient: Patient, new: Records, *, dry_run: bool = False) -> Answer:
    """A report for each of readings, meals and insulin."""
    readings, added_s = _store_readings(connection, patient, new.readings, dry_run)
    meals, meals_s = _store_entries(connection, tables.meals, patient, new.meals, dry_run)
    doses, doses_s = _store_entries(connection, tables.doses, patient, new.doses, dry_run)
    if not dry_run and (changed_s := added_s + meals_s + doses_s):
        jobs.calibrate_if_due(connection, patient, min(changed_s))
        serious_low = bool((new.readings.glucose_mg_dl < VERY_LOW_MG_DL).any())
        if added_s and (serious_low or to_time(added_s[0] + HOUR_S) < datetime.now().astimezone()):
            patients.update(connection, patient.id, risk_due_at=sa.func.now())  # too much to wait for the hourly round
    return {"readings": readings, "meals": meals, "insulin": doses}


def _report(stored: int, duplicates: int, conflicts: list[tuple[int, str]], count: int, rejected: Rejections) -> Answer:
    return {
        "stored": stored,
        "duplicates": duplicates,
        "conflicts": count,
        "conflicting": [{"index": row, "reason": reason} for row, reason in conflicts],
        "rejected": [{"index": row, "reason": reason} for row, reason in sorted(rejected)],
    }


def _store_readings(
    connection: sa.Connection, patient: Patient, new: Readings, dry_run: bool
) -> tuple[Answer, list[float]]:
    """The report, and the time of the earliest reading stored, if any was."""
    if not len(new.time_s):
        return _report(0, 0, [], 0, new.rejected), []
    margin_s = 2 * HOUR_S if np.isfinite(new.other_s).any() else 60
    known = histories.load_readings(connection, patient.id, new.time_s.min() - margin_s, new.time_s.max() + margin_s)
    time_s = merging.choose_pass(new.time_s, new.other_s, new.glucose_mg_dl, *known)
    verdicts, met = merging.classify(time_s, new.glucose_mg_dl, new.stream, *known)
    fresh, clashing = (np.flatnonzero(verdicts == verdict) for verdict in (merging.NEW, merging.CONFLICT))
    fresh = fresh[np.argsort(time_s[fresh])]
    if len(fresh) and not dry_run:
        records.copy_readings(connection, patient.id, time_s[fresh], new.glucose_mg_dl[fresh], new.limit[fresh])
    conflicts = [(int(new.row[i]), f"this instant already has {met[i]:.0f} mg/dL") for i in clashing[:MAX_LISTED]]
    duplicates = len(time_s) - len(fresh) - len(clashing)
    return _report(len(fresh), duplicates, conflicts, len(clashing), new.rejected), time_s[fresh[:1]].tolist()


def _store_entries(
    connection: sa.Connection, table: sa.Table, patient: Patient, new: Entries, dry_run: bool
) -> tuple[Answer, list[float]]:
    """Two different entries at one time in one upload are both real. Against a stored one, they conflict."""
    label, *amounts = _COLUMNS[table.name]
    times_s = [entry["time"].timestamp() for _, entry in new.rows]
    known: dict[datetime, list[dict[str, Any]]] = defaultdict(list)
    if times_s:
        for stored in connection.execute(records.select(table, patient.id, Period(min(times_s), max(times_s)))):
            known[stored.time].append(stored._asdict())
    sources = sa.bindparam(
        "sources", [each["source_id"] for _, each in new.rows if each["source_id"]], sa.ARRAY(sa.Text)
    )
    named = sa.select(table).where(table.c.patient_id == patient.id, table.c.source_id == sa.any_(sources))
    by_source = {stored.source_id: stored._asdict() for stored in connection.execute(named)} if sources.value else {}
    fresh, matched, conflicts = [], [], []
    for row, entry in new.rows:
        # No more than a meal's worth is compared, so that a file with one time throughout stays cheap.
        rivals = [each for each in known[entry["time"]][-200:] if _agree(each[label], entry[label])]
        twin = next((each for each in rivals if all(_agree(each[name], entry[name]) for name in amounts)), None)
        clash = next(
            (each for each in rivals if "id" in each and _is_rival(each, entry, label)),
            by_source.get(entry["source_id"]),
        )
        if twin is None and clash is not None:
            conflicts.append((row, f"entry {clash['id']} has this time or id, and differs"))
            continue
        if twin is None:
            twin = entry | {"patient_id": patient.id}
            fresh.append(twin)
            known[entry["time"]].append(twin)
        matched.append((row, twin))
    for entry, entry_id in zip(fresh, [] if dry_run else records.add(connection, table, fresh), strict=False):
        entry["id"] = entry_id
    report = _report(len(fresh), len(matched) - len(fresh), conflicts[:MAX_LISTED], len(conflicts), new.rejected)
    report["ids"] = {row: entry.get("id") for row, entry in matched}
    return report, [entry["time"].timestamp() for entry in fresh]


def _agree(one: object, other: object) -> bool:
    """A value that was not given agrees with any."""
    if isinstance(one, float) and isinstance(other, float):
        return abs(one - other) < 0.005
    return one is None or other is None or one == other


def _is_rival(stored: dict[str, Any], entry: dict[str, Any], label: str) -> bool:
    """An uploader's own ids tell two entries apart, whatever their times."""
    return bool(stored[label] == entry[label]) and not (stored["source_id"] and entry["source_id"])


def delete_readings(connection: sa.Connection, patient: Patient, period: Period) -> int:
    """Calibrations and served forecasts that rest on those readings go with them."""
    count, earliest = records.delete(connection, tables.readings, patient.id, period.holds(tables.readings.c.time))
    if earliest is not None:
        served = tables.served_forecasts
        connection.execute(
            sa.delete(served).where(served.c.patient_id == patient.id, period.holds(served.c.last_reading))
        )
        calibrations.delete_since(connection, patient.id, earliest)
        patients.update(connection, patient.id, risk_due_at=sa.func.now())
        jobs.calibrate_if_due(connection, patient, earliest.timestamp())
    return count


def delete_entries(connection: sa.Connection, table: sa.Table, patient: Patient, which: sa.ColumnElement[bool]) -> int:
    count, earliest = records.delete(connection, table, patient.id, which)
    if earliest is not None:
        jobs.calibrate_if_due(connection, patient, earliest.timestamp())
    return count


def no_entry(table: sa.Table, entry_id: int) -> NotFound:
    what = table.name.removesuffix("s")
    return NotFound(f"{what}_not_found", f"This patient has no {what} with the id {entry_id}.")


def get_entry(connection: sa.Connection, table: sa.Table, patient: Patient, entry_id: int) -> sa.Row[Any]:
    row = connection.execute(sa.select(table).filter_by(patient_id=patient.id, id=entry_id)).first()
    if row is None:
        raise no_entry(table, entry_id)
    return row


def change_meal(
    connection: sa.Connection, patient: Patient, meal_id: int, changes: Answer, now_s: float
) -> sa.Row[Any]:
    meals = tables.meals
    old = get_entry(connection, meals, patient, meal_id)
    draft, wanted = Draft(iso_only=True), old._asdict() | {"time": old.time.isoformat()} | changes
    draft.meal(0, wanted["time"], wanted, wanted["name"])
    new = settle(draft, Options(patient.timezone, now_s, planned_s=0 if "time" in changes else DAY_S)).meals
    if not new.rows:
        raise BadInput("invalid_request", f"{new.rejected[0][1]}.")
    values = {name: new.rows[0][1][name] for name in ("time", *_COLUMNS["meals"])}
    same = sa.select(meals.c.id).filter_by(patient_id=patient.id, **values).where(meals.c.id != meal_id)
    if twin := connection.scalar(same):
        raise Refusal("duplicate_meal", f"The change would make this a copy of meal {twin}. Delete it instead.")
    changed = connection.execute(sa.update(meals).filter_by(id=meal_id).values(values).returning(meals)).one()
    jobs.calibrate_if_due(connection, patient, min(old.time, changed.time).timestamp())
    return changed
