"""A time of day, alone or at the end of a date, with the offset from UTC that may follow it."""

import re
from typing import Any

from app.glucose.units import DAY_S, HOUR_S, MINUTE_S
from app.ingest.parsing.values import fold, number, shown

# For a pattern whose match goes to `utc_offset_s`: +2, +0200 or +02:00.
UTC_OFFSET = r"(?: ?(?P<sign>[+-])(?P<offset_hours>\d\d?):?(?P<offset_minutes>\d\d)?)?"

# Matched against folded text.
PATTERN = re.compile(
    r"(?:^|[ t_,]+|(?<=[a-z])"  # what parts it from the date
    r"|(?<=\d{4}-\d\d-\d\d)-|(?<=[a-z]{3}\d\d):|(?<=[a-z]{3}\d{4}):)"  # as Juggluco and SAS do
    r"(?:at |um |kl\.? )?"
    r"(?P<hour>\d{1,2})[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half_day>[ap])\.? ?m\.?|uhr|h)?"
    r" ?(?P<utc>z|utc|gmt)?"
    rf"{UTC_OFFSET}"
    r"(?: \(.*\))?"  # the zone's name, as JavaScript adds it
    r"(?: (?P<year>\d{4}))?$"  # as in "Fri Mar 14 20:05:00 UTC 2025"
)
_DOTTED = re.compile(r"(?<= )(\d{1,2})\.(\d\d)(?:\.(\d\d))?(?= ?[ap]m$|$)")


def parse_s(cell: Any) -> float:
    """Seconds after midnight of a cell with a time of day alone: text, or a spreadsheet's fraction of a day."""
    found = PATTERN.fullmatch(with_colons(f" {fold(cell)}"))
    if found:
        return after_midnight_s(found)
    fraction = number(cell)
    if 0 <= fraction < 1:
        return round(fraction * DAY_S)
    raise ValueError(f"{shown(cell)} is not a time of day")


def with_colons(text: str) -> str:
    """Rewrite a closing " 20.05" as " 20:05"."""
    return _DOTTED.sub(lambda found: ":".join(part for part in found.groups() if part), text)


def after_midnight_s(found: re.Match[str]) -> float:
    """The time in a match of `PATTERN`, without its offset. 24:00 and a leap second are accepted."""
    hour = int(found["hour"])
    minute = int(found["minute"])
    second = float((found["second"] or "0").replace(",", "."))
    if found["half_day"] and hour <= 12:
        hour %= 12
        if found["half_day"] == "p":
            hour += 12
    total_s = hour * HOUR_S + minute * MINUTE_S + second
    if minute > 59 or second >= 61 or total_s > DAY_S:
        raise ValueError(f"{shown(found.group().strip())} is not a time of day")
    return total_s


def utc_offset_s(found: re.Match[str]) -> float:
    """How far ahead of UTC the `UTC_OFFSET` in a match is; 0 if there is none."""
    if not found["sign"]:
        return 0.0
    size_s = int(found["offset_hours"]) * HOUR_S + int(found["offset_minutes"] or 0) * MINUTE_S
    return size_s if found["sign"] == "+" else -size_s
