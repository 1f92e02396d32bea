"""Numbers, glucose values and units, as files and feeds spell them. A bad one raises ValueError with the cause."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from app.glucose.units import Unit

# A reading's `limit`, as it is stored: the end of the sensor's range that the reading is at or beyond.
LOW = -1
NO_LIMIT = 0
HIGH = 1
_LIMIT_BY_NAME = {"low": LOW, "high": HIGH}

_MAX_SHOWN_CHARACTERS = 40
_MAX_FOLDED_CHARACTERS = 200
_MAX_LABEL_CHARACTERS = 500
# JSON may hold an integer that is too long to print or to make a float of.
_MAX_INTEGER = 10**30
_MAX_NUMBER = 1e30
_SUM_DECIMALS = 6  # so that 0.1 and 0.2 make 0.3

# The byte-order mark, the zero-width space and the marks of writing direction, as a table that deletes them.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"))

# The words and patterns from here on are compared with folded text.
_LOW_WORDS = frozenset((
    "low", "lo", "niedrig", "tief", "bas", "basse", "faible", "bajo", "baja", "laag", "basso", "bassa", "baixo",
    "baixa", "lag", "lagt", "lav", "lavt", "matala", "niski", "nizka", "nizky", "alacsony", "dusuk", "scazut",
    "низкии", "低", "낮음",
))  # fmt: skip
_HIGH_WORDS = frozenset((
    "high", "hi", "hoch", "haut", "haute", "eleve", "elevee", "alto", "alta", "hoog", "hog", "hogt", "høy", "høj",
    "høyt", "korkea", "wysoki", "vysoka", "vysoky", "magas", "yuksek", "ridicat", "высокии", "高", "높음",
))  # fmt: skip
_BLANKS = frozenset(("", "-", "--", "—", "–", "na", "n/a", "#n/a", "nan", "null", "none"))
_NUMBER = re.compile(
    r"(?P<digits>[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?)"
    r" ?(?:g|grams?|gramm|u|iu|ie|units?|kcal)?"
)
_GROUPED_NUMBER = re.compile(
    r"(?P<whole>[1-9]\d{0,2}(?P<separator>[.,' ])\d{3}(?:(?P=separator)\d{3})*)"
    r"(?:(?!(?P=separator))[.,](?P<fraction>\d+))?"
)
_THREE_DECIMALS = re.compile(r"\d\d+\.\d{3}")  # 12.345 is taken as a fraction even where thousands may be grouped
# Apple Health puts the molar mass inside the unit, as in mmol<180.156>/L.
_UNIT = re.compile(r"(?P<mmol>mmol(?:<[\d.]*>)?(?: ?[/_ -] ?l)?|ммоль(?:/л)?)|mg ?[/_ -]? ?dl|мг/дл")
LONG_ACTING_BRANDS = (
    r"lantus|levemir|tresiba|toujeo|basaglar|semglee|glari?gin|detemir|degludec|icodec|insulatard|protaphan"
    r"|(humulin|novolin) n\b|\bnph"
)
_LONG_ACTING = re.compile(rf"basal|long|lang|lent|depot|intermediate|d[lł]ugo|pitka|{LONG_ACTING_BRANDS}")
_COMPARISON = re.compile(r"(?P<below>[<≤]=?|below|under)|[>≥]=?|above|over")


class Glucose(NamedTuple):
    """What one glucose cell says."""

    value: float  # NaN for a word such as Low
    limit: int
    unit: Unit | None  # None unless the cell itself names one


def shown(value: object) -> str:
    """A value as an error quotes it: short, and with nothing that could not be printed."""
    if isinstance(value, str):
        return repr(value[:_MAX_SHOWN_CHARACTERS])
    if _is_unprintable(value):
        return type(value).__name__
    return f"{value}"[:_MAX_SHOWN_CHARACTERS]


def printable(text: str) -> str:
    """Text without the control characters and half surrogate pairs that an answer cannot hold."""
    return text if text.isprintable() else "".join(filter(str.isprintable, text))


def _is_unprintable(value: object) -> bool:
    return isinstance(value, list | dict) or (isinstance(value, int) and abs(value) > _MAX_INTEGER)


def fold(cell: object) -> str:
    """A cell's text for comparing: lower case, with no accents, invisible marks or spare spaces."""
    if isinstance(cell, str):
        return _fold_text(cell[:_MAX_FOLDED_CHARACTERS])
    if cell is None or _is_unprintable(cell):
        return ""
    return str(cell)


