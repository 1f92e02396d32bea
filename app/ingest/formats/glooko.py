"""The tables of a Glooko ZIP, together or one at a time: cgm_data_1.csv, bolus_data_1.csv, food_data_1.csv and more.

    Name:A. Person,Date Range:2025-03-01 - 2025-03-14
    Timestamp,CGM Glucose Value (mmol/l),Serial Number
    2025-03-14 08:05,7.0,AB12

A table is recognised by that title line, by its file's name, or by a CGM column beside a serial number. Times are on a
wall clock. Each table has only some of the columns that are read here.
"""

import re
from dataclasses import dataclass

from app.ingest.formats import nutrients
from app.ingest.opening.tables import Column, Header, Table, cell
from app.ingest.parsing.values import has_amount, insulin_kind, unit_in
from app.ingest.settling.draft import Draft, LimitStyle

_FILE_NAME = re.compile(r"_data_\d+\.csv$")
_CGM_FILE_NAME = re.compile(r"cgm_data_\d")
_NAME_TITLE = re.compile(r"(name|nom|nombre|naam|nome|namn) ?:")
_RANGE_TITLE = "^(date range|datumsbereich) ?:"
_TIME = "^timestamp$|^zeitstempel$"
_CGM = r"cgm.*(mg/dl|mmol/l)|glucose.*\b(cgm|mcg|sgc)\b"
_INSULIN = r"^insulin delivered|^abgegebenes insulin|^insulin[ea]? (administr|delivr|toegediend|erogat)|^value$|^wert$"
_INSULIN_TYPE = "^insulin[e ]?(typ|soort)|^(type|tipo) d.*insulin"
_RATE_OR_TOTAL = "^duration|^dauer|^rate$|^total|gesamt"


@dataclass(frozen=True, slots=True)
class _Columns:
    time: int
    glucose: Column
    nutrients: nutrients.NutrientColumns
    name: Column  # of a food or an insulin
    insulin: Column
    insulin_type: Column


def read_table(table: Table, draft: Draft) -> str | None:
    header = _find_header(table)
    if header is None:
        return None
    columns = _find_columns(header, table.name)
    unit = unit_in(cell(header.cells, columns.glucose))
    draft.limit_style = LimitStyle.GLOOKO
    for row_number, row in table.rows_under(header):
        time = cell(row, columns.time)
        draft.note_date(time)
        if columns.glucose is not None:
            draft.add_reading(row_number, time, cell(row, columns.glucose), unit)
        if has_amount(cell(row, columns.nutrients["carbs_g"])):
            draft.add_meal(row_number, time, nutrients.cells(row, columns.nutrients), cell(row, columns.name))
        if columns.insulin_type is not None and has_amount(cell(row, columns.insulin)):
            kind = insulin_kind(cell(row, columns.insulin_type), cell(row, columns.name))
            draft.add_dose(row_number, time, cell(row, columns.insulin), kind)
    return "glooko"


def _find_header(table: Table) -> Header | None:
    """The header, if the table is Glooko's. In an unknown language it is the row under the title."""
    has_name_title = any(_NAME_TITLE.match(row.names[0]) for row in table.possible_headers[:2])
    header = table.find_header(_TIME)
    if header is None and has_name_title and len(table.head) > 1:
        header = table.possible_headers[1]
    if header is None:
        return None
    has_whole_title = has_name_title and table.find_header(_RANGE_TITLE) is not None
    is_glooko = has_whole_title or _FILE_NAME.search(table.name) or header.has(_CGM, "^seri")
    return header if is_glooko else None


def _find_columns(header: Header, file_name: str) -> _Columns:
    glucose = header.find(_CGM)
    if glucose is None and _CGM_FILE_NAME.search(file_name):  # the file's name is the same in every language
        glucose = header.find("mg/dl|mmol/l")
    # The basal and daily tables repeat or sum what a pump gave, and are left out.
    insulin = None if header.has(_RATE_OR_TOTAL) else header.find(_INSULIN)
    return _Columns(
        time=header.find(_TIME) or 0,
        glucose=glucose,
        nutrients=nutrients.find_columns(header),
        name=header.find("^name$"),
        insulin=insulin,
        insulin_type=header.find(_INSULIN_TYPE),
    )
