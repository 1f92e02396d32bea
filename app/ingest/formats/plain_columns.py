"""Which columns of a plain table hold the glucose, the meals and the doses, and which names the person."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from statistics import median

from app.errors import BadInput
from app.glucose.units import HOUR_S, MINUTE_S, Unit
from app.ingest.accounting import reasons
from app.ingest.formats import nutrients, plain_events, time_columns
from app.ingest.formats.named_columns import NamedColumns
from app.ingest.formats.nutrients import NutrientColumns
from app.ingest.formats.plain_events import Event
from app.ingest.formats.time_columns import TimeColumns
from app.ingest.opening.tables import Column, Header, Row, cell
from app.ingest.parsing.values import fold, has_amount, is_blank, unit_in
from app.ingest.parsing.vocabulary import Meaning, meaning_of, words

MAX_SENSOR_STEP_S = 30 * MINUTE_S  # sensors read every 15 minutes or more often
_MAX_PUMP_STEP_S = HOUR_S  # nobody injects long-acting insulin this often
_MIN_METER_STEP_S = HOUR_S
_MIN_UNEVEN_STEPS = 6
_MAX_DISTINCT_ID_SHARE = 0.5  # with more, the ids are the rows' own and not people's
_WHOLE_DOSE = re.compile("total|deliver|volume|abgegeben|injection")
_EXTENSION = re.compile(r"\.(csv|tsv|txt)$", re.IGNORECASE)
_OWN_EXPORT_START = ["record", "time", "glucose", "unit", "limit"]
_SPARSE = (
    f"Its values are too far apart to be a sensor's. {reasons.FINGER_STICKS.reason} `glucose_column` overrides it."
)


@dataclass(slots=True, kw_only=True)
class Columns:
    time: TimeColumns
    labels: list[int] = field(default_factory=list)  # they say what a row is, such as "calibration"
    insulin_type: Column = None
    person: Column = None
    unit: Column = None

    glucose: Column = None
    scan: Column = None
    limit: Column = None
    value: Column = None  # in a table with a row for each event, in place of a column for each measure
    header_unit: Unit | None = None  # the one in the name of `glucose` or `value`
    blood_glucose_is_sensors: bool = False  # of rows with that event
    meter_labels: set[tuple[str, ...]] = field(default_factory=set)  # of other rows whose glucose is a meter's

    nutrients: NutrientColumns = field(default_factory=dict)
    food: Column = None  # a meal's name
    bolus: Column = None
    bolus_parts: list[int] = field(default_factory=list)  # read where `bolus` is empty
    event_units: Column = None  # read in rows whose event is a dose
    injections: Column = None
    basal: Column = None

    explained: dict[int, str] = field(default_factory=dict)  # why some of the others are not read
    is_own_export: bool = False

    @property
    def carbs(self) -> Column:
        return self.nutrients.get("carbs_g")

    @property
    def entry_columns(self) -> list[int]:
        columns = (self.carbs, self.bolus, *self.bolus_parts, self.injections, self.basal)
        return [column for column in columns if column is not None]

    @property
    def read(self) -> list[Column]:
        of_readings = (self.glucose, self.scan, self.limit, self.value, self.unit)
        of_meals = () if self.carbs is None else (*self.nutrients.values(), self.food)
        return [
            *self.time.read,
            *self.labels,
            self.insulin_type,
            *of_readings,
            *of_meals,
            *self.entry_columns,
            self.event_units,
        ]

    def labels_of(self, row: Row) -> tuple[str, ...]:
        return tuple(words(cell(row, column)) for column in self.labels)


def is_own_export(header: Header) -> bool:
    return header.words[: len(_OWN_EXPORT_START)] == _OWN_EXPORT_START


def find(header: Header, head: list[Row], named: NamedColumns, table_name: str) -> Columns | None:
    """The columns, if this is a header with a time and with glucose, carbs or insulin. `head` is the rows under it."""
    chosen = named.found_in(header)
    time = time_columns.find(header, head, time=chosen.get("time"), date=chosen.get("date"))
    if time is None:
        return None
    header = header.without_meanings(chosen.values())
    labels = header.columns(Meaning.EVENT, Meaning.SOURCE)
    columns = Columns(time=time, labels=labels, is_own_export=is_own_export(header))
    topic = _topic(table_name)
    _find_entries(columns, header, head, chosen, topic)
    _find_glucose(columns, header, head, chosen.get("glucose"), topic)
    if columns.glucose is None and columns.value is None and not columns.entry_columns and not columns.explained:
        return None
    _find_names(columns, header, head)
    return columns


def _topic(table_name: str) -> Meaning:
    """What the name of a file, a sheet or a JSON list says that it holds. A list is named by its own key."""
    *_, name = _EXTENSION.sub("", table_name).split(".")
    return meaning_of(name)


def _find_entries(columns: Columns, header: Header, head: list[Row], chosen: dict[str, int], topic: Meaning) -> None:
    columns.nutrients = nutrients.find_columns(header)
    columns.nutrients["carbs_g"] = chosen.get("carbs", columns.carbs)
    if columns.carbs is not None:
        columns.explained |= nutrients.explained(header)

    # Glycast's own export has the insulin in `units`, which elsewhere is the glucose's unit.
    is_of_doses = topic in (Meaning.BOLUS, Meaning.INSULIN) and header.column(Meaning.VALUE) is None
    units_are_insulin = header.has("^units$") and (header.has("^kind$") or is_of_doses)
    columns.unit = header.find("^unit$") if units_are_insulin else header.column(Meaning.UNIT)
    columns.bolus = chosen.get("bolus", bolus_column(header))
    if columns.bolus is None and units_are_insulin:
        columns.bolus = header.find("^units$")
    elif columns.bolus is None and header.has(Meaning.EVENT):
        columns.event_units = header.find("^(units|dose)$")
    if columns.bolus is None or _WHOLE_DOSE.search(header.words[columns.bolus]):
        columns.bolus_parts = header.columns(Meaning.BOLUS_PART)
    columns.insulin_type = header.column(Meaning.INSULIN_TYPE)
    columns.injections = header.column(Meaning.INJECTIONS)

    columns.basal = chosen.get("basal", header.column(Meaning.LONG_ACTING))
    if columns.basal is not None and "basal" not in chosen:
        step_s = columns.time.usual_step_s([row for row in head if has_amount(cell(row, columns.basal))])
        if step_s is not None and step_s <= _MAX_PUMP_STEP_S:
            columns.explained[columns.basal] = reasons.OF_AMOUNT_COLUMNS[Meaning.BASAL_RATE]
            columns.basal = None


def bolus_column(header: Header) -> Column:
    """Of several, the one that is named as the whole dose."""
    candidates = header.columns(Meaning.BOLUS) or header.columns(Meaning.INSULIN)
    whole = [column for column in candidates if _WHOLE_DOSE.search(header.words[column])]
    return next(iter(whole or candidates), None)


def _find_glucose(columns: Columns, header: Header, head: list[Row], chosen: Column, topic: Meaning) -> None:
    if chosen is not None and meaning_of(header.cells[chosen]) is Meaning.FINGER_STICK:
        raise BadInput("invalid_request", f"`glucose_column` names finger sticks. {reasons.FINGER_STICKS.reason}")
    column = _glucose_column(header) if chosen is None else chosen
    if column is None:
        return
    meaning = header.meanings[column]
    columns.header_unit = unit_in(header.cells[column])
    columns.limit = header.find("^limit$")
    columns.blood_glucose_is_sensors = chosen is not None or _blood_glucose_rows_are_sensors(columns, head)

    has_entry_events = any(plain_events.of_labels(columns.labels_of(row)) in plain_events.ENTRIES for row in head)
    if topic is Meaning.FINGER_STICK and chosen is None and meaning is not Meaning.SENSOR_GLUCOSE:
        columns.explained[column] = reasons.FINGER_STICKS.reason
        return
    is_of_sensor = topic is Meaning.SENSOR_GLUCOSE
    if meaning is Meaning.VALUE and (has_entry_events or not (columns.header_unit or is_of_sensor)):
        if _may_hold_records(columns, head):
            columns.value = column
            columns.meter_labels = _meter_labels(columns, head) if has_entry_events else set()
        return
    with_glucose = [row for row in head if not is_blank(cell(row, column))]
    if not is_of_sensor and _is_meters(meaning, columns, with_glucose):
        columns.explained[column] = _SPARSE
        return
    columns.glucose = column
    if meaning is Meaning.SENSOR_GLUCOSE:
        columns.scan = header.column(Meaning.SCAN_GLUCOSE)


def _is_meters(meaning: Meaning, columns: Columns, rows: list[Row]) -> bool:
    """Whether glucose comes too seldom for a sensor. Plain "glucose" needs more proof: many and uneven steps."""
    if any(plain_events.of_labels(columns.labels_of(row)) is Event.SENSOR for row in rows):
        return False
    if meaning in (Meaning.BLOOD_GLUCOSE, Meaning.VALUE):
        step_s = columns.time.usual_step_s(rows)
        is_diary = meaning is Meaning.BLOOD_GLUCOSE and bool(columns.bolus_parts or columns.basal)
        return is_diary if step_s is None else step_s > MAX_SENSOR_STEP_S
    if meaning is not Meaning.GLUCOSE or columns.is_own_export:
        return False
    steps_s = columns.time.steps_s(rows)
    return len(set(steps_s)) >= _MIN_UNEVEN_STEPS and median(steps_s) > _MIN_METER_STEP_S


def _meter_labels(columns: Columns, head: list[Row]) -> set[tuple[str, ...]]:
    """In a pump's log, glucose under an unknown or vague event is a meter's unless it comes as often as a sensor's."""
    rows_by_labels = defaultdict(list)
    for row in head:
        labels = columns.labels_of(row)
        if plain_events.of_labels(labels) in (Event.UNSTATED, Event.GLUCOSE):
            rows_by_labels[labels].append(row)
    return {
        labels
        for labels, rows in rows_by_labels.items()
        if (steps_s := columns.time.steps_s(rows)) and median(steps_s) > MAX_SENSOR_STEP_S
    }


