"""Dexcom Clarity CSV, in any language. The order of its columns is the same in all."""

import re
from collections import Counter

from app.ingest.opening.tables import Header, Table, cell
from app.ingest.parsing.values import fold, insulin_kind, is_positive, unit_in
from app.ingest.settling.draft import DEXCOM_STAND_INS, Draft

_TIME = r"thh:mm:ss|^timestamp \(|^zeitstempel \("
# A column's English or German name, and else its distance from the time.
_COLUMNS = {
    "type": (r"^event type|^ereignisart", 1),
    "subtype": (r"subtype|unterart", 2),
    "glucose": (r"^glucose value|^glukosewert", 6),
    "insulin": (r"^insulin ?(value|wert)", 7),
    "carbs": (r"^carb value|^kohlenh", 8),
    "counter": (r"^transmitter ?(time|zeit)", 11),
    "transmitter": (r"^transmitter[ -]id", 12),
}
_NOT_SENSOR = re.compile(r"[ck]alib|talonn|alert|warn|fasting")


def read(table: Table, draft: Draft) -> str | None:
    header = table.header(_TIME) or table.header("^timestamp", "^event type", "^glucose value")
    if header is None or not (header.has(_COLUMNS["type"][0]) or len(header.names) >= 13):
        return None
    time = header.find(f"{_TIME}|^timestamp") or 0
    named = header.has(_COLUMNS["glucose"][0])
    at = {name: header.find(pattern) if named else time + distance for name, (pattern, distance) in _COLUMNS.items()}
    unit, sensor_type = unit_in(cell(header.cells, at["glucose"])), _sensor_type(table, header, time, at["type"])
    transmitters: dict[str, int] = {}
    draft.stand_ins = DEXCOM_STAND_INS
    for number, row in table.records(header):
        when, kind = cell(row, time), fold(cell(row, at["type"]))
        if kind in ("egv", sensor_type):
            stream = transmitters.setdefault(cell(row, at["transmitter"]), min(len(transmitters), 1000))
            glucose = cell(row, at["glucose"]) or cell(row, at["subtype"])
            draft.reading(number, when, glucose, unit, stream=stream, counter=cell(row, at["counter"]))
        elif is_positive(units := cell(row, at["insulin"])):
            draft.dose(number, when, units, insulin_kind(cell(row, at["subtype"])))
        elif is_positive(carbs := cell(row, at["carbs"])):
            draft.meal(number, when, {"carbs_g": carbs})
    return "dexcom_clarity"


def _sensor_type(table: Table, header: Header, time: int, kind: int | None) -> str:
    """Should a language translate EGV, it is the type of nearly all timed rows."""
    timed = Counter(fold(cell(row, kind)) for _, row in table.head[header.index + 1 :] if cell(row, time).strip())
    commonest, count = (timed.most_common(1) or [("egv", 0)])[0]
    return "egv" if "egv" in timed or count < 10 or _NOT_SENSOR.search(commonest) else commonest
