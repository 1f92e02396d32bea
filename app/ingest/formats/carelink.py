"""Medtronic CareLink and iPro2 CSV. CareLink comes in sections, each with its own header."""

import re

from app.ingest.opening.tables import Header, Row, Table, cell
from app.ingest.parsing.values import fold, is_positive, unit_in
from app.ingest.settling.draft import Draft

_SIGNS = ("^sensor glucose", "^index$|^isig|^bwz |^raw-type", "^date$|^timestamp$")
_COLUMNS = {
    "date": "^date$",
    "time": "^time$",
    "timestamp": "^timestamp$",
    "glucose": "^sensor glucose",
    "excluded": "^excluded$",
    "exception": "^sensor exception",
    "carbs": r"^bwz carb input(?! \(ex)",
    "exchanges": r"^bwz carb input \(ex",
    "bolus": "^bolus volume delivered",
    "source": "^bolus source",
    "marker": "^event marker",
}
_MARKER = re.compile(r"(meal|insulin): ?(\S+?) ?(exchanges?)?$")
_BEYOND = re.compile(r"(below).40|above.400")


def read(table: Table, draft: Draft) -> str | None:
    header = table.header(*_SIGNS)
    if header is None:
        return None
    name = "medtronic_ipro2" if header.has("^used in calibration") else "medtronic_carelink"
    at, totals = {key: header.find(pattern) for key, pattern in _COLUMNS.items()}, False
    for number, row in table.rows():
        opening = fold(row[0])
        if opening.startswith("-----"):  # a 780G ends on a section of daily totals, written as boluses
            totals = any("aggregated" in fold(each) for each in row)
        elif not opening[:1].isdigit() and (again := Header(0, row)).has(*_SIGNS):
            header, at = again, {key: again.find(pattern) for key, pattern in _COLUMNS.items()}
        elif number > table.head[header.index][0] and not totals:
            _read_row(draft, number, row, header, at)
    return name


def _read_row(draft: Draft, number: int, row: Row, header: Header, at: dict[str, int | None]) -> None:
    when = (cell(row, at["date"]), cell(row, at["time"])) if at["date"] is not None else cell(row, at["timestamp"])
    draft.other(when)
    if cell(row, at["glucose"]).strip():
        if fold(cell(row, at["excluded"])) != "true":
            draft.reading(number, when, cell(row, at["glucose"]), unit_in(cell(header.cells, at["glucose"])))
    elif beyond := _BEYOND.search(fold(cell(row, at["exception"]))):
        draft.reading(number, when, "Low" if beyond[1] else "High", None)
    if is_positive(carbs := cell(row, at["carbs"])):
        draft.meal(number, when, {"carbs_g": carbs})
    if is_positive(units := cell(row, at["bolus"])):
        draft.dose(number, when, units, "basal" if re.search("basal|micro", fold(cell(row, at["source"]))) else "bolus")
    marker = _MARKER.match(fold(cell(row, at["marker"])))
    if is_positive(cell(row, at["exchanges"])) or (marker and marker[3]):
        draft.meals.rejected.add(number, "carbs are in exchanges, whose size the file does not give")
    elif marker and is_positive(marker[2]) and marker[1] == "meal":
        draft.meal(number, when, {"carbs_g": marker[2]})
    elif marker and is_positive(marker[2]):
        draft.dose(number, when, marker[2])
        draft.notice(
            "insulin_kind_assumed", "Insulin markers do not say which kind they are, and are stored as boluses."
        )
