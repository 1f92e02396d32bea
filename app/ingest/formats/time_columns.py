"""Which columns give a row's time: one for all of it or a date with a time of day, and perhaps one for the zone."""

import math
import re
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median
from typing import Any
from zoneinfo import ZoneInfo

from app.ingest.opening.tables import Column, Header, Row, cell
from app.ingest.parsing import time_of_day, times, zones
from app.ingest.parsing.times import InUtc, InZone
from app.ingest.parsing.values import is_blank
from app.ingest.parsing.vocabulary import Meaning
from app.ingest.settling.draft import Draft

_ABSOLUTE = re.compile(r"utc|gmt|zulu|unix|epoch")
_WHOLE_TIME = re.compile("stamp|date|occurred")
_BOOKKEEPING = re.compile("internal|system|created")
_UTC = re.compile(rf"\b(?:utc|gmt|zulu){time_of_day.UTC_OFFSET}(?:\b|(?=dt|time|date))")
_DATE_LAYOUT = re.compile(r"\b(?:(?P<day_first>dd.mm)|mm.dd).y")  # as in "Date (DD/MM/YYYY)"
_WRITTEN_DATE = re.compile(r"\d\d[-/.:]\d\d")
_MAX_CANDIDATES = 6  # of time columns, and of date columns
_TRIED_ROWS = 20
_MIN_STEPS = 2


@dataclass(frozen=True, slots=True)
class TimeColumns:
    time: int  # the whole time, or the time of day if there is a `date`
    date: Column = None
    half_day: Column = None  # AM or PM
    zone: Column = None
    utc_offset_s: float | None = None  # where the columns' names say UTC, or UTC+2
    date_layout: re.Match[str] | None = None

    @property
    def read(self) -> tuple[Column, ...]:
        return self.time, self.date, self.half_day, self.zone

    def time_of(self, row: Row, draft: Draft) -> Any:
        """The row's time, as a draft takes it."""
        time = self._written(row)
        if self.utc_offset_s is not None:
            return InUtc(time, self.utc_offset_s)
        if self.zone is None or is_blank(cell(row, self.zone)):
            return time
        zone = zones.parse(cell(row, self.zone))
        if zone is None:
            detail = "Some time zones are neither a name such as Europe/Berlin nor an offset. `timezone` is used there."
            draft.notice("timezone_column", detail)
            return time
        return InZone(time, zone) if isinstance(zone, ZoneInfo) else InUtc(time, zone)

    def tell_date_order(self, draft: Draft) -> None:
        """Pass on what the columns' names say of it."""
        if self.date_layout:
            order = "dmy" if self.date_layout["day_first"] else "mdy"
            draft.date_evidence.fits_only.setdefault(order, repr(self.date_layout.group()))

    def steps_s(self, rows: list[Row]) -> list[float]:
        """The times from each of some rows to the next."""
        stamps = self.readable_times(rows)
        by_order = []
        for order in (0, 1):  # day first and month first; the wrong one stretches days into months
            times_s = sorted({stamp[order] for stamp in stamps if not math.isnan(stamp[order])})
            by_order.append([later - earlier for earlier, later in pairwise(times_s)])
        return min(by_order, key=lambda steps_s: (-len(steps_s), sum(steps_s)))

    def usual_step_s(self, rows: list[Row]) -> float | None:
        """The median step, or None if the rows are too few to tell."""
        steps_s = self.steps_s(rows)
        return median(steps_s) if len(steps_s) >= _MIN_STEPS else None

    def readable_times(self, rows: list[Row]) -> list[times.Stamp]:
        stamps = []
        for row in rows:
            try:
                stamps.append(times.any_spelling(self._written(row)))
            except ValueError:
                continue
        return stamps

    def _written(self, row: Row) -> Any:
        time = cell(row, self.time)
        if self.half_day is not None and not is_blank(cell(row, self.half_day)):
            time = f"{time} {cell(row, self.half_day)}"
        return time if self.date is None else (cell(row, self.date), time)


def find(header: Header, head: list[Row], *, time: Column = None, date: Column = None) -> TimeColumns | None:
    """The time columns, if the header has some. `time` and `date` are columns that are known to be those.

    Of several that are named like a time, the likeliest whose first rows hold times is taken.
    """
    time_columns = sorted(header.columns(Meaning.TIME), key=lambda column: _rank(header.words[column]))
    if time is not None:
        time_columns = [time]
    named_dates = header.columns(Meaning.DATE) if date is None else [date]
    date_columns = [column for column in named_dates if column not in time_columns][:_MAX_CANDIDATES]
    if not time_columns:  # a date column alone must hold the whole time
        time_columns, date_columns = date_columns, []
    if not time_columns or len(header.cells) < 2 or _is_title(header):
        return None

    half_day = header.column(Meaning.HALF_DAY)
    candidates = [
        TimeColumns(time_column, date_column, half_day)
        for time_column in time_columns[:_MAX_CANDIDATES]
        for date_column in (*date_columns, None)
    ]
    return _with_what_names_say(_first_that_holds_times(candidates, head[:_TRIED_ROWS]), header)


def _rank(name: str) -> tuple[bool, ...]:
    return _BOOKKEEPING.search(name) is not None, not _ABSOLUTE.search(name), not _WHOLE_TIME.search(name)


def _first_that_holds_times(candidates: list[TimeColumns], rows: list[Row]) -> TimeColumns:
    if len(candidates) > 1:
        for candidate in candidates:
            if len(candidate.readable_times(rows)) > len(rows) / 2:
                return candidate
    return candidates[0]


def _with_what_names_say(columns: TimeColumns, header: Header) -> TimeColumns:
    names = " ".join(cell(header.names, column) for column in (columns.date, columns.time))
    layout = _DATE_LAYOUT.search(names)
    if utc := _UTC.search(names):
        return replace(columns, utc_offset_s=time_of_day.utc_offset_s(utc), date_layout=layout)
    return replace(columns, zone=header.column(Meaning.TIME_ZONE), date_layout=layout)


def _is_title(header: Header) -> bool:
    """A title line can hold all the words of a header, but it holds a date too."""
    return any(_WRITTEN_DATE.search(_UTC.sub("", name)) for name in header.names)
