"""Any table with a time column and a glucose or carbs column, Glycast's own export among them."""

import re
from collections.abc import Callable
from typing import Any

from app.errors import BadInput
from app.ingest.documents import Listing
from app.ingest.draft import Draft
from app.ingest.tables import Header, Row, Table, cell
from app.ingest.times import InUtc
from app.ingest.values import LIMITS, fold, is_blank, is_positive, unit_in

NAME = "table"
_DATE = r"^(date|day|datum|fecha|data|dia|tag|jour)\b|\bdate$"
_TIME = r"time|zeit|tijd|^tid\b|heure|hora|^ora\b|^ts$|^when$|^epoch|^(created|recorded|measured) ?at$|^dt$"
_NOT_TIME = r"zone|offset|duration|transmitter|range|since|elapsed|absorption|^end"
_GLUCOSE = r"glu[ckz]o|gl[yi][ck]emi|blutzucker|blood ?sugar|глюкоз|血糖|\b(sgv|cgm|egv|bgl?|gl|sg|gluc?)\b"
_BARE_VALUE = r"^(value|reading|level|wert)s?\b|^\(?(mg ?/? ?dl|mmol ?/? ?l)\)?$"
_NOT_SENSOR = r"[ck]alib|finger|meter|smbg|\bmbg|strip|manual|alert|alarm|threshold|ketone|capillary"
_NOT_GLUCOSE = rf"{_NOT_SENSOR}|rate|trend|change|delta|target|input|time|date|\b(units?|type|id|source|device|status)$"
_NUTRIENTS = {
    "carbs_g": (
        r"carb|kohlenh|glucides|koolhydr|hidratos|^cho\b|^kh\b",
        r"^net |ratio|on ?board|serving|exchange|time",
    ),
    "protein_g": (r"prote|^eiwei", "$^"),
    "fat_g": (r"^(total )?(fat|fett|lipides|grasas?|vet)\b", "$^"),
    "fiber_g": (r"fib(er|re|ra)|ballast", "$^"),
    "calories": (r"[ck]alori|kcal", "burn"),
}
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
        at = _columns(header)
        time_of = (
            _time_reader(header, draft)
            if any(at[name] is not None for name in ("glucose", "carbs_g", "bolus"))
            else None
        )
        if time_of is not None:
            break
    else:
        return None
    own_export = header.names[:5] == ["record", "time", "glucose", "unit", "limit"]
    unit, person, width = unit_in(cell(header.cells, at["glucose"])), None, len(header.cells)
    for number, row in table.records(header):
        if len(row) > width and not all(map(is_blank, row[width:])):
            rows = draft.readings if at["glucose"] is not None else draft.meals
            rows.rejected.add(number, "the row has more cells than the header; a decimal comma needs quotes")
            continue
        if (who := fold(cell(row, at["person"]))) and (person := person or who) != who:
            raise BadInput("several_people", f"Row {number} is of another person than the rows before. Split the file.")
        when, glucose = time_of(row), cell(row, at["glucose"])
        if not is_blank(glucose) and not (at["type"] is not None and _OTHER_RECORD.search(fold(cell(row, at["type"])))):
            own_unit = unit if at["unit"] is None else unit_in(cell(row, at["unit"])) or unit
            limit = 0 if at["limit"] is None else LIMITS.get(fold(cell(row, at["limit"])), 0)
            draft.reading(number, when, glucose, own_unit, limit=limit)
        else:
            draft.other(when)
        if at["carbs_g"] is not None or at["bolus"] is not None or at["basal"] is not None:
            _read_log(draft, number, row, when, at, own_export)
    return "glycast" if own_export else NAME


