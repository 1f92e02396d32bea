"""Medtronic CareLink and iPro2 CSV. CareLink comes in sections, each with a divider and its own header.

    -------;MiniMed 780G;Sensor;NG123;-------
    Index;Date;Time;...;BWZ Carb Input (grams);...;Sensor Glucose (mg/dL);...;Event Marker
    0;2025/03/14;08:05:00;...

It is recognised by a sensor glucose column and a date or timestamp, beside a column that Medtronic's files have, such
as ISIG (the sensor's current) or BWZ (the bolus wizard). An iPro2 file has "Used in Calibration" too. The columns vary
by model, and times are on the device's wall clock. Guardian Connect logs meals and insulin as event markers, such as
"Meal: 60,00grams".
"""

import re
from dataclasses import dataclass
from typing import Any

from app.glucose.units import Unit
from app.ingest.formats import nutrients
from app.ingest.opening.tables import Column, Header, Row, Table, cell
from app.ingest.parsing.values import fold, has_amount, unit_in
from app.ingest.settling.draft import Draft

_HEADER_SIGNS = ("^sensor glucose", "^index$|^isig|^bwz |^raw-type", "^date$|^timestamp$")
_DIVIDER = "-----"
_MARKER = re.compile(r"(?P<event>meal|insulin): ?(?P<amount>\S+?) ?(?P<exchanges>exchanges?)?$")
_BEYOND_RANGE = re.compile(r"(?P<low>below.40)|above.400")
_BASAL_SOURCE = re.compile("basal|micro")


@dataclass(frozen=True, slots=True)
class _Columns:
    """Those of one section."""

    date: Column
    time: Column
    timestamp: Column  # older files have it in place of the two above
    glucose: Column
    excluded: Column
    exception: Column
    carbs: Column
    exchanges: Column
    bolus: Column
    bolus_source: Column
    marker: Column
    header_unit: Unit | None


def read_table(table: Table, draft: Draft) -> str | None:
    first_header = table.find_header(*_HEADER_SIGNS)
    if first_header is None:
        return None
    first_header_number, _ = table.head[first_header.index]
    columns = _find_columns(first_header)
    in_daily_totals = False
    for row_number, row in table.all_rows():
        first_cell = fold(row[0])
        if first_cell.startswith(_DIVIDER):
            # A 780G ends on a section of daily totals, written as boluses.
            in_daily_totals = any("aggregated" in fold(each) for each in row)
        elif not first_cell[:1].isdigit() and Header(row).has(*_HEADER_SIGNS):
            columns = _find_columns(Header(row))
        elif row_number > first_header_number and not in_daily_totals:
            _read_row(draft, row_number, row, columns)
    return "medtronic_ipro2" if first_header.has("^used in calibration") else "medtronic_carelink"


def _find_columns(header: Header) -> _Columns:
    glucose = header.find("^sensor glucose")
    return _Columns(
        date=header.find("^date$"),
        time=header.find("^time$"),
        timestamp=header.find("^timestamp$"),
        glucose=glucose,
        excluded=header.find("^excluded$"),
        exception=header.find("^sensor exception"),
        carbs=header.find(r"^bwz carb input(?! \(ex)"),
        exchanges=header.find(r"^bwz carb input \(ex"),
        bolus=header.find("^bolus volume delivered"),
        bolus_source=header.find("^bolus source"),
        marker=header.find("^event marker"),
        header_unit=unit_in(cell(header.cells, glucose)),
    )


def _read_row(draft: Draft, row_number: int, row: Row, columns: _Columns) -> None:
    time = cell(row, columns.timestamp) if columns.date is None else (cell(row, columns.date), cell(row, columns.time))
    draft.note_date(time)
    _add_reading(draft, row_number, row, time, columns)

    carbs = cell(row, columns.carbs)
    if has_amount(carbs):
        draft.add_meal(row_number, time, {"carbs_g": carbs})
    units = cell(row, columns.bolus)
    if has_amount(units):
        is_basal = _BASAL_SOURCE.search(fold(cell(row, columns.bolus_source)))
        draft.add_dose(row_number, time, units, "basal" if is_basal else "bolus")

    if has_amount(cell(row, columns.exchanges)):
        draft.meals.rejected.add(row_number, nutrients.IN_EXCHANGES)
    elif marker := _MARKER.match(fold(cell(row, columns.marker))):
        _add_marker(draft, row_number, time, marker)


def _add_reading(draft: Draft, row_number: int, row: Row, time: Any, columns: _Columns) -> None:
    """A value beyond the sensor's range leaves the glucose empty, and is named as an exception."""
    glucose = cell(row, columns.glucose)
    if glucose.strip():
        if fold(cell(row, columns.excluded)) != "true":
            draft.add_reading(row_number, time, glucose, columns.header_unit)
    elif beyond := _BEYOND_RANGE.search(fold(cell(row, columns.exception))):
        draft.add_reading(row_number, time, "Low" if beyond["low"] else "High", None)


def _add_marker(draft: Draft, row_number: int, time: Any, marker: re.Match[str]) -> None:
    if marker["exchanges"]:
        draft.meals.rejected.add(row_number, nutrients.IN_EXCHANGES)
        return
    if not has_amount(marker["amount"]):
        return
    if marker["event"] == "meal":
        draft.add_meal(row_number, time, {"carbs_g": marker["amount"]})
    else:
        draft.add_dose(row_number, time, marker["amount"])
        detail = "Insulin markers do not say which kind they are, and are stored as boluses."
        draft.notice("insulin_kind_assumed", detail)
