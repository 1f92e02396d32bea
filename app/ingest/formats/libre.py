"""LibreView CSV in any language, and the export of Abbott's older desktop program."""

from app.ingest.opening.tables import Header, Row, Table, cell
from app.ingest.parsing.values import fold, is_positive, number, unit_in
from app.ingest.settling.draft import LIBRE_RANGE, Draft

_HISTORY, _SCAN, _INSULIN, _FOOD = "0", "1", "4", "5"
_TYPE = r"^record type|^aufzeichnungstyp|^type d.enregistrement|^tipo de registro|^gegevenstype"
_HISTORY_COLUMN = r"^histori.*glyc|^histori.*gluco|^glukosewert-verlauf"
# A column's known names, and else its distance from the history column in LibreView and on the desktop.
_COLUMNS = {
    "time": (r"timestamp|^time$|zeitstempel|^horodatage|^sello de tiempo|^tijdstempel", -2, -2),
    "type": (_TYPE, -1, -1),
    "scan": (r"^scan glucose|^glukose-scan|^numerisation de la glyc|^escaneo de glucosa", 1, 1),
    "rapid": (r"^rapid-acting insulin", 3, 3),
    "carbs": (r"^(carbohydrates|kohlenhydrate|glucides|carbohidratos|koolhydraten) \(gram", 5, 5),
    "long": (r"^long-acting insulin", 8, 7),
    "meal": (r"^meal insulin", 12, 11),
    "correction": (r"^correction insulin", 13, 12),
    "change": (r"^user change insulin", 14, 13),
}


def _history_column(table: Table, header: Header) -> int | None:
    if header.has(_HISTORY_COLUMN, _TYPE):
        return header.find(_HISTORY_COLUMN)
    for column in range(2, 8):  # two glucose columns side by side, after one of record types
        unit = unit_in(cell(header.cells, column))
        if unit and unit == unit_in(cell(header.cells, column + 1)):
            types = [fold(cell(row, column - 1)) for _, row in table.head[header.index + 1 :]]
            if _HISTORY in types and sum(len(each) == 1 and each.isdigit() for each in types) > 0.7 * len(types):
                return column
    return None


def _find_columns(header: Header, history: int, desktop: bool) -> dict[str, int | None]:
    """In an English file a column that is not named is not there."""
    at = {name: header.find(pattern) for name, (pattern, *_) in _COLUMNS.items()}
    for name, (_, *apart) in () if header.has("^record type") else _COLUMNS.items():
        if at[name] is None and (name in ("time", "type") or at["scan"] in (None, history + 1)):
            at[name] = history + apart[desktop]
    return at


def read(table: Table, draft: Draft) -> str | None:
    for header in table.headers[:12]:
        if (history := _history_column(table, header)) is not None:
            break
    else:
        return None
    desktop = header.has("^id$")
    at = _find_columns(header, history, desktop)
    unit, no_grams = unit_in(header.cells[history]), 0
    draft.stand_ins = LIBRE_RANGE
    for line, row in table.records(header):
        when, kind = cell(row, at["time"]), fold(cell(row, at["type"])).partition(".")[0]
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
