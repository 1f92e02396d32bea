"""A patient's records as arrays. Postgres packs each table's rows into one value, which NumPy reads whole."""

from collections.abc import Sequence
from typing import Any, LiteralString, NamedTuple, get_args

import numpy as np

from app.glucose import sources
from app.glucose.history import AMOUNT, DURATION, TIME, Array, Condition, History
from app.glucose.itinerary import Itinerary
from app.models.physiology.basal import RATES_CONTEXT_S, USUAL_RATES_CONTEXT_S
from app.models.physiology.body import LOG_CONTEXT_S
from app.models.physiology.timeline import Timeline
from app.records.declaration import Amount, Duration, EntryKind, OneOf, Text
from app.records.kinds import ACTIVITIES, DOSES, ENTRY_KINDS, MEALS, RATES, RETRACTIONS, DoseKind
from app.store.alerts.rules import HAS_RULES
from app.store.db.database import Connection, Database, driver, to_time
from app.store.patients.patients import (
    Patient,
    StoredJourneys,
    StoredList,
    journeys_of,
    not_found,
    periods_of,
    therapy_of,
)
from app.store.records.readings import POSTGRES_EPOCH_S

_MICROSECONDS_A_SECOND = 1e6
_POSTGRES_EPOCH_US = POSTGRES_EPOCH_S * _MICROSECONDS_A_SECOND
_PACKED_READING = np.dtype([("time", ">i8"), ("glucose", ">f4")])

# Each subquery packs records of the patient `p` up to `end`, and is NULL without any. Readings begin at `start`,
# and entries at `log_start`.
_IN_PERIOD: LiteralString = "patient_id = p.id AND time BETWEEN %(start)s AND %(end)s"
_READINGS: LiteralString = f"""
    (SELECT string_agg(timestamptz_send(time) || float4send(glucose_mg_dl), '')
     FROM (SELECT time, glucose_mg_dl FROM readings WHERE {_IN_PERIOD} ORDER BY time) r)"""
_DISPUTES: LiteralString = f"""
    (SELECT string_agg(float8send(date_part('epoch', time)), '')
     FROM nightscout_entries WHERE {_IN_PERIOD} AND is_disputed)"""
# Rates outnumber all other entries, so fewer days of them are read: a day's, unless they stand in for a schedule.
_HAS_BASAL_SCHEDULE = "p.basal_units_a_day > 0"
_RATES_START: LiteralString = f"""%(first_moment)s - interval '1 s'
    * CASE WHEN {_HAS_BASAL_SCHEDULE} THEN {RATES_CONTEXT_S} ELSE {USUAL_RATES_CONTEXT_S} END"""


def _packed_entries(kind: EntryKind[Any]) -> LiteralString:
    """Each is its time and then its fields but for text, with the duration last. A word is its place among choices."""
    numbers = ["date_part('epoch', time)"]
    for field in sorted(kind.fields, key=lambda field: isinstance(field.rule, Duration)):
        if isinstance(field.rule, OneOf):
            numbers.append(f"array_position(ARRAY{list(field.rule.words)}, {field.name}) - 1")
        elif isinstance(field.rule, Amount):
            numbers.append(field.name)
    packed = " || ".join(f"float8send(coalesce(({number})::float8, 'NaN'))" for number in numbers)
    start = (
        _RATES_START if kind is RATES else f"%(log_start)s - interval '{kind.lasting.max_s if kind.lasting else 0} s'"
    )
    rows = f"SELECT * FROM {kind.plural} WHERE patient_id = p.id AND time BETWEEN {start} AND %(end)s ORDER BY time, id"
    return f"(SELECT string_agg({packed}, '') FROM ({rows}) e)"


_NUMBERS_OF_AN_ENTRY = {
    kind: 1 + sum(not isinstance(field.rule, Text) for field in kind.fields) for kind in ENTRY_KINDS
}
_NO_ENTRIES = {kind: np.empty((0, numbers)) for kind, numbers in _NUMBERS_OF_AN_ENTRY.items()}
_DOSE_KIND = 2
_DOSE_COLUMNS = (TIME, AMOUNT, DURATION)
_BOLUS = get_args(DoseKind).index("bolus")
# The parameters of `_history` after its first, in order.
_HISTORY: LiteralString = f"""p.timezone, p.journeys, p.condition, p.weight_kg,
    p.insulin_sensitivity_mg_dl, p.carb_ratio_g, p.basal_units_a_day, p.therapy_schedule, p.therapy_periods,
    {_READINGS}, {_DISPUTES}, {", ".join(map(_packed_entries, ENTRY_KINDS))}"""