def _may_hold_records(columns: Columns, head: list[Row]) -> bool:
    """Whether a bare "value" can be told to be glucose, carbs or insulin."""
    events = {plain_events.of_labels(columns.labels_of(row)) for row in head}
    return columns.unit is not None or bool(events - {Event.UNSTATED, Event.OTHER})


def _blood_glucose_rows_are_sensors(columns: Columns, head: list[Row]) -> bool:
    """They are, if no other rows are the sensor's, and they come as often as a sensor's do."""
    events = [plain_events.of_labels(columns.labels_of(row)) for row in head]
    rows = [row for row, event in zip(head, events, strict=True) if event is Event.BLOOD_GLUCOSE]
    step_s = columns.time.usual_step_s(rows)
    return {Event.SENSOR, Event.GLUCOSE}.isdisjoint(events) and step_s is not None and step_s <= MAX_SENSOR_STEP_S


def _glucose_column(header: Header) -> Column:
    """The column that is most surely the sensor's. Refuses a table in which two could be it."""
    for meaning in (Meaning.SENSOR_GLUCOSE, Meaning.GLUCOSE, Meaning.SCAN_GLUCOSE, Meaning.BLOOD_GLUCOSE):
        if candidates := header.columns(meaning):
            return _one_of(header, candidates)
    values = header.columns(Meaning.VALUE)
    with_unit = [column for column in values if unit_in(header.cells[column])]
    return _one_of(header, with_unit) if with_unit else next(iter(values), None)


