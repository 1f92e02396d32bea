"""Replay the records of people with type 1 through the `low_soon` rule, reading by reading, as the service would.

A low is the consensus's episode: 15 minutes or more under 70 mg/dL. It counts as warned of if a `low_soon` was sent in
the hour before its first reading, and not yet taken back by a `recovered`. Others begin under a warning that has stood
for longer, as a second dip of one episode does. A warning is false if no reading under 70 follows within the hour. One
that comes only with such a reading is neither.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from app.errors import Refusal
from app.evaluation.people import Person
from app.evaluation.replay import calibrated
from app.evaluation.tables import ScoreTable
from app.glucose.episodes import runs
from app.glucose.history import History
from app.glucose.sampling import SLOW_SENSOR_S, durations_s
from app.glucose.units import DAY_S, HOUR_S, LOW_MG_DL, MINUTE_S
from app.models.alerts import observations
from app.models.alerts.episodes import OpenEpisodes, advance
from app.models.alerts.observations import Observation
from app.models.alerts.rules import RECOMMENDED_CHANCE, Rules
from app.models.forecast.base import Case, Forecaster
from app.models.readiness import READY, moments_of

CHANCES = tuple(sorted({0.2, RECOMMENDED_CHANCE, 0.5}))

_LOW_LASTS_S = 15 * MINUTE_S
_WARNS_OF_S = HOUR_S


class WarningCounts(NamedTuple):
    """Of one person at one chance."""

    days: float
    lows: int
    warning_min: list[float]  # for each low that was warned of
    under_warning: int  # the lows that began while a warning of any age stood
    false_warnings: int


class SentWarning(NamedTuple):
    sent_s: float
    taken_back_s: float


def tables(
    model: Forecaster, people: Sequence[Person], seen_cohorts: set[str], progress: Callable[[float], None]
) -> list[ScoreTable]:
    """`seen_cohorts` are those that the model was trained on, which are reported apart."""
    people = [person for person in people if person.history.condition == "type1"]
    if not people:
        raise Refusal("insufficient_data", "The folder has no one with type 1.")
    by_person = []
    for tallies in Parallel(n_jobs=-1, return_as="generator")(delayed(replay)(model, each.history) for each in people):
        by_person.append(tallies)
        progress(len(by_person) / len(people))

    groups: dict[str, list[dict[float, WarningCounts]]] = {"All": by_person}
    for person, tallies in zip(people, by_person, strict=True):
        sensor = "15-minute" if np.median(np.diff(person.history.time_s)) > SLOW_SENSOR_S else "5-minute"
        familiarity = "trained on" if person.cohort in seen_cohorts else "never seen"
        groups.setdefault(f"{sensor}, {familiarity}", []).append(tallies)

    columns = ("People", "Chance", "Lows", "Warned of", "Median minutes", "Under any warning", "False a day")
    table = ScoreTable("`low_soon` on the records of people with type 1", columns)
    for name, members in groups.items():
        for chance in CHANCES:
            table.add(f"{name} ({len(members)})", chance, *_figures([own[chance] for own in members]))
    return [table]


def replay(model: Forecaster, history: History) -> dict[float, WarningCounts]:
    """By chance."""
    seen = _observations(model, history)
    return {chance: tally(history, _warnings(Rules(low_soon_chance=chance), seen)) for chance in CHANCES}


def tally(history: History, warnings: Sequence[SentWarning]) -> WarningCounts:
    is_low = history.glucose_mg_dl < LOW_MG_DL
    onsets_s = runs(history.time_s, is_low, _LOW_LASTS_S, recovery_s=_LOW_LASTS_S)[:, 0]
    sent_s = np.array([warning.sent_s for warning in warnings])
    ages_min = []
    for onset_s, before in zip(onsets_s, sent_s.searchsorted(onsets_s) - 1, strict=True):
        if before >= 0 and warnings[before].taken_back_s > onset_s:
            ages_min.append((onset_s - sent_s[before]) / MINUTE_S)
    warning_min = [minutes for minutes in ages_min if minutes <= _WARNS_OF_S / MINUTE_S]
    low_s = history.time_s[is_low]
    is_false = low_s.searchsorted(sent_s) == low_s.searchsorted(sent_s + _WARNS_OF_S, "right")
    days = durations_s(history.time_s).sum() / DAY_S
    return WarningCounts(days, len(onsets_s), warning_min, len(ages_min), int(is_false.sum()))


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


def _warnings(rules: Rules, seen: list[Observation]) -> list[SentWarning]:
    warnings: list[SentWarning] = []
    episodes = OpenEpisodes()
    for observation in seen:
        episodes, signals = advance(rules, episodes, observation)
        for signal in signals:
            if signal.name == "recovered":
                warnings[-1] = warnings[-1]._replace(taken_back_s=observation.time_s)
            else:
                warnings.append(SentWarning(observation.time_s, np.inf))
    return warnings


def _figures(tallies: list[WarningCounts]) -> tuple[object, ...]:
    lows = sum(each.lows for each in tallies)
    warning_min = [minutes for each in tallies for minutes in each.warning_min]
    false_a_day = sum(each.false_warnings for each in tallies) / sum(each.days for each in tallies)
    median_min = f"{np.median(warning_min):.0f}" if warning_min else ""
    warned = len(warning_min) / max(lows, 1)
    under_warning = sum(each.under_warning for each in tallies) / max(lows, 1)
    return lows, f"{warned:.1%}", median_min, f"{under_warning:.1%}", f"{false_a_day:.2f}"
