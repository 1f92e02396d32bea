"""A patient's alert rules, and the levels of alarm that they name."""

from dataclasses import dataclass
from typing import Literal

Side = Literal["low", "high"]
Alarm = Literal["low_soon", "low", "urgent_low", "high", "urgent_high"]
RuleName = Alarm | Literal["stale"]

LEVELS: dict[Side, tuple[Alarm, ...]] = {"low": ("low_soon", "low", "urgent_low"), "high": ("high", "urgent_high")}
"""Each side's alarms, from the mildest to the most urgent."""

RECOMMENDED_CHANCE = 0.3  # docs/events.md gives what it catches


@dataclass(frozen=True, slots=True)
class Rules:
    """None turns a rule off, or its repeats."""

    low_soon_chance: float | None = None
    low_mg_dl: float | None = None
    high_mg_dl: float | None = None
    stale_min: int | None = None
    urgent_low_mg_dl: float | None = None
    urgent_high_mg_dl: float | None = None
    high_for_min: int | None = None
    low_soon_repeat_min: int | None = None
    low_repeat_min: int | None = None
    urgent_low_repeat_min: int | None = None
    high_repeat_min: int | None = None
    urgent_high_repeat_min: int | None = None
    stale_repeat_min: int | None = None

    def limit_mg_dl(self, alarm: Alarm) -> float | None:
        """None also for `low_soon`, which has a chance instead."""
        limits_mg_dl: dict[Alarm, float | None] = {
            "low": self.low_mg_dl,
            "urgent_low": self.urgent_low_mg_dl,
            "high": self.high_mg_dl,
            "urgent_high": self.urgent_high_mg_dl,
        }
        return limits_mg_dl.get(alarm)

    def repeat_min(self, alarm: Alarm) -> int | None:
        """The shortest interval of this level and the milder ones, so that a worsening never brings quiet."""
        intervals_min: dict[Alarm, int | None] = {
            "low_soon": self.low_soon_repeat_min,
            "low": self.low_repeat_min,
            "urgent_low": self.urgent_low_repeat_min,
            "high": self.high_repeat_min,
            "urgent_high": self.urgent_high_repeat_min,
        }
        return min(filter(None, map(intervals_min.get, levels_up_to(alarm))), default=None)


# What the guide recommends, and what `glycast evaluate alerts` replays.
RECOMMENDED_RULES = Rules(
    low_soon_chance=RECOMMENDED_CHANCE,
    low_soon_repeat_min=45,
    low_mg_dl=70,
    low_repeat_min=15,
    urgent_low_mg_dl=54,
    urgent_low_repeat_min=5,
    high_mg_dl=250,
    high_for_min=60,
    high_repeat_min=120,
    urgent_high_mg_dl=350,
    urgent_high_repeat_min=60,
    stale_min=30,
    stale_repeat_min=60,
)


def levels_up_to(alarm: Alarm) -> tuple[Alarm, ...]:
    """The alarm, after the milder ones of its side."""
    levels = LEVELS["low"] if alarm in LEVELS["low"] else LEVELS["high"]
    return levels[: levels.index(alarm) + 1]