def _one_of(header: Header, candidates: list[int]) -> int:
    """Two columns in two units hold the same readings, and mg/dL is the finer."""
    in_mg_dl = [column for column in candidates if unit_in(header.cells[column]) == "mg/dL"]
    first, *others = in_mg_dl or candidates
    if others and len({unit_in(header.cells[column]) for column in (first, *others)}) == 1:
        both = f"{header.cells[first]!r} and {header.cells[others[0]]!r}"
        detail = f"Both {both} could hold the sensor's glucose. Keep one of them, or name it in `glucose_column`."
        raise BadInput("ambiguous_columns", detail)
    return first


def _find_names(columns: Columns, header: Header, head: list[Row]) -> None:
    """A bare "name" is a person's, not a meal's, beside a birth date or readings, or if it opens each row alike."""
    name = header.find("^name$")
    is_beside_readings = columns.glucose is not None and not header.has("^record$")  # Glycast's export has both
    name_is_persons = (
        header.has(Meaning.PERSONAL_DETAIL) or is_beside_readings or (name == 0 and _repeats(head, column=0))
    )
    columns.food = header.column(Meaning.FOOD)
    if columns.food is None and not name_is_persons:
        columns.food = name
    if not header.has(Meaning.PERSON):
        candidates = header.find_all("^id$|^name$|^last ?name$" if name_is_persons else "^id$")
        columns.person = next((column for column in candidates if _repeats(head, column)), None)


def _repeats(head: list[Row], column: int) -> bool:
    """Whether a column's values are each shared by several rows, and fill most, as a person's id does."""
    values = [fold(cell(row, column)) for row in head if not is_blank(cell(row, column))]
    if len(values) < 2 or len(values) <= len(head) / 2:
        return False
    return values[0] == values[1] or len(set(values)) <= _MAX_DISTINCT_ID_SHARE * len(values)
