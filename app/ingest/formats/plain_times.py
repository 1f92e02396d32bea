"""Which columns of a plain table give a row's time."""

import re
from collections.abc import Callable
from typing import Any

from app.ingest.opening.tables import Header, Row, cell
from app.ingest.parsing.times import InUtc
from app.ingest.parsing.values import is_blank
from app.ingest.settling.draft import Draft

DATE = r"^(date|day|datum|fecha|data|dia|tag|jour)\b|\bdate$"
TIME = r"time|zeit|tijd|^tid\b|heure|hora|^ora\b|^ts$|^when$|^epoch|^(created|recorded|measured) ?at$|^dt$"
_NOT_TIME = r"zone|offset|duration|transmitter|range|since|elapsed|absorption|^end"
_UTC = re.compile(r"\b(?:utc|gmt|zulu)(?: ?([+-])(\d\d?):?(\d\d)?)?\b")


def time_reader(header: Header, draft: Draft) -> Callable[[Row], Any] | None:
    """A date column with a time column, or one column for both."""
    clocks = header.all(TIME, _NOT_TIME)
    day = next((column for column in header.all(DATE, "birth") if column not in clocks), None)
    clock = next(
        (column for column in clocks if re.search("stamp|date|utc|epoch", header.names[column])),
        next(iter(clocks), None),
    )
    columns = [column for column in (day, clock) if column is not None]
    # A title line can hold all these words, but it holds a date too.
    if (
        not columns
        or len(header.names) < 2
        or any(re.search(r"\d\d[-/.:]\d\d", _UTC.sub("", name)) for name in header.names)
    ):
        return None
    names, half_day = " ".join(header.names[column] for column in columns), header.find(r"^am ?/? ?pm$")
    if stated := re.search(r"\b(dd.mm|mm.dd).y", names):
        draft.orders_seen.setdefault("dmy" if stated[1][0] == "d" else "mdy", repr(stated[0]))
    utc = _UTC.search(names)
    offset_s = int(f"{utc[1]}1") * (int(utc[2]) * 3600 + int(utc[3] or 0) * 60) if utc and utc[1] else 0
    if not utc and header.has(r"^(time ?zone|tz|(utc|time ?zone) ?offset)"):
        draft.notice("timezone_column", "The time zone column is not read. Times with no offset are in `timezone`.")

    def time_of(row: Row) -> Any:
        when = cell(row, columns[-1])
        if half_day is not None and not is_blank(cell(row, half_day)):
            when = f"{when} {cell(row, half_day)}"
        if len(columns) == 2:
            when = (cell(row, columns[0]), when)
        return InUtc(when, offset_s) if utc else when

    return time_of
