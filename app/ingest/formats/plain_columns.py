"""Which columns of a plain table hold the glucose, the meals and the doses, and which names the person."""

import re
from dataclasses import dataclass

from app.errors import BadInput
from app.glucose.units import Unit
from app.ingest.formats import nutrients, plain_times
from app.ingest.opening.tables import Column, Header, Table, cell
from app.ingest.parsing.values import is_blank, unit_in

NOT_SENSOR = r"[ck]alib|finger|meter|smbg|\bmbg|strip|manual|alert|alarm|threshold|ketone|capillary"
_GLUCOSE = r"glu[ckz]o|gl[yi][ck]emi|blutzucker|blood ?sugar|глюкоз|血糖|\b(sgv|cgm|egv|bgl?|gl|sg|gluc?)\b"
_NOT_GLUCOSE = rf"{NOT_SENSOR}|rate|trend|change|delta|target|input|time|date|\b(units?|type|id|source|device|status)$"
_SURELY_SENSOR = re.compile("cgm|sensor|sgv|histor")
_ANY_VALUE = r"^(value|reading|level|wert)s?\b|^\(?(mg ?/? ?dl|mmol ?/? ?l)\)?$"
_ANY_UNIT = r"mg ?/? ?dl|mmol|^units?$"
_SENTENCE_CHARACTERS = 60  # a cell this long is no column's name

_TYPE = r"^((event|record|reading|entry|measurement|insulin) ?)?(type|source|kind)$|^event$"
_GLUCOSE_UNIT = r"^(glucose |bg )?(units?|einheit|unite|unidad)$"
_BOLUS = r"^(bolus|insulin)( (units?|dose|u))?( ?\(\w+\))?$"
_BASAL = r"^(long[ -]acting|basal) insulin"
_FOOD = r"^(food|meal|dish)( name)?$|^description$"
_PERSON = r"^(person|patient|subj(ect)?|participant|user|pt) ?(id|name)?$"
_PERSONAL_DETAIL = "birth|^dob$|^(first|last) ?name"
_OWN_EXPORT_START = ["record", "time", "glucose", "unit", "limit"]


@dataclass(frozen=True, slots=True)
class Columns:
    glucose: Column
    unit: Column
    limit: Column
    types: list[int]  # those that say what a row is, such as "calibration", or which insulin it has
    nutrients: nutrients.NutrientColumns
    food: Column  # a meal's name
    bolus: Column
    basal: Column
    person: Column

    header_unit: Unit | None  # the one in the glucose column's name
    needs_row_unit: bool  # the glucose column is a bare "value", so only a row's unit shows that it holds glucose
    is_own_export: bool

    @property
    def carbs(self) -> Column:
        return self.nutrients["carbs_g"]


def find_columns(table: Table, header: Header) -> Columns | None:
    """The columns, if this row is a header with one for glucose, carbs or boluses."""
    glucose = _glucose_column(header)
    nutrient_columns = nutrients.find_columns(header)
    # Glycast's own export has the insulin in `units`, which elsewhere is the glucose's unit.
    units_are_insulin = header.has("^units$", "^kind$")
    bolus = header.find("^units$" if units_are_insulin else _BOLUS)
    if glucose is None and nutrient_columns["carbs_g"] is None and bolus is None:
        return None

    header_unit = unit_in(cell(header.cells, glucose))
    is_named_glucose = re.search(_GLUCOSE, cell(header.names, glucose)) is not None
    name_is_persons = _name_is_persons(table, header, has_glucose=glucose is not None)
    return Columns(
        glucose=glucose,
        unit=header.find("^unit$" if units_are_insulin else _GLUCOSE_UNIT),
        limit=header.find("^limit$"),
        types=header.find_all(_TYPE),
        nutrients=nutrient_columns,
        food=header.find(_FOOD if name_is_persons else f"{_FOOD}|^name$"),
        bolus=bolus,
        basal=header.find(_BASAL, unless="rate|/h"),
        person=_person_column(table, header, name_is_persons=name_is_persons),
        header_unit=header_unit,
        needs_row_unit=header_unit is None and not is_named_glucose,
        is_own_export=header.names[: len(_OWN_EXPORT_START)] == _OWN_EXPORT_START,
    )


def _glucose_column(header: Header) -> Column:
    """The column of the sensor's glucose. Refuses a table in which two could be it."""
    names = header.names
    columns = header.find_all(_GLUCOSE, unless=_NOT_GLUCOSE)
    columns = [column for column in columns if len(names[column]) < _SENTENCE_CHARACTERS]
    if not columns:
        return header.find(_ANY_VALUE, unless=_NOT_GLUCOSE) if header.has(_ANY_UNIT) else None

    columns = [column for column in columns if _SURELY_SENSOR.search(names[column])] or columns
    # A row with no time column will not be taken as the header, so it is not refused.
    if len(columns) == 1 or not header.has(f"{plain_times.TIME}|{plain_times.DATE}"):
        return columns[0]
    if len({unit_in(names[column]) for column in columns}) == 1:
        both = " and ".join(repr(header.cells[column]) for column in columns[:2])
        raise BadInput("ambiguous_columns", f"Both {both} could hold the sensor's glucose. Keep one of them.")
    in_mg_dl = [column for column in columns if unit_in(names[column]) == "mg/dL"]  # the finer of two units
    return in_mg_dl[0] if in_mg_dl else columns[0]


def _name_is_persons(table: Table, header: Header, *, has_glucose: bool) -> bool:
    """A bare "name" is a person's, not a meal's, beside a birth date or readings, or if it opens each row alike."""
    if header.has(_PERSONAL_DETAIL):
        return True
    if has_glucose and not header.has("^record$"):  # Glycast's own export has readings and meals in one table
        return True
    return header.find("^name$") == 0 and _repeats(table, header, column=0)


def _person_column(table: Table, header: Header, *, name_is_persons: bool) -> Column:
    """A column that says it is the person's, or else an "id" or a "name" that is not each row's own."""
    named = header.find(_PERSON)
    if named is not None:
        return named
    candidates = header.find_all("^id$|^name$" if name_is_persons else "^id$")
    return next((column for column in candidates if _repeats(table, header, column)), None)


def _repeats(table: Table, header: Header, column: int) -> bool:
    """Whether the first two rows have the same value in a column."""
    rows = table.head_under(header)
    if len(rows) < 2:
        return False
    first, second = (cell(row, column) for row in rows[:2])
    return bool(first == second) and not is_blank(first)
