"""Replay the records of people with type 1 through alert rules, reading by reading, as the service would.

A low is the consensus's episode: 15 minutes or more under 70 mg/dL, and a serious one is the same under 54. A warning
is any event of a coming or present low, a repeat too. A low counts as warned of if one was sent in the hour before its
first reading, and not yet taken back by a `recovered`. Others begin under a warning that has stood for longer, as a
second dip of one episode does. A warning is false if no reading under 70 comes with it or within the hour.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from app.errors import Refusal
from app.evaluation.people import Person
from app.evaluation.replay import calibrated
from app.evaluation.tables import ScoreTable
from app.glucose.episodes import runs
from app.glucose.history import Array, History
from app.glucose.sampling import SLOW_SENSOR_S, durations_s
from app.glucose.units import DAY_S, HOUR_S, LOW_MG_DL, MINUTE_S, VERY_LOW_MG_DL
from app.models.alerts import observations, silences
from app.models.alerts.episodes import OpenEpisodes, advance
from app.models.alerts.observations import Observation
from app.models.alerts.rules import LEVELS, RECOMMENDED_CHANCE, RECOMMENDED_RULES, Rules
from app.models.alerts.silences import Silence
from app.models.alerts.snoozes import Snooze
from app.models.forecast.base import Case, Forecaster
from app.models.readiness import READY, moments_of

_RECOMMENDED = "Recommended"
_RULE_SETS = {_RECOMMENDED: RECOMMENDED_RULES} | {
    f"`low_soon` alone at {chance}": Rules(low_soon_chance=chance) for chance in (0.2, RECOMMENDED_CHANCE, 0.5)
}
_EVENT_NAMES = (*LEVELS["low"], *LEVELS["high"], "recovered", "stale")

_LOW_LASTS_S = 15 * MINUTE_S
_WARNS_OF_S = HOUR_S
_IN_TIME_S = 9.5 * MINUTE_S  # ten minutes, less the jitter of a sensor's clock


class SentWarning(NamedTuple):
    sent_s: float
    taken_back_s: float


class SentEvents(NamedTuple):
    warnings: list[SentWarning]
    first: Counter[str]  # how many first events there were of each name
    repeats: Counter[str]  # and how many repeats


class WarningCounts(NamedTuple):
    days: float
    lows: int
    warning_min: list[float]  # for each low that was warned of
    under_warning: int  # the lows that began while a warning of any age stood
    false_warnings: int
    serious_lows: int
    serious_in_time: int  # those with a warning that came ten minutes before or sooner, and still stood


class AlertTrial(NamedTuple):
    """Of one person under one set of rules."""

    counts: WarningCounts
    events: SentEvents


def tables(
    model: Forecaster, people: Sequence[Person], seen_cohorts: set[str], progress: Callable[[float], None]
) -> list[ScoreTable]:
    """`seen_cohorts` are those that the model was trained on, which are reported apart."""
    people = [person for person in people if person.history.condition == "type1"]
    if not people:
        raise Refusal("insufficient_data", "The folder has no one with type 1.")
    by_person = []
    for trials in Parallel(n_jobs=-1, return_as="generator")(delayed(replay)(model, each.history) for each in people):
        by_person.append(trials)
        progress(len(by_person) / len(people))

    groups: dict[str, list[dict[str, AlertTrial]]] = {"All": by_person}
    for person, trials in zip(people, by_person, strict=True):
        sensor = "15-minute" if np.median(np.diff(person.history.time_s)) > SLOW_SENSOR_S else "5-minute"
        familiarity = "trained on" if person.cohort in seen_cohorts else "never seen"
        groups.setdefault(f"{sensor}, {familiarity}", []).append(trials)

    of_lows = ("Lows", "Warned of", "Median minutes", "Under any warning", "False a day")
    columns = ("People", "Rules", *of_lows, "Lows under 54", "With an event 10 minutes before")
    lows = ScoreTable("Warnings of lows on the records of people with type 1", columns)
    for name, members in groups.items():
        for rules in _RULE_SETS:
            lows.add(f"{name} ({len(members)})", rules, *_figures([own[rules].counts for own in members]))
    return [lows, _events_table([own[_RECOMMENDED] for own in by_person])]


def replay(model: Forecaster, history: History) -> dict[str, AlertTrial]:
    """By the name of the rules."""
    seen = _observations(model, history)
    sent = {name: events_under(rules, seen) for name, rules in _RULE_SETS.items()}
    return {name: AlertTrial(tally(history, events.warnings), events) for name, events in sent.items()}


def events_under(rules: Rules, seen: Sequence[Observation]) -> SentEvents:
    """With nobody to snooze them."""
    sent = SentEvents([], Counter(), Counter())
    episodes = OpenEpisodes()
    standing_from = 0  # the first warning of the low that is under way
    next_times_s = [observation.time_s for observation in (*seen[1:], *seen[-1:])]
    for observation, next_s in zip(seen, next_times_s, strict=True):
        episodes, signals = advance(rules, episodes, observation)
        for signal in signals:
            (sent.repeats if signal.is_repeat else sent.first)[signal.name] += 1
            if signal.name in LEVELS["low"]:
                sent.warnings.append(SentWarning(observation.time_s, np.inf))
            elif (signal.name, signal.side) == ("recovered", "low"):
                standing = sent.warnings[standing_from:]
                sent.warnings[standing_from:] = [SentWarning(each.sent_s, observation.time_s) for each in standing]
                standing_from = len(sent.warnings)
        if told := _times_silence_is_told(rules, episodes, observation.time_s, next_s):
            sent.first["stale"] += 1
            sent.repeats["stale"] += told - 1
    return sent


def _times_silence_is_told(rules: Rules, episodes: OpenEpisodes, newest_s: float, next_s: float) -> int:
    count = 0
    due_s = silences.planned(rules, episodes, Snooze(), Silence(), since_s=newest_s, now_s=newest_s).stale_at_s
    while due_s is not None and due_s < next_s:
        count += 1
        told = Silence(is_silent=True, told_s=due_s)
        due_s = silences.planned(rules, episodes, Snooze(), told, since_s=newest_s, now_s=due_s).stale_at_s
    return count


def tally(history: History, warnings: Sequence[SentWarning]) -> WarningCounts:
    onsets_s = _onsets_s(history, LOW_MG_DL)
    ages_s = _ages_s(warnings, onsets_s)
    serious_onsets_s = _onsets_s(history, VERY_LOW_MG_DL)
    sent_s = np.array([warning.sent_s for warning in warnings])
    low_s = history.time_s[history.glucose_mg_dl < LOW_MG_DL]
    is_false = low_s.searchsorted(sent_s) == low_s.searchsorted(sent_s + _WARNS_OF_S, "right")
    return WarningCounts(
        days=durations_s(history.time_s).sum() / DAY_S,
        lows=len(onsets_s),
        warning_min=[age_s / MINUTE_S for age_s in ages_s if age_s <= _WARNS_OF_S],
        under_warning=len(ages_s),
        false_warnings=int(is_false.sum()),
        serious_lows=len(serious_onsets_s),
        serious_in_time=len(_ages_s(warnings, serious_onsets_s, lead_s=_IN_TIME_S)),
    )


def _onsets_s(history: History, under_mg_dl: float) -> Array:
    return runs(history.time_s, history.glucose_mg_dl < under_mg_dl, _LOW_LASTS_S, recovery_s=_LOW_LASTS_S)[:, 0]


def _ages_s(warnings: Sequence[SentWarning], onsets_s: Array, *, lead_s: float = 0.0) -> list[float]:
    """Of the last warning that came more than the lead before each onset, where that still stood."""
    sent_s = np.array([warning.sent_s for warning in warnings])
    lasts = sent_s.searchsorted(onsets_s - lead_s) - 1
    return [
        onset_s - sent_s[last]
        for onset_s, last in zip(onsets_s, lasts, strict=True)
        if last >= 0 and warnings[last].taken_back_s > onset_s
    ]


def _observations(model: Forecaster, history: History) -> list[Observation]:
    """One for each reading."""
    moments = moments_of(history, history.time_s)
    seen = observations.of_readings(moments)
    ready = np.flatnonzero(moments.verdict == READY)
    for rows, calibration in calibrated(model, history, moments.at_s[ready]):
        (forecast,) = observations.with_forecasts(model, [Case(moments.take(ready[rows]), calibration)])
        for index, observation in zip(ready[rows], forecast, strict=True):
            seen[index] = observation
    return seen


def _figures(tallies: list[WarningCounts]) -> tuple[object, ...]:
    lows = sum(each.lows for each in tallies)
    warning_min = [minutes for each in tallies for minutes in each.warning_min]
    false_a_day = sum(each.false_warnings for each in tallies) / sum(each.days for each in tallies)
    median_min = f"{np.median(warning_min):.0f}" if warning_min else ""
    warned = len(warning_min) / max(lows, 1)
    under_warning = sum(each.under_warning for each in tallies) / max(lows, 1)
    serious_lows = sum(each.serious_lows for each in tallies)
    in_time = sum(each.serious_in_time for each in tallies) / max(serious_lows, 1)
    of_lows = (lows, f"{warned:.1%}", median_min, f"{under_warning:.1%}", f"{false_a_day:.2f}")
    return *of_lows, serious_lows, f"{in_time:.1%}"


def _events_table(trials: Sequence[AlertTrial]) -> ScoreTable:
    days = sum(trial.counts.days for trial in trials)
    table = ScoreTable("Events a day under the recommended rules, with no snooze", ("Events", *_EVENT_NAMES, "All"))
    first = sum((trial.events.first for trial in trials), Counter[str]())
    repeats = sum((trial.events.repeats for trial in trials), Counter[str]())
    for label, counts in (("First", first), ("Repeats", repeats), ("Together", first + repeats)):
        table.add(label, *(f"{counts[name] / days:.2f}" for name in _EVENT_NAMES), f"{counts.total() / days:.2f}")
    return table
