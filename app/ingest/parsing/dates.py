"""A calendar date, in numbers or with the month's name."""

import math
import re
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from app.ingest.parsing.values import shown

EPOCH = datetime(1970, 1, 1)
MIN_YEAR = 1900
MAX_YEAR = 2199
_MAX_SHORT_YEAR = 49  # 49 is 2049 and 50 is 1950

# The first three letters of each month's name in western European languages; four where three cannot tell.
_MONTH_PREFIXES = {
    1: ("jan", "ene", "gen"),
    2: ("feb", "fev"),
    3: ("mar", "mrz", "maa", "mrt", "mae"),
    4: ("apr", "avr", "abr"),
    5: ("may", "mai", "mei", "mag", "maj"),
    6: ("jun", "juin", "giu"),
    7: ("jul", "juil", "lug"),
    8: ("aug", "aou", "ago"),
    9: ("sep", "set"),
    10: ("oct", "okt", "ott", "out"),
    11: ("nov",),
    12: ("dec", "dez", "dic"),
}
_MONTH_BY_PREFIX = {prefix: month for month, prefixes in _MONTH_PREFIXES.items() for prefix in prefixes}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b|[年月日]")  # as in "14th of March" and "2025年3月14日"


class Midnight(NamedTuple):
    """The start of a date in seconds since 1970, read both ways. A way that gives no date is NaN."""

    day_first_s: float
    month_first_s: float


@lru_cache(maxsize=4096)
def midnight(text: str) -> Midnight:
    """The date in folded text. The two ways of reading it differ only for numbers with the year last."""
    bare = _FILLER.sub(" ", _WEEKDAY.sub("", text))
    numbers = re.findall(r"\d+", bare)
    words = re.findall(r"[^\W\d_]+", bare)
    if len(numbers) == 1 and len(numbers[0]) == len("YYYYMMDD"):
        (compact,) = numbers
        numbers = [compact[:4], compact[4:6], compact[6:]]

    if len(words) == 1 and len(numbers) == 2:
        date = _with_month_name(*words, *numbers)
    elif not words and len(numbers) == 3:
        date = _in_numbers(*numbers)
    else:
        date = None
    if date is None or (math.isnan(date.day_first_s) and math.isnan(date.month_first_s)):
        raise ValueError(f"{shown(text)} is not a date")
    return date


def _with_month_name(name: str, first: str, second: str) -> Midnight | None:
    month = _MONTH_BY_PREFIX.get(name[:4]) or _MONTH_BY_PREFIX.get(name[:3])
    if month is None:
        return None
    if _is_full_year(first):
        start_s = _start_s(year=first, month=month, day=second)
    else:
        start_s = _start_s(year=second, month=month, day=first)
    return Midnight(start_s, start_s)


def _in_numbers(first: str, second: str, third: str) -> Midnight:
    if _is_full_year(first):
        start_s = _start_s(year=first, month=second, day=third)
        return Midnight(start_s, start_s)
    return Midnight(
        day_first_s=_start_s(year=third, month=second, day=first),
        month_first_s=_start_s(year=third, month=first, day=second),
    )


def _is_full_year(digits: str) -> bool:
    return len(digits) == len("YYYY")


def _start_s(*, year: str, month: str | int, day: str) -> float:
    """NaN if there is no such date in the accepted years."""
    century = 0
    if len(year) == len("YY"):
        century = 2000 if int(year) <= _MAX_SHORT_YEAR else 1900
    try:
        start = datetime(century + int(year), int(month), int(day))
    except (ValueError, OverflowError):
        return math.nan
    return (start - EPOCH).total_seconds() if MIN_YEAR <= start.year <= MAX_YEAR else math.nan
