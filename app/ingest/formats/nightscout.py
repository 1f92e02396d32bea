"""Nightscout entries and treatments, from a file or from an uploader.

    [{"type": "sgv", "date": 1741939500000, "dateString": "2025-03-14T08:05:00Z", "sgv": 126}]
    [{"eventType": "Meal Bolus", "created_at": "2025-03-14T08:03:00Z", "carbs": 30, "insulin": 2.5}]

In Nightscout's words an entry is a glucose value, always in mg/dL: `sgv` from a sensor or `mbg` from a meter. Entries
are recognised by either key. Treatments are recognised by `created_at` or `eventTime` with `eventType` or `enteredBy`,
and `nightscout_treatments` reads them.

A table of entries is recognised by the columns `sgv` and `date`. The server's own CSV has no header, and is recognised
by the milliseconds in its second column:

    "2025-03-14T08:05:00Z",1741939500000,126,"Flat","xDrip"
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import dropwhile

from app.ingest.formats.nightscout_treatments import add_treatment
from app.ingest.opening.documents import JsonObject, Listing
from app.ingest.opening.tables import Column, NumberedRow, Table, cell
from app.ingest.parsing.values import fold, is_blank, number
from app.ingest.settling.draft import Draft, LimitStyle

_MIN_READING_MG_DL = 20  # the status codes run to 12, and a real low has been seen as 37
_XDRIP_ERROR_MARK = 38
_MAX_BEFORE_LOW_MG_DL = 80  # a 38 straight after a higher value is no real low

_MILLISECONDS = re.compile(r"\d([,. ]?\d{3}){4}([.,]\d+)?|\d[.,]\d+e\+12")  # also as a spreadsheet saves them
_DIRECTION = re.compile(r"flat|(fortyfive|single|double|triple)(up|down)|none|not computable|rate out of range")


@dataclass(frozen=True, slots=True)
class _Columns:
    date_string: Column
    date: Column
    sgv: Column
    type: Column


# The server's CSV. Its milliseconds and its direction serve only to recognise it.
_SERVER_COLUMNS = _Columns(date_string=0, date=None, sgv=2, type=None)
_SERVER_MILLISECONDS_COLUMN = 1
_SERVER_DIRECTION_COLUMN = 3
_MIN_SERVER_COLUMNS = 3


def read_listing(listing: Listing, draft: Draft) -> str | None:
    if listing.has("sgv") or listing.has("mbg"):
        for row_number, entry in listing.objects():
            add_entry(draft, row_number, entry)
        return "nightscout_entries"
    has_time = listing.has("created_at") or listing.has("eventTime")
    if has_time and (listing.has("eventType") or listing.has("enteredBy")):
        for row_number, treatment in listing.objects():
            add_treatment(draft, row_number, treatment)
        return "nightscout_treatments"
    return None


def read_table(table: Table, draft: Draft) -> str | None:
    if header := table.find_header("^sgv$", "^date(string)?$"):
        columns = _Columns(
            date_string=header.find("^datestring$"),
            date=header.find("^date$"),
            sgv=header.find("^sgv$"),
            type=header.find("^type$"),
        )
        _read_rows(draft, table.rows_under(header), columns)
    elif _is_server_csv(table):
        _read_rows(draft, dropwhile(_is_title, table.all_rows()), _SERVER_COLUMNS)
    else:
        return None
    return "nightscout_entries"


def _is_server_csv(table: Table) -> bool:
    """Whether all the first rows have milliseconds, or some do and a direction confirms it."""
    rows = [row for _, row in table.head]
    has_milliseconds = [
        len(row) >= _MIN_SERVER_COLUMNS and _MILLISECONDS.fullmatch(fold(row[_SERVER_MILLISECONDS_COLUMN]))
        for row in rows
    ]
    has_direction = any(_DIRECTION.fullmatch(fold(cell(row, _SERVER_DIRECTION_COLUMN))) for row in rows)
    return any(has_milliseconds) and (all(has_milliseconds) or has_direction)


def _is_title(numbered_row: NumberedRow) -> bool:
    _, row = numbered_row
    return not fold(cell(row, _SERVER_COLUMNS.date_string))[:1].isdigit()


def _read_rows(draft: Draft, rows: Iterable[NumberedRow], columns: _Columns) -> None:
    for row_number, row in rows:
        sgv = cell(row, columns.sgv)
        if not is_blank(sgv):
            # A spreadsheet rounds the milliseconds to 1.7E+12, so here the spelled time comes first.
            time = cell(row, columns.date_string) or cell(row, columns.date)
            add_entry(draft, row_number, {"date": time, "sgv": sgv, "type": cell(row, columns.type)})


def add_entry(draft: Draft, row: int, entry: JsonObject) -> None:
    """Add an entry if it is a reading. Meter values, calibrations and status codes come on the same route."""
    draft.limit_style = LimitStyle.DEXCOM
    draft.checks_unit = False
    has_other_type = fold(entry.get("type")) not in ("sgv", "")
    has_other_keys = "sgv" not in entry and ("mbg" in entry or "slope" in entry)
    if has_other_type or has_other_keys or entry.get("isCalibration") is True or entry.get("isValid") is False:
        return
    if _is_status_code(entry, draft.last_glucose):
        draft.notice("status_codes", "Some entries hold a sensor status code and not glucose. They are not stored.")
        return
    time = entry.get("date") or entry.get("dateString") or entry.get("sysTime")
    draft.add_reading(row, time, entry.get("sgv"), "mg/dL")


def _is_status_code(entry: JsonObject, previous_mg_dl: float) -> bool:
    try:
        value = number(entry.get("sgv"))
    except ValueError:
        return False  # the draft reads Low and High, and reports anything else
    if value == _XDRIP_ERROR_MARK:  # other uploaders pass through it in a real low
        return "xdrip" in fold(entry.get("device")) or previous_mg_dl > _MAX_BEFORE_LOW_MG_DL
    return 0 <= value < _MIN_READING_MG_DL and value.is_integer()
