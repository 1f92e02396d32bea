"""Nightscout entries and treatments, from a file or from an uploader."""

import hashlib
import re
from itertools import dropwhile
from typing import Any

from app.ingest.opening.documents import Listing
from app.ingest.opening.tables import Table, cell
from app.ingest.parsing.values import fold, is_blank, is_positive, number
from app.ingest.settling.draft import DEXCOM_STAND_INS, Draft

ID_PATTERN = r"[!-~]{1,100}"
_LOWEST_READING = 20  # the status codes run to 12, and a real low has been seen as 37
_XDRIP_ERROR = 38
_NOWHERE_NEAR_LOW = 80
_MILLISECONDS = re.compile(r"\d([,. ]?\d{3}){4}([.,]\d+)?|\d[.,]\d+e\+12")
_DIRECTION = re.compile(r"flat|(fortyfive|single|double|triple)(up|down)|none|not computable|rate out of range")


def read(listing: Listing, draft: Draft) -> str | None:
    if listing.has("sgv") or listing.has("mbg"):
        for row, entry in listing.records():
            add_entry(draft, row, entry)
        return "nightscout_entries"
    if listing.has("created_at") and (listing.has("eventType") or listing.has("enteredBy")):
        for row, treatment in listing.records():
            add_treatment(draft, row, treatment)
        return "nightscout_treatments"
    return None


def read_table(table: Table, draft: Draft) -> str | None:
    """The server's CSV has no header: ISO time, epoch milliseconds, value, direction, device."""
    if header := table.header("^sgv$", "^date(string)?$"):
        keys = {name: header.find(f"^{name.lower()}$") for name in ("dateString", "date", "sgv", "type")}
        rows = table.records(header)
    else:
        fits = [len(row) > 2 and _MILLISECONDS.fullmatch(fold(row[1])) for _, row in table.head]
        directed = any(_DIRECTION.fullmatch(fold(cell(row, 3))) for _, row in table.head)
        if not any(fits) or not (all(fits) or directed):
            return None
        keys, rows = (
            {"dateString": 0, "sgv": 2},
            dropwhile(lambda line: not fold(line[1][0])[:1].isdigit(), table.rows()),
        )
    for line, row in rows:
        entry = {key: cell(row, column) for key, column in keys.items()}
        if not is_blank(entry["sgv"]):
            # A spreadsheet rounds the milliseconds to 1.7E+12, so here the spelled time comes first.
            add_entry(draft, line, entry | {"date": entry["dateString"] or entry.get("date")})
    return "nightscout_entries"


def add_entry(draft: Draft, row: int, entry: dict[str, Any]) -> None:
    """Meter values, calibrations and status codes come on the same route, and are not readings."""
    draft.stand_ins, draft.checks_unit = DEXCOM_STAND_INS, False
    if fold(entry.get("type")) not in ("sgv", "") or ("sgv" not in entry and ("mbg" in entry or "slope" in entry)):
        return
    try:
        value = number(entry.get("sgv"))
        # 38 is xDrip+'s error mark, but other uploaders pass through it in a real low.
        is_mark = "xdrip" in fold(entry.get("device")) or draft.last_glucose > _NOWHERE_NEAR_LOW
        if (value == _XDRIP_ERROR and is_mark) or (0 <= value < _LOWEST_READING and value.is_integer()):
            draft.notice("status_codes", "Some entries hold a sensor status code and not glucose. They are not stored.")
            return
    except ValueError:
        pass  # the draft reads Low and High, and reports anything else
    draft.reading(row, entry.get("date") or entry.get("dateString") or entry.get("sysTime"), entry.get("sgv"), "mg/dL")


def identity(treatment: dict[str, Any]) -> dict[str, str | None]:
    """The `_id` by which a treatment is edited, and its uploader's own key. A resent one gets the same `_id`."""

    def usable(*names: str) -> str | None:
        given = (treatment.get(name) for name in names)
        return next((each for each in given if isinstance(each, str) and re.fullmatch(ID_PATTERN, each)), None)

    key = usable("identifier", "uuid", "syncIdentifier")
    basis = key or ascii([_time_of(treatment), treatment.get("eventType"), is_positive(treatment.get("carbs"))])
    return {"source_id": usable("_id") or hashlib.sha256(basis.encode()).hexdigest()[:24], "source_key": key}


def add_treatment(draft: Draft, row: int, treatment: dict[str, Any]) -> None:
    """Carbs come under many event types, so the amounts decide."""
    if treatment.get("isValid") is False:
        return
    when, source = _time_of(treatment), identity(treatment)
    if is_positive(treatment.get("carbs")):
        nutrients = {f"{name}_g": treatment.get(name) for name in ("carbs", "protein", "fat")}
        name = treatment.get("foodType")
        draft.meal(row, when, nutrients, name if isinstance(name, str) else None, **source)
    if is_positive(treatment.get("insulin")) and fold(treatment.get("eventType")) != "temp basal":
        draft.dose(
            row,
            when,
            treatment["insulin"],
            "basal" if "basal" in fold(treatment.get("eventType")) else "bolus",
            **source,
        )


def _time_of(treatment: dict[str, Any]) -> Any:
    return next((treatment[name] for name in ("created_at", "timestamp", "date", "mills") if treatment.get(name)), None)
