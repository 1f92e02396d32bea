"""The tables of a Glooko ZIP, together or one at a time."""

import re

from app.ingest.formats import plain
from app.ingest.opening.tables import Table, cell
from app.ingest.parsing.values import insulin_kind, is_positive, unit_in
from app.ingest.settling.draft import GLOOKO_STAND_INS, Draft

_FILE = re.compile(r"_data_\d+\.csv$")
_CGM = r"cgm.*(mg/dl|mmol/l)|glucose.*\b(cgm|mcg|sgc)\b"


def read(table: Table, draft: Draft) -> str | None:
    titled = any(re.match(r"(name|nom|nombre|naam|nome|namn) ?:", each.names[0]) for each in table.headers[:2])
    ranged = table.header("^(date range|datumsbereich) ?:") is not None
    header = table.header("^timestamp$|^zeitstempel$") or (table.headers[1] if titled and len(table.head) > 1 else None)
    if header is None or not ((titled and ranged) or _FILE.search(table.name) or header.has(_CGM, "^seri")):
        return None
    time, glucose = header.find("^timestamp$|^zeitstempel$") or 0, header.find(_CGM)
    if glucose is None and re.search(r"cgm_data_\d", table.name):  # in any language
        glucose = header.find("mg/dl|mmol/l")
    nutrients, name = plain.nutrient_columns(header), header.find("^name$")
    # The basal and daily tables repeat or sum what a pump gave, and are left out.
    is_basal = header.has("^duration|^dauer|^rate$|^total|gesamt")
    units = (
        None
        if is_basal
        else header.find(
            r"^insulin delivered|^abgegebenes insulin|^insulin[ea]? (administr|delivr|toegediend|erogat)|^value$|^wert$"
        )
    )
    kind = header.find("^insulin[e ]?(typ|soort)|^(type|tipo) d.*insulin")
    draft.stand_ins = GLOOKO_STAND_INS
    for number, row in table.records(header):
        when = cell(row, time)
        draft.other(when)
        if glucose is not None:
            draft.reading(number, when, cell(row, glucose), unit_in(header.cells[glucose]))
        if is_positive(cell(row, nutrients["carbs_g"])):
            draft.meal(number, when, {key: cell(row, column) for key, column in nutrients.items()}, cell(row, name))
        if kind is not None and is_positive(cell(row, units)):
            draft.dose(
                number,
                when,
                cell(row, units),
                insulin_kind(cell(row, kind), cell(row, name)),
            )
    return "glooko"
