"""Any table with a time column and a glucose, carbs or bolus column, Glycast's own export among them.

    Date,Time,Glucose (mg/dL),Carbs,Bolus (U)
    3/14/25,8:05 AM,126,30,2.5

It is recognised by the names of such columns in one of its first rows; `plain_columns` and `plain_times` have the
names. A row may hold a reading, a meal and doses at once. A JSON list is read as a table of its keys.

Glycast's CSV is told by its first five columns, and its JSON by `"format": "glycast"`.
"""

import re
from typing import Any

from app.ingest.formats import nutrients, plain_columns, plain_times
from app.ingest.formats.plain_columns import Columns
from app.ingest.formats.plain_times import TimeColumns
from app.ingest.opening.documents import Listing
from app.ingest.opening.tables import Header, Row, Table, cell
from app.ingest.parsing.values import fold, has_amount, insulin_kind, is_blank, limit_named, shown, unit_in
from app.ingest.settling.draft import Draft

NAME = "table"
_OWN_NAME = "glycast"
_OWN_RECORD_LISTS = ("readings", "meals", "insulin")
_MAX_HEADER_ROW = 30
_NOT_SENSOR_TYPE = re.compile(rf"{plain_columns.NOT_SENSOR}|^bg$|^cal$")


def read_listing(listing: Listing, draft: Draft) -> str | None:
    if listing.envelope.get("format") != _OWN_NAME:
        return read_table(listing.table(), draft)
    if listing.name in _OWN_RECORD_LISTS:
        read_table(listing.table(), draft)
    return _OWN_NAME


def read_table(table: Table, draft: Draft) -> str | None:
    for header in table.possible_headers[:_MAX_HEADER_ROW]:
        columns = plain_columns.find_columns(table, header)
        if columns is None:
            continue
        time_columns = plain_times.find_columns(header, draft)
        if time_columns is not None:
            _read_rows(draft, table, header, columns, time_columns)
            return _OWN_NAME if columns.is_own_export else NAME
    return None


def _read_rows(draft: Draft, table: Table, header: Header, columns: Columns, time_columns: TimeColumns) -> None:
    width = len(header.cells)
    main_rows = draft.meals if columns.glucose is None else draft.readings
    has_entries = any(column is not None for column in (columns.carbs, columns.bolus, columns.basal))
    for row_number, row in table.rows_under(header):
        if len(row) > width and not all(map(is_blank, row[width:])):
            main_rows.rejected.add(row_number, "the row has more cells than the header; a decimal comma needs quotes")
            continue
        if columns.person is not None:
            draft.check_person(row_number, fold(cell(row, columns.person)))
        time = time_columns.time_of(row)
        types = [fold(cell(row, column)) for column in columns.types]
        _add_reading(draft, row_number, row, time, types, columns)
        if has_entries:
            _add_meal(draft, row_number, row, time, columns)
            _add_doses(draft, row_number, row, time, types, columns)


def _add_reading(draft: Draft, row_number: int, row: Row, time: Any, types: list[str], columns: Columns) -> None:
    glucose = cell(row, columns.glucose)
    if is_blank(glucose) or any(map(_NOT_SENSOR_TYPE.search, types)):
        draft.note_date(time)
        return
    unit_cell = cell(row, columns.unit)
    row_unit = unit_in(unit_cell) if unit_cell else None
    unit = row_unit or columns.header_unit
    # A long table has other measures, such as the heart rate, in the same column.
    if unit is None and (columns.needs_row_unit or not is_blank(unit_cell)):
        draft.readings.rejected.add(row_number, f"unit: {shown(unit_cell)} is not one of glucose")
        return
    draft.add_reading(row_number, time, glucose, unit, limit=limit_named(cell(row, columns.limit)))


def _add_meal(draft: Draft, row_number: int, row: Row, time: Any, columns: Columns) -> None:
    carbs = cell(row, columns.carbs)
    if is_blank(carbs):
        return
    # Beside readings, a zero stands for "no meal". In a log of meals it is a meal without carbs.
    zero_is_meal = columns.is_own_export or columns.glucose is None
    if not (zero_is_meal or has_amount(carbs)):
        return
    name = cell(row, columns.food)
    if columns.is_own_export:
        name = name.removeprefix("'")  # the export puts one before a name that a spreadsheet would run as a formula
    elif not isinstance(name, str):
        name = None
    draft.add_meal(row_number, time, nutrients.cells(row, columns.nutrients), name)


def _add_doses(draft: Draft, row_number: int, row: Row, time: Any, types: list[str], columns: Columns) -> None:
    units = cell(row, columns.bolus)
    if has_amount(units):
        draft.add_dose(row_number, time, units, insulin_kind(*types))
    basal_units = cell(row, columns.basal)
    if has_amount(basal_units):
        draft.add_dose(row_number, time, basal_units, "basal")
