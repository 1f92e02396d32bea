"""Rows as a format's reader finds them. What needs the whole upload (date order, unit, clocks) is settled later.

`Draft.reading` runs for every row of a file, so it builds no object for one: its numbers go into a flat array.
"""

import math
from array import array
from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

import numpy as np

from app.errors import BadInput, Notice, TooLarge
from app.glucose.history import Array
from app.glucose.units import Unit
from app.ingest.parsing import times, values
from app.ingest.settling.date_order import DateEvidence

MAX_READINGS = 2_000_000  # 19 years at five minutes
MAX_ENTRIES = 200_000  # of meals, and of doses
MAX_LISTED_ROWS = 50_000  # every row that is left out is named, up to this many

MAX_NUTRIENTS = {"carbs_g": 1000.0, "protein_g": 1000.0, "fat_g": 1000.0, "fiber_g": 500.0, "calories": 20_000.0}
MAX_DOSE_UNITS = 300.0
UNIT_CODES: dict[Unit | None, int] = {None: 0, "mg/dL": 1, "mmol/L": 2}
MAIN_STREAM = 0

EntryFields = dict[str, Any]  # a meal or a dose, by the field names of the store's MealEntry or DoseEntry
Parsed = TypeVar("Parsed")


class LimitStyle(Enum):
    """Which numbers a vendor writes for glucose beyond the sensor's range. Words such as Low are read in any style."""

    NONE = auto()
    LIBRE = auto()  # the ends of the range, 40 and 500 mg/dL
    DEXCOM = auto()  # 39 mg/dL, and anything over 400
    GLOOKO = auto()  # 0.1 and 111.1 mmol/L


class WrittenTimes(NamedTuple):
    """The times of one sort of record as the upload gives them. Each array has a value for each row."""

    row: Array  # its number in the upload
    time_s: Array
    in_utc: Array  # where false, `time_s` is a wall clock's


class WrittenReadings(NamedTuple):
    """The rest of the readings' columns, in the order in which `Draft.reading` adds them."""

    value: Array  # in the row's own unit; NaN for a word such as Low
    limit: Array
    unit_code: Array  # from UNIT_CODES
    stream: Array
    counter_s: Array  # the transmitter's own count of seconds, or NaN


_TIME_COLUMNS = 4  # the row's number, and the three of its Stamp


class Rejections(list[tuple[int, str]]):
    """The number of each row that is left out, with the reason."""

    def add(self, row: int, reason: str) -> None:
        if len(self) == MAX_LISTED_ROWS:
            first_row, first_reason = self[0]
            detail = (
                f"Over {MAX_LISTED_ROWS:,} rows cannot be read, so nothing was stored. Row {first_row}: {first_reason}."
            )
            raise BadInput("unreadable_rows", detail)
        self.append((row, reason))


class Rows:
    """The rows of one sort of record as a flat table of numbers: a row's number, its Stamp, and any extra columns."""

    def __init__(self, name: str, max_rows: int, extra_columns: int = 0) -> None:
        self.rejected = Rejections()
        self._name = name
        self._max_rows = max_rows
        self._width = _TIME_COLUMNS + extra_columns
        self._numbers = array("d")

    def add(self, *numbers: float) -> None:
        self._numbers.extend(numbers)
        if len(self._numbers) > self._max_rows * self._width:
            raise TooLarge("too_many_records", f"One upload holds at most {self._max_rows:,} {self._name}. Split it.")

    def written_times(self, *, day_first: bool) -> WrittenTimes:
        row, day_first_s, month_first_s, in_utc = self._columns(slice(_TIME_COLUMNS))
        return WrittenTimes(row.astype(np.int64), day_first_s if day_first else month_first_s, in_utc > 0)

    def _columns(self, which: slice) -> Array:
        """A copy of some columns, shaped (columns, rows)."""
        table = np.asarray(self._numbers).reshape(-1, self._width)
        return table[:, which].T.copy()


class ReadingRows(Rows):
    def __init__(self) -> None:
        super().__init__("readings", MAX_READINGS, extra_columns=len(WrittenReadings._fields))

    def written_readings(self) -> WrittenReadings:
        return WrittenReadings(*self._columns(slice(_TIME_COLUMNS, None)))


class EntryRows(Rows):
    def __init__(self, name: str) -> None:
        super().__init__(name, MAX_ENTRIES)
        self.entries: list[EntryFields] = []  # one for each row, without its time


