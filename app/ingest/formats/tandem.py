"""Tandem Source CSV, which has a file for each sort of record, and t:connect CSV, which has a section for each.

    DeviceType,SerialNumber,Description,EventDateTime,Readings (mg/dL)
    t:slim,123456,EGV,2025-03-14T08:00:00,108

It is recognised by an event or completion time beside a device type, a serial number, a bolus type or readings. Times
are on the pump's wall clock. Where rows have a description, only those that say EGV are the sensor's. A bolus is the
part given at once plus the "bolex", the part spread over time.
"""

from app.ingest.accounting import reasons
from app.ingest.formats import plain_columns
from app.ingest.opening.tables import Section, Table, cell
from app.ingest.parsing.values import fold, has_amount, is_blank, total, unit_in
from app.ingest.parsing.vocabulary import Meaning
from app.ingest.settling.draft import Draft, LimitStyle

_TIME = "^(event|completion) ?date ?time"
_BOLEX_TIME = "^bolex ?start ?date ?time"  # the only time of a bolus that was wholly extended
_TANDEM_SIGN = "^device ?type|^serial ?number|^bolus ?type|^readings"
_SECTION_SIGN = "date ?time$"


def read_table(table: Table, draft: Draft) -> str | None:
    header = table.find_header(_TIME, _TANDEM_SIGN)
    if header is None:
        return None
    draft.source.limit_style = LimitStyle.DEXCOM
    for section in table.sections(header, lambda other: other.has(_SECTION_SIGN)):
        _read_section(draft, section)
    return "tandem"


def _read_section(draft: Draft, section: Section) -> None:
    header = section.header
    times = header.find_all(_TIME) + header.find_all(_BOLEX_TIME)
    glucose = header.find("^readings")
    description = header.find("^description")
    carbs = header.column(Meaning.CARBS)
    bolus_parts = (plain_columns.bolus_column(header), header.find("^bolex ?insulin ?delivered"))
    unit = unit_in(cell(header.cells, glucose))
    is_basal = header.has(Meaning.BASAL_RATE) and glucose is None
    explained = dict.fromkeys(header.columns(Meaning.BLOOD_GLUCOSE), reasons.FINGER_STICKS.reason)
    if bolus_parts[0] is not None:
        explained |= dict.fromkeys(header.columns(Meaning.BOLUS_PART), reasons.IN_THE_TOTAL)

    for row_number, row in section.rows((*times, glucose, description, carbs, *bolus_parts), explained):
        time = next(filter(None, (cell(row, column) for column in times)), "")
        if not is_blank(cell(row, glucose)):
            if description is None or fold(cell(row, description)) == "egv":
                draft.add_reading(row_number, time, cell(row, glucose), unit)
            else:
                draft.ignore(reasons.FINGER_STICKS)
        if units := total(cell(row, column) for column in bolus_parts):
            draft.add_dose(row_number, time, units)
        if has_amount(cell(row, carbs)):
            draft.add_meal(row_number, time, {"carbs_g": cell(row, carbs)})
        if is_basal and not draft.ledger.is_row_settled:
            draft.ignore(reasons.PUMP_BASAL)
