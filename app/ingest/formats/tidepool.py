"""Tidepool's export, as JSON or as a workbook."""

from typing import Any

from app.ingest.opening.documents import Listing, nested
from app.ingest.opening.tables import Table, cell
from app.ingest.parsing.times import InUtc
from app.ingest.parsing.values import LIMITS, fold, is_positive, number, unit_in
from app.ingest.settling.draft import Draft

_TYPES = ("cbg", "smbg", "wizard", "deviceevent", "pumpsettings", "cgmsettings", "upload")
_SHEETS = {"cgm": "cbg", "bolus calculator": "wizard", "bolus": "bolus"}
_SHEET_COLUMNS = {
    "time": "^zulu time",
    "value": "^value",
    "units": "^units",
    "carbInput": "^carb input",
    "normal": "^normal",
}


def read(listing: Listing, draft: Draft) -> str | None:
    is_ours = listing.has("uploadId") or any(fold(record.get("type")) in _TYPES for record in listing.head)
    if not (is_ours and listing.has("time") and listing.has("type")) or listing.has("glucose"):
        return None
    for row, record in listing.records():
        _add(draft, row, record)
    return "tidepool"


def read_sheet(table: Table, draft: Draft) -> str | None:
    header = table.header("^zulu time")
    if header is None or not table.name:
        return None
    at = {key: header.find(pattern) for key, pattern in _SHEET_COLUMNS.items()}
    for line, row in table.records(header):
        _add(
            draft,
            line,
            {key: cell(row, column) for key, column in at.items()} | {"type": _SHEETS.get(fold(table.name))},
        )
    return "tidepool"


def _add(draft: Draft, row: int, record: dict[str, Any]) -> None:
    kind, when = fold(record.get("type")), InUtc(record.get("time"))
    if kind == "cbg":
        draft.reading(row, when, record.get("value"), unit_in(record.get("units")), limit=_limit(record))
    elif kind == "food" and is_positive(carbs := nested(record, "nutrition", "carbohydrate", "net")):
        others = {f"{name}_g": nested(record, "nutrition", name, "total") for name in ("protein", "fat")}
        draft.meal(row, when, {"carbs_g": carbs, **others}, record.get("name"))
    elif kind == "wizard" and is_positive(record.get("carbInput")):
        if fold(record.get("carbUnits")) == "exchanges":
            draft.meals.rejected.add(row, "carbs are in exchanges, whose size the file does not give")
        else:
            draft.meal(row, when, {"carbs_g": record["carbInput"]})
    elif kind == "bolus" and (
        parts := [record[name] for name in ("normal", "extended") if is_positive(record.get(name))]
    ):
        try:
            draft.dose(row, when, sum(map(number, parts)))
        except ValueError as error:
            draft.doses.rejected.add(row, f"units: {error}")
    elif kind == "insulin" and is_positive(units := nested(record, "dose", "total")):
        acting = fold(nested(record, "formulation", "simple", "actingType"))
        draft.dose(row, when, units, "basal" if acting in ("long", "intermediate") else "bolus")


def _limit(record: dict[str, Any]) -> int:
    notes = record.get("annotations")
    for note in notes if isinstance(notes, list) else ():
        if fold(nested(note, "code")).endswith("/out-of-range"):
            return LIMITS.get(fold(note.get("value")), 0)
    return 0
