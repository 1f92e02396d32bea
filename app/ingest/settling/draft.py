"""Rows as a format reader finds them. What needs the whole input (date order, units, clocks) is settled later."""

import math
from array import array
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from app.errors import BadInput, Notice, TooLarge
from app.glucose.units import Unit
from app.ingest.parsing import times, values

MAX_READINGS = 2_000_000  # 19 years at five minutes
MAX_ENTRIES = 200_000  # of meals, and of doses
MAX_LISTED = 50_000  # every row that is left out is named, up to this many

MAX_NUTRIENTS = {"carbs_g": 1000.0, "protein_g": 1000.0, "fat_g": 1000.0, "fiber_g": 500.0, "calories": 20_000.0}
MOST_UNITS = 300.0
UNIT_CODES: dict[Unit | None, int] = {None: 0, "mg/dL": 1, "mmol/L": 2}
LIBRE_RANGE, DEXCOM_STAND_INS, GLOOKO_STAND_INS = 1, 2, 3  # how a vendor writes a value beyond its limits

Parsed = TypeVar("Parsed")


def _checked(name: str, parse: Callable[[Any], Parsed], cell: Any) -> Parsed:
    if cell is None or cell == "":
        raise ValueError(f"{name} is missing")
    try:
        return parse(cell)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def amount(name: str, cell: Any, most: float, *, grouped: bool = False) -> float:
    value = _checked(name, lambda each: values.number(each, grouped=grouped), cell)
    if not 0 <= value <= most:
        raise ValueError(f"{name}: {value:g} is not from 0 to {most:g}")
    return value


class Rejections(list[tuple[int, str]]):
    """Rows with the reason for each."""

    def add(self, row: int, reason: str) -> None:
        if len(self) == MAX_LISTED:
            detail = f"Over {MAX_LISTED:,} rows cannot be read, so nothing was stored. Row {self[0][0]}: {self[0][1]}."
            raise BadInput("unreadable_rows", detail)
        self.append((row, reason))


@dataclass(slots=True)
class Rows:
    """Rows of one kind as a flat table of numbers: the row's own number, its Stamp, then `extra` more."""

    name: str
    most: int
    extra: int = 0
    numbers: "array[float]" = field(default_factory=lambda: array("d"))
    entries: list[dict[str, Any]] = field(default_factory=list)
    rejected: Rejections = field(default_factory=Rejections)

    def __len__(self) -> int:
        return len(self.numbers) // (4 + self.extra)

    def add(self, *numbers: float) -> None:
        self.numbers.extend(numbers)
        if len(self.numbers) > self.most * len(numbers):
            raise TooLarge("too_many_records", f"One upload holds at most {self.most:,} {self.name}. Split it.")


class Draft:
    def __init__(self, *, iso_only: bool = False, year_first_only: bool = False) -> None:
        self.readings = Rows("readings", MAX_READINGS, extra=5)
        self.meals = Rows("meals", MAX_ENTRIES)
        self.doses = Rows("doses", MAX_ENTRIES)
        self.kinds = (self.readings, self.meals, self.doses)
        self.notices: list[Notice] = []
        self.stand_ins = 0
        self.year_first_only = year_first_only  # for feeds, whose sender cannot be asked for a date order
        self._person: Any = None
        self.last_glucose = math.nan
        self.checks_unit = True  # off where a protocol fixes the unit
        self.orders_seen: dict[str, str] = {}  # a date that fits only "dmy", and one that fits only "mdy"
        self.either_order: str | None = None  # a date that fits both
        self._parse_time = times.iso if iso_only else times.spelled

    def belongs_to(self, row: int, person: Any) -> None:
        self._person = self._person or person
        if person and person != self._person:
            raise BadInput("several_people", f"Row {row} is of another person than the rows before. Split the file.")

    def notice(self, code: str, detail: str) -> None:
        if all(notice.code != code for notice in self.notices):
            self.notices.append(Notice(code, detail))

    def reading(
        self,
        row: int,
        time: Any,
        glucose: Any,
        unit: Unit | None,
        *,
        limit: int = 0,
        stream: int = 0,
        counter: Any = None,
    ) -> None:
        """`stream` tells apart series that are each in order; at one instant the lowest stream wins."""
        try:
            stamp = self._stamp(time)
            value, said_limit, own_unit = _checked("glucose", values.glucose, glucose)
        except ValueError as error:
            self.readings.rejected.add(row, str(error))
            return
        unit_code, self.last_glucose = UNIT_CODES[own_unit or unit], value
        self.readings.add(row, *stamp, value, limit or said_limit, unit_code, stream, _count(counter))

    def meal(self, row: int, time: Any, nutrients: Mapping[str, Any], name: Any = None, **source: str | None) -> None:
        try:
            stamp = self._stamp(time)
            entry: dict[str, Any] = {
                key: amount(key, nutrients.get(key), most, grouped=key == "calories")
                if key == "carbs_g" or not values.is_blank(nutrients.get(key))
                else None
                for key, most in MAX_NUTRIENTS.items()
            }
            entry["name"] = None if name in (None, "") else _checked("name", values.label, name)
        except ValueError as error:
            self.meals.rejected.add(row, str(error))
            return
        self.meals.add(row, *stamp)
        self.meals.entries.append(entry | {"source_id": None, "source_key": None} | source)

    def dose(self, row: int, time: Any, units: Any, kind: Any = "bolus", **source: str | None) -> None:
        try:
            stamp = self._stamp(time)
            entry = {"units": amount("units", units, MOST_UNITS), "kind": values.fold(kind)}
            if not entry["units"]:
                raise ValueError("units: a dose is more than 0")
            if entry["kind"] not in ("bolus", "basal"):
                raise ValueError(f"kind: {values.shown(kind)} is neither bolus nor basal")
        except ValueError as error:
            self.doses.rejected.add(row, str(error))
            return
        self.doses.add(row, *stamp)
        self.doses.entries.append(entry | {"source_id": None, "source_key": None} | source)

    def other(self, time: Any) -> None:
        """A row that holds no record. Its date may still show whether days or months come first."""
        if time and not self.orders_seen:
            either = self.either_order
            with suppress(ValueError):
                self._stamp(time)
            self.either_order = either

    def _stamp(self, time: Any) -> times.Stamp:
        stamp = _checked("time", self._parse_time, time)
        day_first, month_first, _ = stamp
        if day_first != month_first:
            if self.year_first_only:
                raise ValueError(f"time: {_quoted(time)} is neither ISO 8601 nor milliseconds since 1970")
            if math.isnan(day_first) or math.isnan(month_first):
                order = "mdy" if math.isnan(day_first) else "dmy"
                if order not in self.orders_seen:
                    self.orders_seen[order] = _quoted(time)
            elif self.either_order is None:
                self.either_order = _quoted(time)
        return stamp


def _quoted(time: Any) -> str:
    time = time.cell if isinstance(time, times.InUtc) else time
    return values.shown(time[0] if isinstance(time, tuple) else time)


def _count(cell: Any) -> float:
    if not cell:
        return math.nan
    try:
        return float(cell) if isinstance(cell, str) and cell.isdecimal() else values.number(cell, grouped=True)
    except ValueError:
        return math.nan
