"""When to tell that readings have stopped. With no readings to count on, this goes by the clock."""

from typing import NamedTuple

from app.glucose.units import DAY_S, HOUR_S, MINUTE_S
from app.models.alerts.episodes import OpenEpisodes
from app.models.alerts.rules import Rules
from app.models.alerts.snoozes import Snooze

_MAX_SILENT_LOW_MIN = 20  # even a 15-minute sensor's reading is stale by then
_MAX_TOLD_LATE_S = HOUR_S  # an older silence is the end of an import, and no news
_REPEATS_FOR_S = DAY_S  # after that, the sensor has been put away


class Silence(NamedTuple):
    since_s: float | None = None  # the reading from which it is counted
    stale_at_s: float | None = None  # when to tell of it next, unless a reading comes first
    is_silent: bool = False  # from when it is told of until a fresh reading comes
    told_s: float | None = None  # when it was last told of


def allowed_min(rules: Rules, episodes: OpenEpisodes) -> int | None:
    """The minutes without a reading that make a silence. None if no silence is told of.

    A low's repeats stop with its readings, which must not pass for a recovery.
    """
    met = episodes.low and episodes.low.last_rule_met
    if met and rules.repeat_min(met):
        return min(rules.stale_min or _MAX_SILENT_LOW_MIN, _MAX_SILENT_LOW_MIN)
    return rules.stale_min


def counted_since_s(silence: Silence, *, newest_s: float, checked_until_s: float | None) -> float:
    """A reading that came too late for the rules may start the count, but does not put off one that is running."""
    is_running = silence.stale_at_s is not None or silence.is_silent
    if silence.since_s is None or not is_running:
        return newest_s
    seen_s = max(silence.since_s, checked_until_s or 0)
    return min(seen_s, newest_s)  # which is earlier if readings were deleted


def planned(
    rules: Rules, episodes: OpenEpisodes, snooze: Snooze, silence: Silence, *, since_s: float, now_s: float
) -> Silence:
    """The silence with its next time, given the reading from which it is counted."""
    minutes = allowed_min(rules, episodes)
    if minutes is None:
        has_resumed = since_s > (silence.since_s or 0)
        return Silence(since_s) if has_resumed else silence._replace(stale_at_s=None)
    begins_s = since_s + minutes * MINUTE_S
    if begins_s > now_s:
        return Silence(since_s, stale_at_s=begins_s)
    if silence.is_silent:
        stale_at_s = _next_repeat_s(rules, snooze, silence, begins_s=begins_s, now_s=now_s)
    else:
        is_news = begins_s > now_s - _MAX_TOLD_LATE_S or silence.stale_at_s is not None
        stale_at_s = begins_s if is_news else None
    if stale_at_s is not None:  # a report counts as late from when it was known to be due, and no earlier
        stale_at_s = max(stale_at_s, min(silence.stale_at_s or now_s, now_s))
    return silence._replace(since_s=since_s, stale_at_s=stale_at_s)


def _next_repeat_s(rules: Rules, snooze: Snooze, silence: Silence, *, begins_s: float, now_s: float) -> float | None:
    if rules.stale_repeat_min is None:
        return None
    repeat_s = (silence.told_s or begins_s) + rules.stale_repeat_min * MINUTE_S
    if "stale" in snooze.held_at(repeat_s):
        repeat_s = snooze.until_s
    return repeat_s if max(repeat_s, now_s) < begins_s + _REPEATS_FOR_S else None