_ONE_PATIENT: LiteralString = "FROM patients p WHERE id = %(patient)s"

_NEWEST_READINGS: LiteralString = """
    SELECT asked.id, timestamptz_send(time) || float4send(glucose_mg_dl)
    FROM unnest(%(patients)s::bigint[]) asked(id)
    CROSS JOIN LATERAL (
        SELECT time, glucose_mg_dl FROM readings WHERE patient_id = asked.id AND time <= %(end)s
        ORDER BY time DESC LIMIT 1
    ) newest"""

# The columns are the fields of `ForecastInput`, in order.
_FORECAST_INPUTS: LiteralString = f"""
    SELECT p.id, p.name, p.simulated, {HAS_RULES},
        active.version, calibration.version, calibration.manifest, calibration.arrays, {_HISTORY}
    FROM (
        SELECT coalesce(
            (SELECT version FROM active_models
             WHERE tenant_id = %(tenant)s AND kind = 'forecast' AND method = %(method)s),
            %(shipped)s) AS version
    ) active
    CROSS JOIN unnest(%(names)s::text[]) asked(name)
    CROSS JOIN LATERAL (SELECT * FROM patients WHERE tenant_id = %(tenant)s AND name = asked.name LIMIT 1) p
    LEFT JOIN LATERAL (
        SELECT version, manifest, arrays FROM calibrations
        WHERE patient_id = p.id AND kind = 'forecast' AND base_version = active.version AND data_until <= %(end)s
        ORDER BY data_until DESC LIMIT 1
    ) calibration ON true"""


class ForecastInputQuery(NamedTuple):
    """Requests with different keys share one, so each name must already have passed `Access.sees`."""

    tenant_id: int
    names: Sequence[str]
    method: str
    shipped_version: str
    start_s: float  # of the readings
    log_start_s: float  # of the meals and doses
    end_s: float

    def parameters(self) -> dict[str, object]:
        return {
            "tenant": self.tenant_id,
            "names": self.names,
            "method": self.method,
            "shipped": self.shipped_version,
            "start": to_time(self.start_s),
            "log_start": to_time(self.log_start_s),
            "first_moment": to_time(self.log_start_s + LOG_CONTEXT_S),
            "end": to_time(self.end_s),
        }


class ForecastInput(NamedTuple):
    """All that a forecast needs of one patient."""

    patient_id: int
    name: str
    simulated: bool
    has_alert_rules: bool
    version: str  # the tenant's active one
    calibration_version: str | None  # without a calibration, the next two are None as well
    calibration_manifest: str | None
    calibration_arrays: bytes | None
    history: History


_HISTORY_COLUMN = ForecastInput._fields.index("history")


def load(connection: Connection, patient: Patient, start_s: float, end_s: float) -> History:
    return _history(end_s, *_fetch_one(connection, f"SELECT {_HISTORY} {_ONE_PATIENT}", patient, start_s, end_s))


def load_readings(connection: Connection, patient: Patient, start_s: float, end_s: float) -> tuple[Array, Array]:
    """The times in seconds, and the glucose in mg/dL."""
    (readings,) = _fetch_one(connection, f"SELECT {_READINGS} {_ONE_PATIENT}", patient, start_s, end_s)
    return unpack_readings(readings)


async def forecast_inputs(database: Database, query: ForecastInputQuery) -> list[ForecastInput]:
    """In one round trip: the patients' records, the active version, and each one's calibration for it."""
    return [_forecast_input(row, query.end_s) for row in await database.fetch(_FORECAST_INPUTS, query.parameters())]


async def newest_readings(database: Database, patient_ids: list[int], end_s: float) -> dict[int, tuple[Array, Array]]:
    """The one newest reading up to a moment of each patient who has any, in the form of `load_readings`."""
    rows = await database.fetch(_NEWEST_READINGS, {"patients": patient_ids, "end": to_time(end_s)})
    return {patient_id: unpack_readings(packed) for patient_id, packed in rows}


