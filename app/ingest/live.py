"""Read the few plain rows that a phone sends every five minutes, for a fraction of the cost of a draft.

Rows are plain if there is nothing to settle, reject or warn of. For those, a draft gives the same numbers.
"""

from collections.abc import Sequence
from typing import NamedTuple

from app.glucose.units import MINUTE_S, Unit, mg_dl_per
from app.ingest.parsing import times

MAX_ROWS = 36  # three hours, as a phone sends after it was out of reach

_PLAIN_MG_DL = (35.0, 595.0)  # a value in here fits only the unit that was given
_MAX_AHEAD_S = 4 * MINUTE_S  # within what `settle` allows
_TICKS_A_SECOND = 1000  # times are kept to the millisecond


class LiveReadings(NamedTuple):
    """In the order sent."""

    time_s: list[float]
    glucose_mg_dl: list[float]


def read(rows: Sequence[object], unit: Unit, now_s: float) -> LiveReadings | None:
    """None unless every row is plain."""
    if not 0 < len(rows) <= MAX_ROWS:
        return None
    readings = LiveReadings([], [])
    lowest_mg_dl, highest_mg_dl = _PLAIN_MG_DL
    for row in rows:
        if not isinstance(row, dict) or row.get("unit") or row.get("limit"):
            return None
        glucose = row.get("glucose")
        if not isinstance(glucose, int | float) or isinstance(glucose, bool):
            return None
        if not 0 < glucose < highest_mg_dl:  # before it is converted, since a huge integer overflows a float
            return None
        try:
            time_s, _, has_offset = times.iso(row.get("time"))
        except ValueError:
            return None
        glucose_mg_dl = glucose * mg_dl_per(unit)
        if not has_offset or time_s > now_s + _MAX_AHEAD_S or not lowest_mg_dl < glucose_mg_dl < highest_mg_dl:
            return None
        readings.time_s.append(round(time_s * _TICKS_A_SECOND) / _TICKS_A_SECOND)
        readings.glucose_mg_dl.append(glucose_mg_dl)
    return readings
