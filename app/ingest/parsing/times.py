"""Times as people and programs spell them. A bad one raises ValueError with the cause."""

import math
import re
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Any

from app.glucose.units import DAY_S
from app.ingest.parsing.values import fold, is_blank, number, shown

# Seconds since 1970 if the day comes first, and if the month does (NaN where that is no date), and
# whether they are UTC rather than a wall clock.
Stamp = tuple[float, float, bool]

_EPOCH = datetime(1970, 1, 1)
_EARLIEST_S, _LATEST_S = ((datetime(year, 1, 1) - _EPOCH).total_seconds() for year in (1900, 2200))
_SPREADSHEET_EPOCH_DAYS = 25_569  # 1970-01-01, counted from 1899-12-30
_LAST_SHORT_YEAR = 49  # 49 is 2049 and 50 is 1950

_MONTHS = {
    prefix: month
    for month, prefixes in enumerate(
        (
            "jan ene gen", "feb fev", "mar mrz maa mrt mae", "apr avr abr", "may mai mei mag maj", "jun juin giu",
            "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic",
        ),
        start=1,
    )
    for prefix in prefixes.split()
}  # fmt: skip
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:^|[ t_,]+|(?<=[a-z]))(?:at |um )?(\d{1,2})[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.? ?m\.?|uhr|h)?"
    r" ?(z|utc|gmt)?(?: ?([+-])(\d\d?):?(\d\d)?)?(?: \(.*\))?(?: (\d{4}))?$"
)
_DOTTED_CLOCK = re.compile(r"(?<= )(\d{1,2})\.(\d\d)(?:\.(\d\d))?(?= ?[ap]m$|$)")
_WHOLE_TIME = re.compile(r"(?!1899|1900|3[01].12.1899|12.3[01].1899)(\d+([-/.])\d+\2\d+[ t,]+\d|\d{5})")
_PLAIN_NUMBER = re.compile(r"\d+([.,]\d+)?")
_ISO_WITH_CLOCK = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d\d:?\d\d")


@dataclass(frozen=True, slots=True)
class InUtc:
    """A time from a field that is UTC even where it does not say so."""

    cell: Any
    offset_s: float = 0.0  # where the field is on a fixed offset instead


def iso(text: Any) -> Stamp:
    """ISO 8601 with a time of day, as the JSON routes take it."""
    try:
        if isinstance(text, str) and _ISO_WITH_CLOCK.match(upper := text.strip().upper()):
            return _of_datetime(datetime.fromisoformat(upper))
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"{shown(text)} is not an ISO 8601 time from 1900 to 2199, such as 2026-03-14T08:30:00Z")


