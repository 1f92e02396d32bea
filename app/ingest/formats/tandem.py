"""Tandem Source CSV, one file for each kind, and t:connect CSV, which has a section for each."""

from app.ingest.opening.tables import Header, Table, cell
from app.ingest.parsing.values import fold, is_positive, unit_in
from app.ingest.settling.draft import DEXCOM_STAND_INS, Draft

_TIME = "^(event|completion) ?date ?time"
_COLUMNS = {
    "time": _TIME,
    "glucose": "^readings",
    "what": "^description",
    "units": "^insulin ?delivered",
    "carbs": "^carb ?size",
}


def read(table: Table, draft: Draft) -> str | None:
    if table.header(_TIME, "^device ?type|^serial ?number|^bolus ?type|^readings") is None:
        return None
    at: dict[str, int | None] = dict.fromkeys(_COLUMNS)
    unit = None
    draft.stand_ins = DEXCOM_STAND_INS
    for number, row in table.rows():
        when = cell(row, at["time"])
        if not when.strip()[:1].isdigit() and (header := Header(0, row)).has("date ?time$"):
            at = {name: header.find(pattern) for name, pattern in _COLUMNS.items()}
            unit = unit_in(cell(row, at["glucose"]))
            continue
        if at["glucose"] is not None and (at["what"] is None or fold(cell(row, at["what"])) == "egv"):
            draft.reading(number, when, cell(row, at["glucose"]), unit)
        if is_positive(units := cell(row, at["units"])):
            draft.dose(number, when, units)
        if is_positive(carbs := cell(row, at["carbs"])):
            draft.meal(number, when, {"carbs_g": carbs})
    return "tandem"
