"""Nightscout entries and treatments, from a file or from an uploader.

    [{"type": "sgv", "date": 1741939500000, "dateString": "2025-03-14T08:05:00Z", "sgv": 126}]
    [{"eventType": "Meal Bolus", "created_at": "2025-03-14T08:03:00Z", "carbs": 30, "insulin": 2.5}]

In Nightscout's words an entry is a glucose value, always in mg/dL: `sgv` from a sensor or `mbg` from a meter. Entries
are recognised by either key. A treatment may hold a meal and a dose, and treatments are recognised by `created_at` with
`eventType` or `enteredBy`.

A table of entries is recognised by the columns `sgv` and `date`. The server's own CSV has no header, and is recognised
by the milliseconds in its second column:

    "2025-03-14T08:05:00Z",1741939500000,126,"Flat","xDrip"
"""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import dropwhile
from typing import Any

from app.ingest.opening.documents import JsonObject, Listing
from app.ingest.opening.tables import Column, NumberedRow, Table, cell
from app.ingest.parsing.values import fold, has_amount, is_blank, number
from app.ingest.settling.draft import Draft, LimitStyle

ID_PATTERN = r"[!-~]{1,100}"
_ID_HEX_DIGITS = 24  # as in the ids that Nightscout's database makes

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
    if listing.has("created_at") and (listing.has("eventType") or listing.has("enteredBy")):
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
    if has_other_type or has_other_keys:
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


def add_treatment(draft: Draft, row: int, treatment: JsonObject) -> None:
    """Add a treatment's meal and dose. Carbs come under many event types, so the amounts decide."""
    if treatment.get("isValid") is False:
        return
    time = _time_of(treatment)
    source = identity(treatment)
    if has_amount(treatment.get("carbs")):
        amounts = {"carbs_g": treatment["carbs"], "protein_g": treatment.get("protein"), "fat_g": treatment.get("fat")}
        name = treatment.get("foodType")
        draft.add_meal(row, time, amounts, name if isinstance(name, str) else None, **source)
    if has_amount(treatment.get("insulin")):
        event_type = fold(treatment.get("eventType"))
        if event_type != "temp basal":  # a pump's rate
            kind = "basal" if "basal" in event_type else "bolus"
            draft.add_dose(row, time, treatment["insulin"], kind, **source)


def identity(treatment: JsonObject) -> dict[str, str | None]:
    """`source_id`, the `_id` by which a treatment is edited, and `source_key`, its uploader's own key.

    A treatment without an `_id` gets one from its key or its content, so that a resent one gets the same.
    """
    key = _first_id(treatment, "identifier", "uuid", "syncIdentifier")
    source_id = _first_id(treatment, "_id")
    if source_id is None:
        basis = key or ascii([_time_of(treatment), treatment.get("eventType"), has_amount(treatment.get("carbs"))])
        source_id = hashlib.sha256(basis.encode()).hexdigest()[:_ID_HEX_DIGITS]
    return {"source_id": source_id, "source_key": key}


def _first_id(treatment: JsonObject, *keys: str) -> str | None:
    for key in keys:
        value = treatment.get(key)
        if isinstance(value, str) and re.fullmatch(ID_PATTERN, value):
            return value
    return None


def _time_of(treatment: JsonObject) -> Any:
    for key in ("created_at", "timestamp", "date", "mills"):
        if treatment.get(key):
            return treatment[key]
    return None
