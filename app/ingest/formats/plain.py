"""Any table with a time column and a glucose or carbs column, Glycast's own export among them."""

import re
from typing import Any

from app.errors import BadInput
from app.ingest.formats.plain_times import DATE, TIME, time_reader
from app.ingest.opening.documents import Listing
from app.ingest.opening.tables import Header, Row, Table, cell
from app.ingest.parsing.values import LIMITS, fold, insulin_kind, is_blank, is_positive, shown, unit_in
from app.ingest.settling.draft import Draft

NAME = "table"
_GLUCOSE = r"glu[ckz]o|gl[yi][ck]emi|blutzucker|blood ?sugar|глюкоз|血糖|\b(sgv|cgm|egv|bgl?|gl|sg|gluc?)\b"
_BARE_VALUE = r"^(value|reading|level|wert)s?\b|^\(?(mg ?/? ?dl|mmol ?/? ?l)\)?$"
_NOT_SENSOR = r"[ck]alib|finger|meter|smbg|\bmbg|strip|manual|alert|alarm|threshold|ketone|capillary"
_NOT_GLUCOSE = rf"{_NOT_SENSOR}|rate|trend|change|delta|target|input|time|date|\b(units?|type|id|source|device|status)$"
_NUTRIENTS = {
    "carbs_g": (
        r"carb|kohlenh|glucides|koolhydr|hidratos|^cho\b|^kh\b",
        r"^net |ratio|on ?board|serving|exchange|time|\b(be|ke)\b",
    ),
    "protein_g": (r"prote|^eiwei", "$^"),
    "fat_g": (r"^(total )?(fat|fett|lipides|grasas?|vet)\b", "$^"),
    "fiber_g": (r"fib(er|re|ra)|ballast", "$^"),
    "calories": (r"[ck]alori|kcal", r"burn|\bkj\b"),
}
_TYPE = r"^((event|record|reading|entry|measurement|insulin) ?)?(type|source|kind)$|^event$"
_OTHER_RECORD = re.compile(rf"{_NOT_SENSOR}|^bg$|^cal$")


def nutrient_columns(header: Header) -> dict[str, int | None]:
    columns = {name: header.find(*patterns) for name, patterns in _NUTRIENTS.items()}
    return columns if columns["carbs_g"] is not None else columns | {"carbs_g": header.find("^net carb")}


def read_list(listing: Listing, draft: Draft) -> str | None:
    if listing.envelope.get("format") != "glycast":
        return read(listing.table(), draft)
    if listing.name in ("readings", "meals", "insulin"):
        read(listing.table(), draft)
    return "glycast"


def read(table: Table, draft: Draft) -> str | None:
    for header in table.headers[:30]:
        at = _columns(table, header)
        if any(at[name] is not None for name in ("glucose", "carbs_g", "bolus")) and (
            time_of := time_reader(header, draft)
        ):
            break
    else:
        return None
    own_export = header.names[:5] == ["record", "time", "glucose", "unit", "limit"]
    unit, width, types = unit_in(cell(header.cells, at["glucose"])), len(header.cells), header.all(_TYPE)
    is_bare = at["glucose"] is not None and not re.search(_GLUCOSE, header.names[at["glucose"]]) and unit is None
    for number, row in table.records(header):
        if len(row) > width and not all(map(is_blank, row[width:])):
            rows = draft.readings if at["glucose"] is not None else draft.meals
            rows.rejected.add(number, "the row has more cells than the header; a decimal comma needs quotes")
            continue
        if at["person"] is not None:
            draft.belongs_to(number, fold(cell(row, at["person"])))
        when, glucose, kinds = time_of(row), cell(row, at["glucose"]), [fold(cell(row, column)) for column in types]
        if is_blank(glucose) or any(map(_OTHER_RECORD.search, kinds)):
            draft.other(when)
        elif (own_unit := unit_in(said := cell(row, at["unit"]))) is None and (
            is_bare or (unit is None and not is_blank(said))
        ):
            draft.readings.rejected.add(number, f"unit: {shown(said)} is not one of glucose")
        else:
            draft.reading(number, when, glucose, own_unit or unit, limit=LIMITS.get(fold(cell(row, at["limit"])), 0))
        if at["carbs_g"] is not None or at["bolus"] is not None or at["basal"] is not None:
            _read_log(draft, number, row, when, at, insulin_kind(*kinds), own_export)
    return "glycast" if own_export else NAME


def _read_log(
    draft: Draft, number: int, row: Row, when: Any, at: dict[str, int | None], kind: str, own_export: bool
) -> None:
    carbs, name = cell(row, at["carbs_g"]), cell(row, at["name"])
    # Beside readings, a zero stands for "no meal". In a log of meals it is a meal without carbs.
    if is_positive(carbs) or (not is_blank(carbs) and (own_export or at["glucose"] is None)):
        name = name.removeprefix("'") if own_export else name if isinstance(name, str) else None
        draft.meal(number, when, {key: cell(row, at[key]) for key in _NUTRIENTS}, name)
    for column, its_kind in ((at["bolus"], kind), (at["basal"], "basal")):
        if is_positive(cell(row, column)):
            draft.dose(number, when, cell(row, column), its_kind)


def _columns(table: Table, header: Header) -> dict[str, int | None]:
    def repeats(column: int | None) -> bool:
        below = [cell(row, column) for _, row in table.head[header.index + 1 : header.index + 3]]
        return len(below) == 2 and below[0] == below[1] and not is_blank(below[0])

    doses, glucose, name = header.has("^units$", "^kind$"), _glucose_column(header), header.find("^name$")
    # A bare "name" is a person's beside a birth date or readings, or if it opens each row alike.
    is_persons = header.has("birth|^dob$|^(first|last) ?name") or (glucose is not None and not header.has("^record$"))
    is_persons = is_persons or (name == 0 and repeats(name))
    people = header.all(r"^(person|patient|subj(ect)?|participant|user|pt) ?(id|name)?$")
    people += [column for column in header.all("^id$|^name$" if is_persons else "^id$") if repeats(column)]
    return nutrient_columns(header) | {
        "glucose": glucose,
        "unit": header.find("^unit$" if doses else r"^(glucose |bg )?(units?|einheit|unite|unidad)$"),
        "limit": header.find("^limit$"),
        "bolus": header.find("^units$" if doses else r"^(bolus|insulin)( (units?|dose|u))?( ?\(\w+\))?$"),
        "basal": header.find(r"^(long[ -]acting|basal) insulin", "rate|/h"),
        "name": header.find(r"^(food|meal|dish)( name)?$|^description$" + ("" if is_persons else "|^name$")),
        "person": next(iter(people), None),
    }


def _glucose_column(header: Header) -> int | None:
    columns = [column for column in header.all(_GLUCOSE, _NOT_GLUCOSE) if len(header.names[column]) < 60]
    columns = [column for column in columns if re.search("cgm|sensor|sgv|histor", header.names[column])] or columns
    if len(columns) > 1 and header.has(f"{TIME}|{DATE}"):
        if len({unit_in(header.names[column]) for column in columns}) == 1:
            names = " and ".join(repr(header.cells[column]) for column in columns[:2])
            raise BadInput("ambiguous_columns", f"Both {names} could hold the sensor's glucose. Keep one of them.")
        columns.sort(key=lambda column: unit_in(header.names[column]) != "mg/dL")  # the finer of two units
    if not columns and header.has(r"mg ?/? ?dl|mmol|^units?$"):
        columns = header.all(_BARE_VALUE, _NOT_GLUCOSE)
    return next(iter(columns), None)
