"""Numbers, glucose values and units, as files and feeds spell them. A bad one raises ValueError with the cause."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import Any

from app.glucose.units import Unit

LOW, HIGH = -1, 1
LIMITS = {"low": LOW, "high": HIGH}

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"))
_LIMIT_WORDS = {
    **dict.fromkeys(("low", "lo", "niedrig", "tief", "bas", "basse", "faible", "bajo", "baja", "laag"), LOW),
    **dict.fromkeys(("basso", "bassa", "baixo", "baixa", "lag", "lagt", "lav", "lavt", "matala", "niski"), LOW),
    **dict.fromkeys(("nizka", "nizky", "alacsony", "dusuk", "scazut", "низкии", "低", "낮음"), LOW),
    **dict.fromkeys(("high", "hi", "hoch", "haut", "haute", "eleve", "elevee", "alto", "alta", "hoog"), HIGH),
    **dict.fromkeys(("hog", "hogt", "høy", "høj", "høyt", "korkea", "wysoki", "vysoka", "vysoky"), HIGH),
    **dict.fromkeys(("magas", "yuksek", "ridicat", "высокии", "高", "높음"), HIGH),
}
_BLANKS = frozenset(("", "-", "--", "—", "–", "na", "n/a", "#n/a", "nan", "null", "none"))
_NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?) ?(?:g|grams?|gramm|u|iu|ie|units?|kcal)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,' ])\d{3})(?:\1\d{3})*(?:(?!\1)[.,](\d+))?")
_UNIT = re.compile(r"(mmol(?:<[\d.]*>)?(?: ?[/_ -] ?l)?|ммоль(?:/л)?)|mg ?[/_ -]? ?dl|мг/дл")
_LONG_ACTING = re.compile(r"basal|long|lang|lent|lantus|levemir|tresiba|toujeo|glargin|detemir|degludec|\bnph")
_BEYOND = re.compile(r"([<≤]=?|below|under)|[>≥]=?|above|over")


def shown(value: object) -> str:
    """A value as an error quotes it: short, and with nothing that could not be printed."""
    return (
        repr(value[:40]) if isinstance(value, str) else type(value).__name__ if _is_nested(value) else f"{value}"[:40]
    )


def _is_nested(value: object) -> bool:
    return isinstance(value, list | dict) or (isinstance(value, int) and abs(value) > 10**30)


@lru_cache(maxsize=8192)
def _fold(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.translate(_INVISIBLE).casefold().replace("−", "-"))
    bare = unicodedata.normalize("NFC", "".join(letter for letter in letters if not unicodedata.combining(letter)))
    return " ".join(bare.split()).strip("'")


def fold(cell: object) -> str:
    """For comparing: lower case, with no accents, invisible marks or spare spaces."""
    return _fold(cell[:200]) if isinstance(cell, str) else "" if cell is None or _is_nested(cell) else str(cell)


def is_blank(cell: object) -> bool:
    return cell is None or cell == "" or (isinstance(cell, str) and fold(cell) in _BLANKS)


def number(cell: Any, *, grouped: bool = False) -> float:
    """A point or a comma is the decimal mark. With `grouped`, 1,234 and 1.234,5 have thousands instead."""
    value = math.nan
    if isinstance(cell, str):
        text = fold(cell)
        if grouped and (groups := _GROUPED.fullmatch(text)) and not re.fullmatch(r"\d\d+\.\d{3}", text):
            whole = text[: groups.start(2) - 1] if groups[2] else text
            value = float(f"{whole.replace(groups[1], '')}.{groups[2] or 0}")
        elif plain := _NUMBER.fullmatch(text):
            value = float(plain[1].replace(",", "."))
    elif isinstance(cell, int | float) and not isinstance(cell, bool) and abs(cell) < 1e30:
        value = float(cell)
    if not math.isfinite(value):
        raise ValueError(f"{shown(cell)} is not a number")
    return value


def is_positive(cell: object) -> bool:
    """False for a blank or a zero, which files write for "none". Unreadable text is true, to be reported."""
    try:
        return not is_blank(cell) and number(cell) != 0
    except ValueError:
        return True


def unit_in(cell: object) -> Unit | None:
    found = _UNIT.search(fold(cell))
    return None if found is None else "mmol/L" if found[1] else "mg/dL"


def glucose(cell: Any) -> tuple[float, int, Unit | None]:
    """The value (NaN for a word such as Low), the sensor limit that it is at, and the unit if it names one."""
    if isinstance(cell, str):
        return _glucose_text(fold(cell))
    return number(cell), 0, None


@lru_cache(maxsize=4096)
def _glucose_text(text: str) -> tuple[float, int, Unit | None]:
    if text in _LIMIT_WORDS:
        return math.nan, _LIMIT_WORDS[text], None
    bare = _UNIT.sub("", text).strip()
    if beyond := _BEYOND.match(bare):
        return number(bare[beyond.end() :]), LOW if beyond[1] else HIGH, unit_in(text)
    return number(bare), 0, unit_in(text)


def insulin_kind(*cells: object) -> str:
    """Basal if any of the cells says long-acting, in words or by a brand."""
    return "basal" if any(_LONG_ACTING.search(fold(cell)) for cell in cells) else "bolus"


def label(cell: object, longest: int = 500) -> str | None:
    """A name, kept as it was written."""
    if cell is None or cell == "":
        return None
    if not isinstance(cell, str):
        raise ValueError(f"{shown(cell)} is not text")
    if len(cell) > longest:
        raise ValueError(f"it is longer than {longest} characters")
    if "\0" in cell or cell != cell.encode(errors="replace").decode():
        raise ValueError("it holds a NUL or half of a surrogate pair")
    return cell