def load_forecast_inputs(connection: Connection, query: ForecastInputQuery) -> list[ForecastInput]:
    """The same in a transaction."""
    rows = driver(connection).execute(_FORECAST_INPUTS, query.parameters(), binary=True)
    return [_forecast_input(row, query.end_s) for row in rows.fetchall()]


def _forecast_input(row: Sequence[Any], end_s: float) -> ForecastInput:
    return ForecastInput._make([*row[:_HISTORY_COLUMN], _history(end_s, *row[_HISTORY_COLUMN:])])


def _fetch_one(
    connection: Connection, query: LiteralString, patient: Patient, start_s: float, end_s: float
) -> Sequence[Any]:
    start = to_time(start_s)
    parameters = {
        "patient": patient.id,
        "start": start,
        "log_start": start,
        "first_moment": start,
        "end": to_time(end_s),
    }
    row = driver(connection).execute(query, parameters, binary=True).fetchone()
    if row is None:  # outside a snapshot, they can be erased meanwhile
        raise not_found(patient.name)
    return tuple(row)


def _history(
    end_s: float,
    timezone: str,
    journeys: StoredJourneys,
    condition: Condition | None,
    weight_kg: float | None,
    insulin_sensitivity_mg_dl: float | None,
    carb_ratio_g: float | None,
    basal_units_a_day: float | None,
    schedule: StoredList,
    therapy_periods: StoredList,
    readings: bytes | None,
    disputes: bytes | None,
    *packed_entries: bytes | None,
) -> History:
    time_s, glucose_mg_dl, disputed_s = sources.follow_one(*unpack_readings(readings))
    if disputes:  # at the same instants, where only one of the two readings is stored
        disputed_s = np.union1d(disputed_s, np.frombuffer(disputes, ">f8"))
    entries = {kind: _unpack_entries(kind, packed) for kind, packed in zip(ENTRY_KINDS, packed_entries, strict=True)}
    meals, unmeasured_meal_times_s = _split_meals(entries[MEALS])
    boluses, basal_doses = _split_doses(entries[DOSES])
    therapy = therapy_of(insulin_sensitivity_mg_dl, carb_ratio_g, basal_units_a_day, schedule)
    if therapy_periods:
        timeline = Timeline(therapy, periods_of(therapy_periods), Itinerary(timezone, journeys_of(journeys)))
        therapy = timeline.therapy_around(end_s)
    return History(
        time_s,
        glucose_mg_dl,
        meals=meals,
        unmeasured_meal_times_s=unmeasured_meal_times_s,
        boluses=boluses,
        basal_doses=basal_doses,
        rates=entries[RATES],
        retractions=entries[RETRACTIONS],
        exercise=entries[ACTIVITIES],
        timezone=timezone,
        condition=condition,
        weight_kg=weight_kg,
        therapy=therapy,
        disputed_s=disputed_s,
        journeys=journeys_of(journeys),
    )


def _split_meals(meals: Array) -> tuple[Array, Array]:
    """Those with an amount, and the times of the others."""
    is_unknown = np.isnan(meals[:, AMOUNT])
    return meals[~is_unknown], meals[is_unknown, TIME]


def _split_doses(doses: Array) -> tuple[Array, Array]:
    """The boluses and the basal doses, without their kind."""
    is_bolus = doses[:, _DOSE_KIND] == _BOLUS
    without_kind = doses.take(_DOSE_COLUMNS, axis=1)
    return without_kind[is_bolus], without_kind[~is_bolus]


def unpack_readings(packed: bytes | None) -> tuple[Array, Array]:
    """The times in seconds, and the glucose in mg/dL."""
    rows = np.frombuffer(packed or b"", _PACKED_READING)
    # Converted first, since NumPy is slow at arithmetic on packed big-endian values. Whole microseconds stay exact.
    time_s = rows["time"].astype(np.float64)
    time_s += _POSTGRES_EPOCH_US
    time_s /= _MICROSECONDS_A_SECOND
    return time_s, rows["glucose"].astype(np.float64)


def _unpack_entries(kind: EntryKind[Any], packed: bytes | None) -> Array:
    if not packed:
        return _NO_ENTRIES[kind]
    return np.frombuffer(packed, ">f8").astype(np.float64).reshape(-1, _NUMBERS_OF_AN_ENTRY[kind])
