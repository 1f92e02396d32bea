"""A device whose clock is set by hand follows daylight saving hours or days after its zone does, or before.

Where an export logs that change, the device's clock is its zone with the change moved to the logged time.
"""

from datetime import datetime, timedelta, tzinfo
from typing import NamedTuple

from app.glucose.units import DAY_S
from app.ingest.parsing.dates import EPOCH
from app.ingest.settling.clock import MAX_DRIFT_S

_MAX_LATE_S = 14 * DAY_S  # or early


class Change(NamedTuple):
    """What the clock showed before and after it was set, in seconds since 1970."""

    row: int
    before_s: float
    after_s: float

    @property
    def size_s(self) -> float:
        return self.after_s - self.before_s


class DeviceClock(tzinfo):
    def __init__(self, zone: tzinfo, changes: list[Change]) -> None:
        self._zone = zone
        large = [change for change in changes if abs(change.size_s) > MAX_DRIFT_S]
        self.followed = [change for change in large if self._follows_zone(change, large)]
        self.unexplained = [change for change in large if change not in self.followed]

    def utcoffset(self, wall: datetime | None) -> timedelta | None:
        """As in a zone, `fold` picks the offset after the change for a time that was skipped or repeated."""
        if wall is None:
            return None
        wall_s = (wall.replace(tzinfo=None) - EPOCH).total_seconds()
        for change in self.followed:
            if abs(wall_s - change.before_s) < _MAX_LATE_S:
                earlier_s, later_s = sorted([change.before_s, change.after_s])
                is_after = wall_s >= (earlier_s if wall.fold else later_s)
                return self._offset(change.before_s + (_MAX_LATE_S if is_after else -_MAX_LATE_S))
        return self._zone.utcoffset(wall)

    def dst(self, _wall: datetime | None) -> None:
        return None

    def tzname(self, _wall: datetime | None) -> None:
        return None

    def _follows_zone(self, change: Change, all_changes: list[Change]) -> bool:
        """Whether the zone changes by as much at about that time, and the device's clock only this once."""
        nearby = [other for other in all_changes if abs(other.before_s - change.before_s) < _MAX_LATE_S]
        zone_change = self._offset(change.before_s + _MAX_LATE_S) - self._offset(change.before_s - _MAX_LATE_S)
        return len(nearby) == 1 and abs(zone_change.total_seconds() - change.size_s) <= MAX_DRIFT_S

    def _offset(self, wall_s: float) -> timedelta:
        return self._zone.utcoffset(EPOCH + timedelta(seconds=wall_s)) or timedelta()
