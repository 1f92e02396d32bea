"""A snooze holds back the repeats of what someone knew of when they asked for it, and nothing else."""

from collections.abc import Iterable
from typing import NamedTuple, Self

from app.models.alerts.episodes import OpenEpisodes, Signal, with_urgent_rearmed
from app.models.alerts.rules import LEVELS, RuleName, levels_up_to

_NOT_URGENT = frozenset[RuleName](["low_soon", "low", "high", "stale"])
_URGENT = frozenset[RuleName](["urgent_low", "urgent_high"])


class Snooze(NamedTuple):
    """The default holds back nothing."""

    until_s: float = 0.0
    rules: frozenset[RuleName] = frozenset()

    def held_at(self, time_s: float) -> frozenset[RuleName]:
        return self.rules if time_s < self.until_s else frozenset()

    def after(self, signals: Iterable[Signal]) -> Self:
        """It ends with its episode, and for an urgent level that comes anew. Nobody knows yet of what follows."""
        snooze = self
        for signal in signals:
            if signal.ends_episode:
                snooze = snooze.without(LEVELS[signal.side])
            elif not signal.is_repeat:
                snooze = snooze.without(_URGENT & {signal.name})
        return snooze

    def without(self, rules: Iterable[RuleName]) -> Self:
        return self._replace(rules=self.rules.difference(rules))


def begin(episodes: OpenEpisodes, until_s: float, *, is_silent: bool) -> tuple[OpenEpisodes, Snooze]:
    """For the levels that are under way, and the milder ones. If none is, it is for all that are not urgent."""
    low = episodes.low and with_urgent_rearmed(episodes.low, "low")
    high = episodes.high and with_urgent_rearmed(episodes.high, "high")
    held: set[RuleName] = {
        alarm for episode in (low, high) if episode for alarm in levels_up_to(episode.signalled_level)
    }
    if is_silent:
        held.add("stale")
    return OpenEpisodes(low, high), Snooze(until_s, frozenset(held) or _NOT_URGENT)
