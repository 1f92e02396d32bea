"""The wall clock of a patient who travels. A journey west repeats some hours, and one east skips some."""

from datetime import datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from app.glucose.history import Array
from app.glucose.itinerary import Itinerary, utc_offset_s
from app.glucose.units import DAY_S
from app.ingest.parsing.dates import EPOCH

_MAX_OFFSET_S = DAY_S  # no wall clock is further from UTC


class TravelClock(tzinfo):
    def __init__(self, itinerary: Itinerary) -> None:
        self._itinerary = itinerary

    def utcoffset(self, wall: datetime | None) -> timedelta | None:
        """As in a zone, `fold` picks the offset after the change for a time that was skipped or repeated."""
        if wall is None:
            return None
        wall_s = (wall.replace(tzinfo=None) - EPOCH).total_seconds()
        shown: list[timedelta] = []  # the offset of each stay in which the clock showed this time
        left: list[timedelta] = []  # of each that ended before its clock came to it
        joined: list[timedelta] = []  # of each that began when its clock was past it
        for stay in self._itinerary.stays(wall_s - _MAX_OFFSET_S, wall_s + _MAX_OFFSET_S):
            offset = ZoneInfo(stay.timezone).utcoffset(wall) or timedelta()
            time_s = wall_s - offset.total_seconds()
            if time_s >= stay.end_s:
                left.append(offset)
            elif time_s < stay.start_s:
                joined.append(offset)
            else:
                shown.append(offset)
        if shown:
            return shown[-1] if wall.fold else shown[0]
        return joined[0] if wall.fold else left[-1]

    def dst(self, _wall: datetime | None) -> None:
        return None

    def tzname(self, _wall: datetime | None) -> None:
        return None

    def may_change_on(self, days: Array) -> Array:
        """For each of some days since 1970 on the wall clock, whether a journey is near enough to touch it."""
        journeys_s = np.array([journey.time_s for journey in self._itinerary.journeys])
        before = journeys_s.searchsorted(days * DAY_S - _MAX_OFFSET_S)
        until_after = journeys_s.searchsorted((days + 1) * DAY_S + _MAX_OFFSET_S)
        return np.asarray(until_after > before)


def clock_of(itinerary: Itinerary) -> tzinfo:
    return TravelClock(itinerary) if itinerary.journeys else ZoneInfo(itinerary.first_timezone)


def journey_leaving_at(wall_s: float, itinerary: Itinerary) -> float | None:
    """The moment of the journey that began when the clock that it left showed this time, if one did."""
    for stay in itinerary.stays(wall_s - _MAX_OFFSET_S, wall_s + _MAX_OFFSET_S)[:-1]:
        if stay.end_s + utc_offset_s(stay.end_s, stay.timezone) == wall_s:
            return stay.end_s
    return None


def journey_skipping(wall_s: float, itinerary: Itinerary) -> float | None:
    """The moment of the journey that moved the clock from before this time to after it, if one did."""
    for stay in itinerary.stays(wall_s - _MAX_OFFSET_S, wall_s + _MAX_OFFSET_S)[:-1]:
        journey_s = stay.end_s
        left_at_s = journey_s + utc_offset_s(journey_s, stay.timezone)
        joined_at_s = journey_s + utc_offset_s(journey_s, itinerary.stay_at(journey_s).timezone)
        if left_at_s <= wall_s < joined_at_s:
            return journey_s
    return None
