"""Turn a patient's readings into signals: when an episode begins, worsens, goes on, and is over.

An episode is easier to begin than to end, so that a trace which wobbles around a limit stays one episode. Lows and
highs are followed apart, since a large dose can foretell a low while glucose is still high.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from app.glucose.units import HOUR_S
from app.models.alerts import standings
from app.models.alerts.observations import Observation
from app.models.alerts.rules import LEVELS, Alarm, RuleName, Rules, Side, levels_up_to
from app.models.alerts.standings import Standing, has_lasted

# An episode is over once glucose is back within its limit in any of three ways: far, clearly for a while, or for long.
_FAR_BACK_MG_DL = 30.0
_CLEARLY_BACK_MG_DL = 10.0
_CLEARLY_BACK_FOR_MIN = 15  # as in the consensus
_BACK_FOR_LONG_MIN = 30
# An urgent level is news again once glucose has been this far within its limit, or within it for long. Sensors are
# noisier at high values.
_LEFT_URGENT_MG_DL: dict[Side, float] = {"low": _CLEARLY_BACK_MG_DL, "high": _FAR_BACK_MG_DL}
_MAX_GAP_S = HOUR_S  # a low after longer than this with no reading that could be judged is news again


@dataclass(frozen=True, slots=True)
class Episode:
    """It is stored by the names of its fields, so `states` must still read those of earlier releases."""

    signalled_level: Alarm  # the most urgent that was signalled and still stands; only a more urgent one is news
    seen_s: float  # its newest reading
    judged_s: float  # its newest reading that did not await a forecast
    least_margin_mg_dl: float  # how far within the limit glucose was at its worst; negative if beyond it
    margin_mg_dl: float  # the same at its newest reading
    is_worsening: bool = False  # whether that reading is worse than the one before
    back_since_s: float | None = None  # since when glucose has been within the limit
    clear_since_s: float | None = None  # since when it has been clearly so
    not_urgent_since_s: float | None = None  # since when it has been within the urgent limit
    last_rule_met: Alarm | None = None  # the `rule_met` of its newest reading
    signalled_s: float = 0.0  # the reading of its last signal


class OpenEpisodes(NamedTuple):
    """Those under way."""

    low: Episode | None = None
    high: Episode | None = None


class Signal(NamedTuple):
    name: Alarm | Literal["recovered"]
    side: Side
    is_repeat: bool = False
    ends_episode: bool = False  # a recovery does, and so does an alarm after a gap, which begins another


def advance(
    rules: Rules, episodes: OpenEpisodes, observation: Observation, snoozed: Collection[RuleName] = ()
) -> tuple[OpenEpisodes, list[Signal]]:
    """The episodes after a reading, and what to signal. The same reading may be given again, as after a dose."""
    to_lows = standings.to_lows(rules, observation)
    to_highs = standings.to_highs(rules, observation, is_under_way=episodes.high is not None)
    low, low_signal = _advance(rules, episodes.low, to_lows, "low", snoozed)
    high, high_signal = _advance(rules, episodes.high, to_highs, "high", snoozed)
    signals = [signal for signal in (low_signal, high_signal) if signal]
    signals.sort(key=lambda signal: signal.name != "recovered")  # an alarm is the last word
    return OpenEpisodes(low, high), signals


def with_urgent_rearmed(episode: Episode, side: Side) -> Episode:
    """If the newest reading is within the urgent limit, the next one beyond it is news."""
    was_urgent = episode.signalled_level == LEVELS[side][-1]
    return replace(episode, signalled_level=side) if was_urgent and episode.not_urgent_since_s is not None else episode


def _advance(
    rules: Rules, episode: Episode | None, now: Standing | None, side: Side, snoozed: Collection[RuleName]
) -> tuple[Episode | None, Signal | None]:
    if now is None:
        return None, None
    follows_gap = episode is not None and now.time_s - episode.judged_s > _MAX_GAP_S
    if now.rule_met and (episode is None or follows_gap or _is_news(episode, now.rule_met)):
        begun = Episode(
            signalled_level=now.rule_met,
            seen_s=now.time_s,
            judged_s=now.time_s,
            least_margin_mg_dl=now.margin_mg_dl,
            margin_mg_dl=now.margin_mg_dl,
            signalled_s=now.time_s,
        )
        return _seen(begun, now, side), Signal(now.rule_met, side, ends_episode=follows_gap)
    if episode is None:
        return None, None
    episode = _seen(episode, now, side)
    if now.rule_met is None:
        if now.awaits_forecast:
            is_over = follows_gap and _is_over_by_readings_alone(episode, now)
        else:
            is_over = follows_gap or _is_over(episode, now)
        return (None, Signal("recovered", side, ends_episode=True)) if is_over else (episode, None)
    repeat_min = None if now.rule_met in snoozed else rules.repeat_min(now.rule_met)
    if repeat_min and has_lasted(episode.signalled_s, repeat_min, now.time_s):
        return replace(episode, signalled_s=now.time_s), Signal(now.rule_met, side, is_repeat=True)
    return episode, None


def _is_news(episode: Episode, rule_met: Alarm) -> bool:
    """It is more urgent, or it is a second low while the forecast kept the first episode open."""
    if rule_met not in levels_up_to(episode.signalled_level):
        return True
    return rule_met == "low" and has_lasted(episode.back_since_s, _BACK_FOR_LONG_MIN, episode.seen_s)


def _seen(episode: Episode, now: Standing, side: Side) -> Episode:
    """The episode with this reading as its newest."""
    is_back = now.margin_mg_dl >= 0
    is_clear = now.margin_mg_dl >= _CLEARLY_BACK_MG_DL and now.is_calm
    is_urgent = now.urgent_margin_mg_dl < 0
    back_since_s = episode.back_since_s if now.time_s - episode.seen_s <= _MAX_GAP_S else None
    episode = replace(
        episode,
        seen_s=now.time_s,
        judged_s=episode.judged_s if now.awaits_forecast else now.time_s,
        least_margin_mg_dl=min(episode.least_margin_mg_dl, now.margin_mg_dl),
        margin_mg_dl=now.margin_mg_dl,
        is_worsening=episode.is_worsening if now.time_s == episode.seen_s else now.margin_mg_dl < episode.margin_mg_dl,
        back_since_s=(back_since_s or now.time_s) if is_back else None,
        clear_since_s=(episode.clear_since_s or now.time_s) if is_clear else None,
        not_urgent_since_s=None if is_urgent else (episode.not_urgent_since_s or now.time_s),
        last_rule_met=now.rule_met,
    )
    is_far_from_urgent = now.urgent_margin_mg_dl >= _LEFT_URGENT_MG_DL[side]
    if is_far_from_urgent or has_lasted(episode.not_urgent_since_s, _BACK_FOR_LONG_MIN, now.time_s):
        return with_urgent_rearmed(episode, side)
    return episode


def _is_over(episode: Episode, now: Standing) -> bool:
    # A low can be foretold far above the limit, so the way back is measured from the worst reading if that is higher.
    far_margin_mg_dl = max(episode.least_margin_mg_dl, 0) + _FAR_BACK_MG_DL
    is_far_back = now.is_calm and now.margin_mg_dl >= far_margin_mg_dl
    return (
        is_far_back
        or has_lasted(episode.clear_since_s, _CLEARLY_BACK_FOR_MIN, now.time_s)
        or _is_back_for_long(episode, now)
    )


def _is_over_by_readings_alone(episode: Episode, now: Standing) -> bool:
    """Readings can show that a low has passed, but not that one which was only foretold will stay away."""
    has_been_low = episode.least_margin_mg_dl < 0
    return has_been_low and now.margin_mg_dl >= _CLEARLY_BACK_MG_DL and _is_back_for_long(episode, now)


def _is_back_for_long(episode: Episode, now: Standing) -> bool:
    return has_lasted(episode.back_since_s, _BACK_FOR_LONG_MIN, now.time_s) and not episode.is_worsening
