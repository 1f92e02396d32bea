"""Which time zone a patient was in, and when."""

from bisect import bisect_right
from datetime import datetime
from math import inf
from operator import attrgetter
from typing import NamedTuple
from zoneinfo import ZoneInfo


class Journey(NamedTuple):
    """From this moment on, the patient's clock is that of another zone."""

    time_s: float
    timezone: str


class Stay(NamedTuple):
    """The time between two journeys. Its start is included, and its end is not."""

    start_s: float
    end_s: float
    timezone: str


class Itinerary(NamedTuple):
    first_timezone: str  # until the first journey
    journeys: tuple[Journey, ...] = ()  # oldest first

    def stay_at(self, time_s: float) -> Stay:
        return self._stay(self._journeys_until(time_s))

    def stays(self, start_s: float, end_s: float) -> list[Stay]:
        """Those that reach into a period, oldest first."""
        return [self._stay(number) for number in range(self._journeys_until(start_s), self._journeys_until(end_s) + 1)]

    def with_journey(self, journey: Journey) -> "Itinerary":
        """It replaces one at the same moment. One that changes no zone is kept, as the outward one may come later."""
        others = self.without_journey(journey.time_s).journeys
        return Itinerary(self.first_timezone, tuple(sorted([*others, journey])))

    def without_journey(self, time_s: float) -> "Itinerary":
        return Itinerary(self.first_timezone, tuple(each for each in self.journeys if each.time_s != time_s))

    def corrected(self, time_s: float, timezone: str) -> "Itinerary":
        """With another zone for the whole of the stay that holds a moment."""
        start_s = self.stay_at(time_s).start_s
        if start_s == -inf:
            return Itinerary(timezone, self.journeys)
        return self.with_journey(Journey(start_s, timezone))

    def _journeys_until(self, time_s: float) -> int:
        return bisect_right(self.journeys, time_s, key=attrgetter("time_s"))

    def _stay(self, journeys_before: int) -> Stay:
        start_s, timezone = self.journeys[journeys_before - 1] if journeys_before else (-inf, self.first_timezone)
        end_s = self.journeys[journeys_before].time_s if journeys_before < len(self.journeys) else inf
        return Stay(start_s, end_s, timezone)


IN_UTC = Itinerary("UTC")


def utc_offset_s(time_s: float, timezone: str) -> float:
    """How far a zone's clock is ahead of UTC at a moment."""
    offset = datetime.fromtimestamp(time_s, ZoneInfo(timezone)).utcoffset()
    return offset.total_seconds() if offset else 0.0
