"""Times as people and programs spell them. A bad one raises ValueError with the cause.

One cell cannot tell whether 05-12-2019 is in May or in December, nor which zone its clock was in. So a time is read
into a `Stamp`, which keeps both open until the draft is settled.
"""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from app.glucose.units import DAY_S
from app.ingest.parsing import dates, time_of_day
from app.ingest.parsing.dates import EPOCH, MAX_YEAR, MIN_YEAR
from app.ingest.parsing.values import fold, is_blank, number, shown

# (day_first_s, month_first_s, in_utc): seconds since 1970 if the day comes first and if the month does, NaN where that
# is no date; and whether they are UTC rather than a wall clock. One is made for every row of an upload, so it is a
# plain tuple, which takes a fraction of a named one's time. Unpack it into these names.
Stamp = tuple[float, float, bool]

_START_S = (datetime(MIN_YEAR, 1, 1) - EPOCH).total_seconds()
_END_S = (datetime(MAX_YEAR + 1, 1, 1) - EPOCH).total_seconds()

# A bare number is told by its size. A spreadsheet counts days from 1899-12-30.
_SPREADSHEET_EPOCH_DAYS = 25_569  # 1970-01-01
_MIN_SPREADSHEET_DAYS = 10_000  # in 1927
_MAX_SPREADSHEET_DAYS = 100_000  # in 2173
_MIN_UNIX_S = 3e8  # in 1979
_UNIX_TICKS_PER_SECOND = (1, 1000)

_PLAIN_NUMBER = re.compile(r"\d+([.,]\d+)?")
_COMPACT_DATE = re.compile(r"\d{8}")
_COMPACT_TIME = re.compile(r"(?P<date>(?:19|20)\d{6})t?(?P<clock>\d{4}(?:\d\d)?z?)")
_ISO_WITH_CLOCK = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d\d:?\d\d")
_SPACE_FOR_PLUS = re.compile(r"(?P<clock>:\d\d(?:\.\d+)?) (?P<offset>\d\d(?::?\d\d)?)$")
_MAX_QUERY_CHARACTERS = 64
_HAS_OWN_DATE = re.compile(
    r"(?!1899|1900|3[01].12.1899|12.3[01].1899)"  # a spreadsheet's day zero, which it puts before a bare time of day
    r"(?:\d+(?P<separator>[-/.])\d+(?P=separator)\d+[ t,]+\d"  # a date with a time after it
    r"|\d{5})"  # or a count of days or seconds
)


@dataclass(frozen=True, slots=True)
class InUtc:
    """A time from a field that is UTC even where it does not say so."""

    cell: Any
    offset_s: float = 0.0  # where the field is on a fixed offset instead


@dataclass(frozen=True, slots=True)
class InZone:
    """A time that is on the wall clock of a named zone, unless it has an offset of its own."""

    cell: Any
    zone: ZoneInfo


def iso(text: Any) -> Stamp:
    """ISO 8601 with a time of day, as the JSON routes take it."""
    if isinstance(text, str):
        upper = text.strip().upper()
        if _ISO_WITH_CLOCK.match(upper):
            try:
                return _of_datetime(datetime.fromisoformat(upper))
            except (ValueError, OverflowError):
                pass
    raise ValueError(f"{shown(text)} is not an ISO 8601 time from 1900 to 2199, such as 2026-03-14T08:30:00Z")


def iso_in_query(text: str) -> Stamp:
    """As `iso`. A + that was not encoded in a URL arrives as a space, and is put back."""
    return iso(_SPACE_FOR_PLUS.sub(r"\g<clock>+\g<offset>", text[:_MAX_QUERY_CHARACTERS]))


def any_spelling(cell: Any) -> Stamp:
    """Any time that a file may hold: text, a number, a datetime, `InUtc`, `InZone`, or a date and a time cell."""
    if isinstance(cell, str):
        # Most files have times shaped as 2025-03-14 20:05, which the standard library reads much faster.
        if len(cell) > 15 and cell[4] == "-" and cell[13] == ":":
            try:
                return _of_datetime(datetime.fromisoformat(cell))
            except (ValueError, OverflowError):
                pass
        return _of_text(cell)
    if isinstance(cell, InUtc):
        day_first_s, month_first_s, has_own_offset = any_spelling(cell.cell)
        offset_s = 0 if has_own_offset else cell.offset_s
        return day_first_s - offset_s, month_first_s - offset_s, True
    if isinstance(cell, InZone):
        return any_spelling(cell.cell)
    if isinstance(cell, tuple):
        return _of_two_cells(*cell)
    if isinstance(cell, datetime):
        return _of_datetime(cell)
    return _of_number(number(cell))