@lru_cache(maxsize=8192)
def _fold_text(text: str) -> str:
    lowered = text.translate(_INVISIBLE).casefold().replace("\N{MINUS SIGN}", "-")
    decomposed = unicodedata.normalize("NFKD", lowered)
    unaccented = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    words = unicodedata.normalize("NFC", unaccented).split()
    return " ".join(words).strip("'")


def is_blank(cell: object) -> bool:
    """Whether a cell is empty, or holds a dash or a word for "no value"."""
    return cell is None or cell == "" or (isinstance(cell, str) and fold(cell) in _BLANKS)


def number(cell: Any, *, grouped: bool = False) -> float:
    """A finite number, whose decimal mark is a point or a comma. With `grouped`, 1,234 and 1.234,5 have thousands."""
    value = math.nan
    if isinstance(cell, str):
        text = fold(cell)
        groups = _GROUPED_NUMBER.fullmatch(text) if grouped else None
        if groups and not _THREE_DECIMALS.fullmatch(text):
            whole = groups["whole"].replace(groups["separator"], "")
            value = float(f"{whole}.{groups['fraction'] or 0}")
        elif plain := _NUMBER.fullmatch(text):
            value = float(plain["digits"].replace(",", "."))
    elif isinstance(cell, int | float) and not isinstance(cell, bool) and abs(cell) < _MAX_NUMBER:
        value = float(cell)
    if not math.isfinite(value):
        raise ValueError(f"{shown(cell)} is not a number")
    return value


def has_amount(cell: object) -> bool:
    """False for a blank or a zero, which files write for "none". Unreadable text is true, so that it is reported."""
    try:
        return not is_blank(cell) and number(cell) != 0
    except ValueError:
        return True


def total(cells: Iterable[Any]) -> Any:
    """The sum of an amount's parts. If one cannot be read it is returned instead, for the draft to reject."""
    amount = 0.0
    for cell in filter(has_amount, cells):
        try:
            amount += number(cell)
        except ValueError:
            return cell
    return round(amount, _SUM_DECIMALS)


def unit_in(cell: object) -> Unit | None:
    """The glucose unit that is named anywhere in a cell."""
    found = _UNIT.search(fold(cell))
    if found is None:
        return None
    return "mmol/L" if found["mmol"] else "mg/dL"


def limit_named(cell: object) -> int:
    """The limit in a field that says `low` or `high`."""
    return _LIMIT_BY_NAME.get(fold(cell), NO_LIMIT)


def glucose(cell: str) -> Glucose:
    """A glucose value from text such as "108", "6,0 mmol/L", "<40" or "Low"."""
    return _glucose_in(cell[:_MAX_FOLDED_CHARACTERS])


@lru_cache(maxsize=4096)
def _glucose_in(cell: str) -> Glucose:
    text = fold(cell)
    if text in _LOW_WORDS:
        return Glucose(math.nan, LOW, None)
    if text in _HIGH_WORDS:
        return Glucose(math.nan, HIGH, None)
    unit = unit_in(text)
    without_unit = _UNIT.sub("", text).strip()
    comparison = _COMPARISON.match(without_unit)
    if comparison is None:
        return Glucose(number(without_unit), NO_LIMIT, unit)
    limit = LOW if comparison["below"] else HIGH
    return Glucose(number(without_unit[comparison.end() :]), limit, unit)


def insulin_kind(*cells: object) -> str:
    """Basal if any of the cells says long-acting, in words or by a brand. Otherwise bolus."""
    return "basal" if any(_LONG_ACTING.search(fold(cell)) for cell in cells) else "bolus"


def label(cell: object) -> str:
    """A name as it was written, if the database can hold it."""
    if not isinstance(cell, str):
        raise ValueError(f"{shown(cell)} is not text")
    if len(cell) > _MAX_LABEL_CHARACTERS:
        raise ValueError(f"it is longer than {_MAX_LABEL_CHARACTERS} characters")
    if "\0" in cell or cell != cell.encode(errors="replace").decode():
        raise ValueError("it holds a NUL or half of a surrogate pair")
    return cell