def iso_in_query(text: str) -> Stamp:
    """As `iso`. A + that was not encoded in a URL arrives as a space, and is put back."""
    return iso(re.sub(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$", r"\1+\2", text[:64]))


def spelled(cell: Any) -> Stamp:
    """Any date and time that a file may hold. A pair is a date cell and a time cell."""
    if isinstance(cell, str):
        if len(cell) > 15 and cell[4] == "-" and cell[13] == ":":
            try:
                return _of_datetime(datetime.fromisoformat(cell))
            except (ValueError, OverflowError):
                pass
        return _of_text(cell)
    if isinstance(cell, InUtc):
        first, second, in_utc = spelled(cell.cell)
        offset_s = 0 if in_utc else cell.offset_s
        return first - offset_s, second - offset_s, True
    if isinstance(cell, tuple):
        return _of_pair(*cell)
    if isinstance(cell, datetime):
        return _of_datetime(cell)
    return _of_number(number(cell))


def clock_s(cell: Any) -> float:
    """A time of day, in seconds after midnight."""
    if found := _CLOCK.fullmatch(_colons(f" {fold(cell)}")):
        return _seconds_of(found)
    if 0 <= (fraction := number(cell)) < 1:
        return round(fraction * DAY_S)
    raise ValueError(f"{shown(cell)} is not a time of day")


def _of_datetime(moment: datetime) -> Stamp:
    in_utc = moment.tzinfo is not None
    seconds = moment.timestamp() if in_utc else (moment - _EPOCH).total_seconds()
    if not _EARLIEST_S <= seconds < _LATEST_S:
        raise ValueError(f"the year {moment.year} is not from 1900 to 2199")
    return seconds, seconds, in_utc


def _of_number(value: float) -> Stamp:
    if 10_000 <= value < 100_000:
        seconds = round((value - _SPREADSHEET_EPOCH_DAYS) * DAY_S)
        return seconds, seconds, False
    for per_second in (1, 1000):
        if 3e8 <= value / per_second < _LATEST_S:
            return value / per_second, value / per_second, True
    raise ValueError(f"{value:g} is neither a spreadsheet date nor seconds or milliseconds since 1970")


def _of_pair(day: Any, clock: Any) -> Stamp:
    if is_blank(clock):
        return spelled(day)
    if _WHOLE_TIME.match(fold(clock)):  # it has a date of its own
        return spelled(clock)
    if isinstance(day, str) and not _PLAIN_NUMBER.fullmatch(fold(day)):
        date_text = _CLOCK.sub("", fold(day))  # a spreadsheet may have added 00:00
        if isinstance(clock, str) and (found := _CLOCK.search(fold(clock))):
            return _of_text(f"{date_text} {found[0]}")
        first, second = _days(date_text)
    else:
        first, second = _days(fold(day)) if re.fullmatch(r"\d{8}", fold(day)) else spelled(day)[:2]
    offset = round(clock_s(clock))
    return first - first % DAY_S + offset, second - second % DAY_S + offset, False


def _colons(text: str) -> str:
    return _DOTTED_CLOCK.sub(lambda found: ":".join(part for part in found.groups() if part), text)


def _of_text(cell: str) -> Stamp:
    text = fold(cell)
    found = _CLOCK.search(text) or _CLOCK.search(text := _colons(text))
    if found is None:
        if re.fullmatch(r"\d{8}t?\d{4}(\d\d)?z?", text) and text[:2] in ("19", "20"):
            return iso(f"{text[:8]}T{text[8:].removeprefix('t')}")
        if _PLAIN_NUMBER.fullmatch(text):
            return _of_number(number(text))
        if "e+" in text:
            raise ValueError(f"{shown(cell)} was rounded by a spreadsheet, and the time is lost")
        _days(text)
        raise ValueError(f"{shown(cell)} has no time of day")
    first, second = _days(f"{text[: found.start()]} {found[9] or ''}".strip())
    offset = _seconds_of(found)
    if found[6]:
        offset -= (1 if found[6] == "+" else -1) * (int(found[7]) * 3600 + int(found[8] or 0) * 60)
    return first + offset, second + offset, bool(found[5] or found[6])


def _seconds_of(found: re.Match[str]) -> float:
    hour, minute, second = int(found[1]), int(found[2]), float((found[3] or "0").replace(",", "."))
    if found[4] and hour <= 12:
        hour = hour % 12 + (12 if found[4] == "p" else 0)
    seconds = hour * 3600 + minute * 60 + second
    if minute > 59 or second >= 61 or seconds > DAY_S:
        raise ValueError(f"{shown(found[0].strip())} is not a time of day")
    return seconds


@lru_cache(maxsize=4096)
def _days(text: str) -> tuple[float, float]:
    """Midnight of a date, read day first and month first."""
    bare = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b|[年月日]", " ", _WEEKDAY.sub("", text))
    digits, words = re.findall(r"\d+", bare), re.findall(r"[^\W\d_]+", bare)
    first = second = math.nan
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    if len(words) == 1 and len(digits) == 2:
        day, year = reversed(digits) if len(digits[0]) == 4 else digits
        first = second = _midnight(year, _MONTHS.get(words[0][:4]) or _MONTHS.get(words[0][:3], 0), day)
    elif not words and len(digits) == 3 and len(digits[0]) == 4:
        first = second = _midnight(*digits)
    elif not words and len(digits) == 3:
        first, second = _midnight(*reversed(digits)), _midnight(digits[2], digits[0], digits[1])
    if math.isnan(first) and math.isnan(second):
        raise ValueError(f"{shown(text)} is not a date")
    return first, second


def _midnight(year: str, month: str | int, day: str) -> float:
    century = 0 if len(year) != 2 else 2000 if int(year) <= _LAST_SHORT_YEAR else 1900
    try:
        return _of_datetime(datetime(century + int(year), int(month), int(day)))[0]
    except (ValueError, OverflowError):
        return math.nan