def shown_date(cell: Any) -> str:
    """The part with the date of anything that `any_spelling` takes, as an error quotes it."""
    if isinstance(cell, InUtc | InZone):
        cell = cell.cell
    if isinstance(cell, tuple):
        cell, _clock = cell
    return shown(cell)


def _of_datetime(time: datetime) -> Stamp:
    in_utc = time.tzinfo is not None
    time_s = time.timestamp() if in_utc else (time - EPOCH).total_seconds()
    if not _START_S <= time_s < _END_S:
        raise ValueError(f"the year {time.year} is not from 1900 to 2199")
    return time_s, time_s, in_utc


def _of_number(value: float) -> Stamp:
    """A spreadsheet's days, which are on a wall clock, or Unix time."""
    if _MIN_SPREADSHEET_DAYS <= value < _MAX_SPREADSHEET_DAYS:
        wall_s = round((value - _SPREADSHEET_EPOCH_DAYS) * DAY_S)
        return wall_s, wall_s, False
    for ticks_per_second in _UNIX_TICKS_PER_SECOND:
        time_s = value / ticks_per_second
        if _MIN_UNIX_S <= time_s < _END_S:
            return time_s, time_s, True
    raise ValueError(f"{value:g} is neither a spreadsheet date nor seconds or milliseconds since 1970")


def _of_text(cell: str) -> Stamp:
    """The time of day is found at the end of the text, and what stands before it is the date."""
    text = fold(cell)
    clock = time_of_day.PATTERN.search(text)
    if clock is None:
        text = time_of_day.with_colons(text)
        clock = time_of_day.PATTERN.search(text)
    if clock is None:
        return _of_text_without_clock(cell, text)

    date_text = f"{text[: clock.start()]} {clock['year'] or ''}".strip()
    date = dates.midnight(date_text)
    after_midnight_s = time_of_day.after_midnight_s(clock)
    in_utc = bool(clock["utc"] or clock["sign"])
    if in_utc:
        after_midnight_s -= time_of_day.utc_offset_s(clock)
    return date.day_first_s + after_midnight_s, date.month_first_s + after_midnight_s, in_utc


def _of_text_without_clock(cell: str, text: str) -> Stamp:
    """Digits such as 20250314T200500 or 1741982700. `text` is the folded cell."""
    if compact := _COMPACT_TIME.fullmatch(text):
        return iso(f"{compact['date']}T{compact['clock']}")
    if _PLAIN_NUMBER.fullmatch(text):
        return _of_number(number(text))
    if "e+" in text:
        raise ValueError(f"{shown(cell)} was rounded by a spreadsheet, and the time is lost")
    dates.midnight(text)  # raises the better error if there is no date either
    raise ValueError(f"{shown(cell)} has no time of day")


def _of_two_cells(date_cell: Any, clock_cell: Any) -> Stamp:
    """A date and a time of day from two columns. Either may turn out to hold both."""
    if is_blank(clock_cell):
        return any_spelling(date_cell)
    clock_text = fold(clock_cell)
    if _HAS_OWN_DATE.match(clock_text):
        return any_spelling(clock_cell)

    date_text = fold(date_cell)
    if isinstance(date_cell, str) and not _PLAIN_NUMBER.fullmatch(date_text):
        date_text = time_of_day.PATTERN.sub("", date_text)  # a spreadsheet may have added 00:00
        clock = time_of_day.PATTERN.search(clock_text) if isinstance(clock_cell, str) else None
        if clock:
            return _of_text(f"{date_text} {clock.group()}")
        day_first_s, month_first_s = dates.midnight(date_text)
    elif _COMPACT_DATE.fullmatch(date_text):
        day_first_s, month_first_s = dates.midnight(date_text)
    else:
        day_first_s, month_first_s, _ = any_spelling(date_cell)

    after_midnight_s = round(time_of_day.parse_s(clock_cell))
    return _start_of_day_s(day_first_s) + after_midnight_s, _start_of_day_s(month_first_s) + after_midnight_s, False


def _start_of_day_s(time_s: float) -> float:
    return time_s - time_s % DAY_S
