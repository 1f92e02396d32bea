"""LibreView CSV in any language, and the export of Abbott's older desktop program."""

from app.ingest.draft import LIBRE_RANGE, Draft
from app.ingest.tables import Header, Row, Table, cell
from app.ingest.values import fold, is_positive, number, unit_in

_HISTORY, _SCAN, _INSULIN, _FOOD = "0", "1", "4", "5"
# A column's English name, and else its distance from the history column in LibreView and on the desktop.
_COLUMNS = {
    "time": (r"^device timestamp|^meter timestamp|^time$", -2, -2),
    "type": (r"^record type", -1, -1),
    "scan": (r"^scan glucose", 1, 1),
    "rapid": (r"^rapid-acting insulin", 3, 3),
    "carbs": (r"^carbohydrates \(grams", 5, 5),
    "long": (r"^long-acting insulin", 8, 7),
    "meal": (r"^meal insulin", 12, 11),
    "correction": (r"^correction insulin", 13, 12),
    "change": (r"^user change insulin", 14, 13),
}


def _history_column(table: Table, header: Header) -> int | None:
    if header.has("^historic glucose", "^record type"):
        return header.find("^historic glucose")
    for column in (4, 3):  # two glucose columns side by side, after one of record types
        types = [fold(cell(row, column - 1)) for _, row in table.head[header.index + 1 :]]
        both = unit_in(cell(header.cells, column)) and unit_in(cell(header.cells, column + 1))
        if both and types and sum(len(each) == 1 and each.isdigit() for each in types) > 0.9 * len(types):
            return column
    return None


def read(table: Table, draft: Draft) -> str | None:
    for header in table.headers[:12]:
        if (history := _history_column(table, header)) is not None:
            break
    else:
        return None
    named, desktop = header.has("^historic glucose", "^record type"), history == 3
    at = {
        name: header.find(pattern) if named else history + apart[desktop]
        for name, (pattern, *apart) in _COLUMNS.items()
    }
    unit, no_grams = unit_in(header.cells[history]), 0
    draft.stand_ins = LIBRE_RANGE
    for line, row in table.records(header):
        when, kind = cell(row, at["time"]), fold(cell(row, at["type"]))[:1]
        if kind == _HISTORY:
            draft.reading(line, when, cell(row, history), unit)
        elif kind == _SCAN:
            draft.reading(line, when, cell(row, at["scan"]), unit, stream=1)
        elif kind == _INSULIN:
            for units, insulin in (
                (cell(row, at["rapid"]) or _calculated(row, at), "bolus"),
                (cell(row, at["long"]), "basal"),
            ):
                if is_positive(units):
                    draft.dose(line, when, units, insulin)
        elif kind == _FOOD and is_positive(carbs := cell(row, at["carbs"])):
            draft.meal(line, when, {"carbs_g": carbs})
        else:
            no_grams += kind == _FOOD
            draft.other(when)
    if no_grams:
        draft.notice(
            "meals_without_grams", f"{no_grams} food entries give no grams of carbs, and are not stored as meals."
        )
    return "libre_desktop" if desktop else "libreview"


def _calculated(row: Row, at: dict[str, int | None]) -> float | str:
    """The parts of a dose from the reader's bolus calculator."""
    parts = [part for name in ("meal", "correction", "change") if is_positive(part := cell(row, at[name]))]
    try:
        return sum(map(number, parts))
    except ValueError:
        return " + ".join(parts)