class Draft:
    """Takes the cells of readings, meals and doses as they are written. A row that cannot be read is rejected.

    `row` is always the number by which the report names a row, and `time` anything that `times.any_spelling` takes.
    With `iso_only` a time must be ISO 8601, as on the JSON routes. `year_first_only` rejects a date whose order would
    have to be settled; it is for feeds, whose sender cannot be asked.
    """

    def __init__(self, *, iso_only: bool = False, year_first_only: bool = False) -> None:
        self.readings = ReadingRows()
        self.meals = EntryRows("meals")
        self.doses = EntryRows("doses")
        self.all_rows = (self.readings, self.meals, self.doses)
        self.notices: list[Notice] = []
        self.date_evidence = DateEvidence()
        self.last_glucose = math.nan  # of the reading added last, as it was written

        # A format's reader sets these two.
        self.limit_style = LimitStyle.NONE
        self.checks_unit = True  # off where a protocol fixes the unit

        self._parse_time = times.iso if iso_only else times.any_spelling
        self._year_first_only = year_first_only
        self._person: Any = None

    def add_reading(
        self,
        row: int,
        time: Any,
        glucose: Any,
        unit: Unit | None,
        *,
        limit: int = values.NO_LIMIT,
        stream: int = MAIN_STREAM,
        counter: Any = None,
    ) -> None:
        """Add a reading. A unit in the glucose cell overrides `unit`, and `limit` overrides a limit in the cell.

        `stream` tells apart series that are each in order; at one instant the lowest stream wins. `counter` is the
        cell with the transmitter's own count of seconds.
        """
        try:
            stamp = self._stamp(time)
            if isinstance(glucose, str):
                written = _parse_field("glucose", values.glucose, glucose)
                value = written.value
                limit = limit or written.limit
                unit = written.unit or unit
            else:
                value = _parse_field("glucose", values.number, glucose)
        except ValueError as error:
            self.readings.rejected.add(row, str(error))
            return
        self.last_glucose = value
        self.readings.add(row, *stamp, value, limit, UNIT_CODES[unit], stream, _counter_s(counter))

    def add_meal(
        self,
        row: int,
        time: Any,
        nutrients: Mapping[str, Any],
        name: Any = None,
        *,
        source_id: str | None = None,
        source_key: str | None = None,
    ) -> None:
        """Add a meal. `nutrients` has cells by the keys of MAX_NUTRIENTS. The source is an uploader's name for it."""
        try:
            stamp = self._stamp(time)
            amounts = {nutrient: _nutrient(nutrient, nutrients.get(nutrient)) for nutrient in MAX_NUTRIENTS}
            label = None if name in (None, "") else _parse_field("name", values.label, name)
        except ValueError as error:
            self.meals.rejected.add(row, str(error))
            return
        self.meals.add(row, *stamp)
        self.meals.entries.append({**amounts, "name": label, "source_id": source_id, "source_key": source_key})

    def add_dose(
        self,
        row: int,
        time: Any,
        units: Any,
        kind: Any = "bolus",
        *,
        source_id: str | None = None,
        source_key: str | None = None,
    ) -> None:
        """Add a dose. The source is an uploader's name for it."""
        folded_kind = values.fold(kind)
        try:
            stamp = self._stamp(time)
            amount = _amount("units", units, MAX_DOSE_UNITS)
            if amount == 0:
                raise ValueError("units: a dose is more than 0")
            if folded_kind not in ("bolus", "basal"):
                raise ValueError(f"kind: {values.shown(kind)} is neither bolus nor basal")
        except ValueError as error:
            self.doses.rejected.add(row, str(error))
            return
        self.doses.add(row, *stamp)
        self.doses.entries.append(
            {"units": amount, "kind": folded_kind, "source_id": source_id, "source_key": source_key}
        )

    def note_date(self, time: Any) -> None:
        """Take the time of a row that may hold no record. It can still show whether days or months come first."""
        if not time or self.date_evidence.fits_only:
            return
        try:
            day_first_s, month_first_s, _ = self._parse_time(time)
        except ValueError:
            return
        if day_first_s != month_first_s:
            self.date_evidence.add(time, day_first_s, month_first_s, is_record=False)

    def check_person(self, row: int, person: Any) -> None:
        """Refuse an upload whose rows name more than one person."""
        if not person:
            return
        if self._person is None:
            self._person = person
        if person != self._person:
            raise BadInput("several_people", f"Row {row} is of another person than the rows before. Split the file.")

    def notice(self, code: str, detail: str) -> None:
        """Add a notice, unless there is one with this code."""
        if all(notice.code != code for notice in self.notices):
            self.notices.append(Notice(code, detail))

    def _stamp(self, time: Any) -> times.Stamp:
        stamp = _parse_field("time", self._parse_time, time)
        day_first_s, month_first_s, _ = stamp
        if day_first_s != month_first_s:
            if self._year_first_only:
                raise ValueError(f"time: {times.shown_date(time)} is neither ISO 8601 nor milliseconds since 1970")
            self.date_evidence.add(time, day_first_s, month_first_s, is_record=True)
        return stamp


def _parse_field(name: str, parse: Callable[[Any], Parsed], cell: Any) -> Parsed:
    """Parse a cell that is required, and put the field's name before any error."""
    if cell is None or cell == "":
        raise ValueError(f"{name} is missing")
    try:
        return parse(cell)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _nutrient(name: str, cell: Any) -> float | None:
    """Only carbs are required, and only calories run into the thousands."""
    if name != "carbs_g" and values.is_blank(cell):
        return None
    return _amount(name, cell, MAX_NUTRIENTS[name], grouped=name == "calories")


def _amount(name: str, cell: Any, maximum: float, *, grouped: bool = False) -> float:
    value = _parse_field(name, lambda each: values.number(each, grouped=grouped), cell)
    if not 0 <= value <= maximum:
        raise ValueError(f"{name}: {value:g} is not from 0 to {maximum:g}")
    return value


def _counter_s(cell: Any) -> float:
    """NaN if there is none that can be read, which is no reason to reject the reading."""
    if not cell:
        return math.nan
    try:
        if isinstance(cell, str) and cell.isdecimal():  # the usual case, and much faster
            return float(cell)
        return values.number(cell, grouped=True)
    except ValueError:
        return math.nan