def _read_log(draft: Draft, number: int, row: Row, when: Any, at: dict[str, int | None], own_export: bool) -> None:
    carbs, name = cell(row, at["carbs_g"]), cell(row, at["name"])
    # Beside readings, a zero stands for "no meal". In a log of meals it is a meal without carbs.
    if is_positive(carbs) or (not is_blank(carbs) and (own_export or at["glucose"] is None)):
        name = name.removeprefix("'") if own_export else name if isinstance(name, str) else None
        draft.meal(number, when, {key: cell(row, at[key]) for key in _NUTRIENTS}, name)
    for column, kind in ((at["bolus"], cell(row, at["kind"]) or "bolus"), (at["basal"], "basal")):
        if is_positive(cell(row, column)):
            draft.dose(number, when, cell(row, column), kind)


def _columns(header: Header) -> dict[str, int | None]:
    doses = header.has("^units$", "^kind$")
    return nutrient_columns(header) | {
        "glucose": _glucose_column(header),
        "unit": header.find("^unit$" if doses else r"^(glucose |bg )?(units?|einheit|unite|unidad)$"),
        "limit": header.find("^limit$"),
        "type": header.find(r"^((event|record|reading|entry|measurement) ?)?(type|source)$|^event$"),
        "bolus": header.find("^units$") if doses else header.find(r"^(bolus|insulin)( (units?|dose|u))?( ?\(\w+\))?$"),
        "basal": header.find(r"^(long[ -]acting|basal) insulin", "rate|/h"),
        "kind": header.find("^kind$") if doses else None,
        # Beside a first name, a birth date or readings, a bare "name" is more likely a person's.
        "name": header.find(r"^(food|meal|dish)( name)?$|^description$")
        if header.has("birth|^dob$|^(first|last) ?name") or (header.has(_GLUCOSE) and not header.has("^record$"))
        else header.find(r"^(food|meal|dish)( name)?$|^description$|^name$"),
        "person": header.find(r"^(person|patient|subject|participant|user|pt) ?(id|name)?$"),
    }


def _glucose_column(header: Header) -> int | None:
    columns = [column for column in header.all(_GLUCOSE, _NOT_GLUCOSE) if len(header.names[column]) < 60]
    columns = [column for column in columns if re.search("cgm|sensor|sgv|histor", header.names[column])] or columns
    if len(columns) > 1 and header.has(f"{_TIME}|{_DATE}"):
        if len({unit_in(header.names[column]) for column in columns}) == 1:
            names = " and ".join(repr(header.cells[column]) for column in columns[:2])
            raise BadInput("ambiguous_columns", f"Both {names} could hold the sensor's glucose. Keep one of them.")
        columns.sort(key=lambda column: unit_in(header.names[column]) != "mg/dL")  # the finer of two units
    if not columns and header.has(r"mg ?/? ?dl|mmol|^units?$"):
        columns = header.all(_BARE_VALUE, _NOT_GLUCOSE)
    return next(iter(columns), None)


def _time_reader(header: Header, draft: Draft) -> Callable[[Row], Any] | None:
    """A date column with a time column, or one column for both."""
    clocks = header.all(_TIME, _NOT_TIME)
    day = next((column for column in header.all(_DATE, "birth") if column not in clocks), None)
    whole = next((column for column in clocks if re.search("stamp|date|utc|epoch", header.names[column])), None)
    columns = [column for column in ([whole] if whole is not None else [day, *clocks[:1]]) if column is not None]
    # A title line can hold all these words, but it holds digits too.
    if not columns or any(re.search(r"\d\d[-/.:]\d\d", name) for name in header.names) or len(header.names) < 2:
        return None
    names = " ".join(header.names[column] for column in columns)
    if (stated := re.search(r"\b(dd.mm|mm.dd).y", names)) is not None:
        draft.orders_seen.setdefault("dmy" if stated[1][0] == "d" else "mdy", repr(stated[0]))
    in_utc = re.search(r"\b(utc|gmt|zulu)\b(?! ?[+-])", names) is not None

    def time_of(row: Row) -> Any:
        when = cell(row, columns[0]) if len(columns) == 1 else (cell(row, columns[0]), cell(row, columns[1]))
        return InUtc(when) if in_utc else when

    return time_of
