"""A time zone in a cell: a name such as Europe/Berlin, or an offset such as +02:00, GMT-3 or 120."""

import re
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

from app.glucose.units import HOUR_S, MINUTE_S
from app.ingest.parsing import time_of_day
from app.ingest.parsing.values import fold, number

_MAX_OFFSET_HOURS = 14
_QUARTER_HOUR_S = 15 * MINUTE_S  # every zone's offset is a multiple of it
_WRITTEN_OFFSET = re.compile(rf"(?=[ugz]|[+-]\d\d?:|[+-]\d{{4}}$)(?:utc|gmt|z)?{time_of_day.UTC_OFFSET}")


def parse(cell: object) -> ZoneInfo | float | None:
    """A zone, or the seconds that it is ahead of UTC. None for anything else, such as CST, which several zones use."""
    return _parse_folded(fold(cell))


@lru_cache(maxsize=1024)
def _parse_folded(text: str) -> ZoneInfo | float | None:
    if name := _zone_names().get(text):
        return ZoneInfo(name)
    if written := _WRITTEN_OFFSET.fullmatch(text):
        offset_s = time_of_day.utc_offset_s(written)
    else:
        try:
            count = number(text)
        except ValueError:
            return None
        offset_s = count * (HOUR_S if abs(count) <= _MAX_OFFSET_HOURS else MINUTE_S)
    is_possible = abs(offset_s) <= _MAX_OFFSET_HOURS * HOUR_S and offset_s % _QUARTER_HOUR_S == 0
    return offset_s if is_possible else None


@cache
def _zone_names() -> dict[str, str]:
    """The names with a region, by their folded spelling."""
    return {fold(name): name for name in available_timezones() if "/" in name}
