"""Which columns of a plain table give a row's time: a date column with a time column, or one column for both."""

import re
from dataclasses import dataclass
from typing import Any

from app.ingest.opening.tables import Column, Header, Row, cell
from app.ingest.parsing import time_of_day
from app.ingest.parsing.times import InUtc
from app.ingest.parsing.values import is_blank
from app.ingest.settling.draft import Draft

DATE = r"^(date|day|datum|fecha|data|dia|tag|jour)\b|\bdate$"
TIME = r"time|zeit|tijd|^tid\b|heure|hora|^ora\b|^ts$|^when$|^epoch|^(created|recorded|measured) ?at$|^dt$"
_NOT_TIME = r"zone|offset|duration|transmitter|range|since|elapsed|absorption|^end"
_HALF_DAY = r"^am ?/? ?pm$"
_TIME_ZONE = r"^(time ?zone|tz|(utc|time ?zone) ?offset)"
_WHOLE_TIME = re.compile("stamp|date|utc|epoch")  # of several time columns, one so named is preferred
_UTC = re.compile(rf"\b(?:utc|gmt|zulu){time_of_day.UTC_OFFSET}\b")
_DATE_LAYOUT = re.compile(r"\b(?:(?P<day_first>dd.mm)|mm.dd).y")  # as in "Date (DD/MM/YYYY)"
_WRITTEN_DATE = re.compile(r"\d\d[-/.:]\d\d")


@dataclass(frozen=True, slots=True)
class TimeColumns:
    time: int  # the whole time, or the time of day if there is a `date`
    date: Column
    half_day: Column  # AM or PM
    utc_offset_s: float | None  # where the columns' names say UTC, or UTC+2

    def time_of(self, row: Row) -> Any:
        """The row's time, as a draft takes it."""
        time = cell(row, self.time)
        if self.half_day is not None and not is_blank(cell(row, self.half_day)):
            time = f"{time} {cell(row, self.half_day)}"
        if self.date is not None:
            time = (cell(row, self.date), time)
        return time if self.utc_offset_s is None else InUtc(time, self.utc_offset_s)


def find_columns(header: Header, draft: Draft) -> TimeColumns | None:
    """The time columns, if this row is a header with some. The draft is told what their names say of the times."""
    date, time = _date_and_time(header)
    if time is None or len(header.names) < 2 or _is_title(header):
        return None

    names = " ".join(header.names[column] for column in (date, time) if column is not None)
    if layout := _DATE_LAYOUT.search(names):
        order = "dmy" if layout["day_first"] else "mdy"
        draft.date_evidence.fits_only.setdefault(order, repr(layout.group()))
    utc = _UTC.search(names)
    if utc is None and header.has(_TIME_ZONE):
        draft.notice("timezone_column", "The time zone column is not read. Times with no offset are in `timezone`.")
    utc_offset_s = time_of_day.utc_offset_s(utc) if utc else None
    return TimeColumns(time, date, header.find(_HALF_DAY), utc_offset_s)


def _date_and_time(header: Header) -> tuple[Column, Column]:
    time_columns = header.find_all(TIME, unless=_NOT_TIME)
    date_columns = [column for column in header.find_all(DATE, unless="birth") if column not in time_columns]
    date = date_columns[0] if date_columns else None
    if not time_columns:  # a date column alone must hold the whole time
        return None, date
    whole_times = [column for column in time_columns if _WHOLE_TIME.search(header.names[column])]
    time, *_ = whole_times or time_columns
    return date, time


def _is_title(header: Header) -> bool:
    """A title line can hold all the words of a header, but it holds a date too."""
    return any(_WRITTEN_DATE.search(_UTC.sub("", name)) for name in header.names)
