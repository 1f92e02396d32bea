"""A patient's records as the documents that Nightscout's clients read."""

from dataclasses import dataclass
from datetime import datetime
from itertools import zip_longest

from app.glucose.units import MINUTE_S
from app.services.batches import MAX_BATCH
from app.services.nightscout.documents import SgvEntry, Treatment, derived_id
from app.store import readings
from app.store.database import Connection
from app.store.entries import DOSES, MEALS, Entry, Stored
from app.store.patients import Patient
from app.store.periods import Period
from app.store.readings import StoredReading

# Each arrow with the rate, in mg/dL a minute, above which it is shown. Below them all is DoubleDown.
_ARROWS = {"DoubleUp": 3, "SingleUp": 2, "FortyFiveUp": 1, "Flat": -1, "FortyFiveDown": -2, "SingleDown": -3}
_MAX_TREND_GAP_MIN = 21  # readings that lie further apart give no arrow


@dataclass(frozen=True, slots=True)
class TreatmentFilter:
    """None stands for any."""

    period: Period
    source_name: str | None
    event_type: str | None


def entries(connection: Connection, patient: Patient, period: Period, count: int) -> list[SgvEntry]:
    """Newest first. One more is read than is given, since each arrow is worked out from the reading before."""
    count = min(count, MAX_BATCH)
    newest = readings.newest(connection, patient.id, period, count + 1)
    return [_sgv_entry(reading, before) for reading, before in zip_longest(newest[:count], newest[1:])]


def treatments(connection: Connection, patient: Patient, wanted: TreatmentFilter, count: int) -> list[Treatment]:
    """Newest first. A meal and a dose that came as one treatment are one again."""
    count = min(count, MAX_BATCH)
    by_id: dict[str, Treatment] = {}
    for meal in MEALS.newest(connection, patient.id, wanted.period, wanted.source_name, count):
        treatment = _treatment_for(meal, MEALS.name, by_id)
        treatment["eventType"] = "Carb Correction"
        treatment["carbs"] = meal.entry.carbs_g
        treatment["foodType"] = meal.entry.name
    for dose in DOSES.newest(connection, patient.id, wanted.period, wanted.source_name, count):
        treatment = _treatment_for(dose, DOSES.name, by_id)
        treatment["eventType"] = "Meal Bolus" if treatment["carbs"] else "Correction Bolus"
        treatment["insulin"] = dose.entry.units
    newest = sorted(by_id.values(), key=lambda treatment: treatment["created_at"], reverse=True)[:count]
    if wanted.event_type is None:
        return newest
    return [treatment for treatment in newest if treatment["eventType"] == wanted.event_type]


def _sgv_entry(reading: StoredReading, before: StoredReading | None) -> SgvEntry:
    time_ms = round(reading.time.timestamp() * 1000)
    spelled_time = _spelled(reading.time)
    return SgvEntry(
        _id=derived_id(time_ms),
        date=time_ms,
        dateString=spelled_time,
        sysTime=spelled_time,
        utcOffset=0,
        type="sgv",
        sgv=round(reading.glucose_mg_dl),
        direction=_arrow(reading, before),
        device="glycast",
    )


def _arrow(reading: StoredReading, before: StoredReading | None) -> str:
    if before is None:
        return "NONE"
    gap_min = (reading.time - before.time).total_seconds() / MINUTE_S
    if gap_min > _MAX_TREND_GAP_MIN:
        return "NONE"
    rate = (reading.glucose_mg_dl - before.glucose_mg_dl) / gap_min
    for arrow, min_rate in _ARROWS.items():
        if rate > min_rate:
            return arrow
    return "DoubleDown"


def _treatment_for(stored: Stored[Entry], table_name: str, by_id: dict[str, Treatment]) -> Treatment:
    """The treatment that a meal or a dose is part of. It is added to `by_id` if it is not there yet."""
    entry = stored.entry
    treatment_id = entry.source_id or derived_id([table_name, stored.id])
    if treatment_id not in by_id:
        by_id[treatment_id] = Treatment(_id=treatment_id, created_at=_spelled(entry.time), carbs=None, insulin=None)
    treatment = by_id[treatment_id]
    if entry.source_key:
        treatment["identifier"] = entry.source_key
        treatment["uuid"] = entry.source_key
        treatment["syncIdentifier"] = entry.source_key
    return treatment


def _spelled(time: datetime) -> str:
    return time.isoformat(timespec="milliseconds").replace("+00:00", "Z")
