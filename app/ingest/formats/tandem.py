"""Tandem Source CSV, which has a file for each sort of record, and t:connect CSV, which has a section for each.

    DeviceType,SerialNumber,Description,EventDateTime,Readings (mg/dL)
    t:slim,123456,EGV,2025-03-14T08:00:00,108

It is recognised by an event or completion time beside a device type, a serial number, a bolus type or readings. Times
are on the pump's wall clock. Where rows have a description, only those that say EGV are the sensor's.
"""

from dataclasses import dataclass

from app.glucose.units import Unit
from app.ingest.opening.tables import Column, Header, Row, Table, cell
from app.ingest.parsing.values import fold, has_amount, unit_in
from app.ingest.settling.draft import Draft, LimitStyle

_TIME = "^(event|completion) ?date ?time"
_TANDEM_SIGN = "^device ?type|^serial ?number|^bolus ?type|^readings"
_SECTION_SIGN = "date ?time$"


@dataclass(frozen=True, slots=True)
class _Columns:
    """Those of one section. The lines above the first header have none."""

    time: Column = None
    glucose: Column = None
    description: Column = None
    insulin: Column = None
    carbs: Column = None
    header_unit: Unit | None = None


def read_table(table: Table, draft: Draft) -> str | None:
    if table.find_header(_TIME, _TANDEM_SIGN) is None:
        return None
    columns = _Columns()
    draft.limit_style = LimitStyle.DEXCOM
    for row_number, row in table.all_rows():
        has_time = cell(row, columns.time).strip()[:1].isdigit()
        if not has_time and Header(row).has(_SECTION_SIGN):
            columns = _find_columns(Header(row))
        else:
            _read_row(draft, row_number, row, columns)
    return "tandem"


def _find_columns(header: Header) -> _Columns:
    glucose = header.find("^readings")
    return _Columns(
        time=header.find(_TIME),
        glucose=glucose,
        description=header.find("^description"),
        insulin=header.find("^insulin ?delivered"),
        carbs=header.find("^carb ?size"),
        header_unit=unit_in(cell(header.cells, glucose)),
    )


def _read_row(draft: Draft, row_number: int, row: Row, columns: _Columns) -> None:
    time = cell(row, columns.time)
    is_sensors = columns.description is None or fold(cell(row, columns.description)) == "egv"
    if columns.glucose is not None and is_sensors:
        draft.add_reading(row_number, time, cell(row, columns.glucose), columns.header_unit)
    if columns.insulin is not None and has_amount(cell(row, columns.insulin)):
        draft.add_dose(row_number, time, cell(row, columns.insulin))
    if columns.carbs is not None and has_amount(cell(row, columns.carbs)):
        draft.add_meal(row_number, time, {"carbs_g": cell(row, columns.carbs)})
