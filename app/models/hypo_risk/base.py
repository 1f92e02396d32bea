"""The interface of the week-ahead methods, and the one definition of a serious low."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from app.errors import Notice, Refusal
from app.glucose import episodes, faults
from app.glucose.history import Array, History
from app.glucose.sampling import wear
from app.glucose.units import MINUTE_S, VERY_LOW_MG_DL, WEEK_S
from app.models.base import Model, require

CONTEXT_S = 26 * WEEK_S  # no method reads further back
OUTCOME = {"min_wear": 0.7, "low_mg_dl": VERY_LOW_MG_DL, "event_min": 15.0}
FEWEST_PEOPLE = 5

_STUCK = Notice("sensor_stuck", "The sensor repeated one value for much of the week, so lows may have gone unseen.")
_NOT_TYPE_1 = Notice(
    "outside_model_population", "The model knows type 1 diabetes only, and this patient is not marked so."
)


@dataclass(frozen=True, slots=True)
class Factor:
    name: str
    text: str
    value: float
    effect: float | None = None  # on the log of the event rate, against a typical patient


class Risk(NamedTuple):
    probability: float
    threshold: float
    wear: float
    factors: list[Factor]
    notices: list[Notice]


class Weeks(NamedTuple):
    """Moments of one record with a well-worn week on each side, and the number of events in the week after."""

    history: History
    at_s: Array
    events: Array


def events(history: History, settings: Mapping[str, Any]) -> Array:
    """The start and end of each serious low. `Low` is stored as 39, so it counts."""
    # To the whole mg/dL that a sensor works in: 3.0 mmol/L converts to 54.05, and is not under 54.
    return episodes.runs(
        history.time_s, history.glucose_mg_dl.round() < settings["low_mg_dl"], settings["event_min"] * MINUTE_S
    )


def weeks(history: History, settings: Mapping[str, Any], step_s: float = WEEK_S) -> Weeks:
    """Counted from the first reading. A step under a week gives overlapping weeks, for training only."""
    moments = np.arange(history.time_s[0] + WEEK_S, history.time_s[-1], step_s) if len(history) else ()
    at_s = [
        at
        for at in moments
        if min(wear(history.time_s, start, start + WEEK_S) for start in (at - WEEK_S, at)) >= settings["min_wear"]
    ]
    counts = [len(events(history.between(at + 1, at + WEEK_S), settings)) for at in at_s]
    return Weeks(history, np.array(at_s), np.array(counts, int))


def training_weeks(histories: Sequence[History], settings: Mapping[str, Any], step_s: float) -> list[Weeks]:
    people = [found for history in histories if len((found := weeks(history, settings, step_s)).at_s)]
    require(len(people), FEWEST_PEOPLE, "type 1 patients with two well-worn weeks in a row to learn from")
    if len({bool(count) for each in people for count in each.events}) < 2:
        which = "Every" if people[0].events[0] else "No"
        raise Refusal(
            "one_class", f"{which} training week is followed by a serious low, so there is nothing to tell apart."
        )
    return people


def balanced_threshold(probability: Array, happened: Array) -> float:
    """Where sensitivity meets specificity."""
    order = np.argsort(probability)
    missed = np.cumsum(happened[order]) / max(happened.sum(), 1)
    cleared = np.cumsum(~happened[order]) / max((~happened).sum(), 1)
    return float(probability[order][np.abs(1 - missed - cleared).argmin()])


def lows_text(count: int, settings: Mapping[str, Any], when: str) -> str:
    return f"{count or 'No'} low{'s' * (count != 1)} under {settings['low_mg_dl']:g} mg/dL {when}"


class RiskModel(Model):
    kind = "hypo_risk"
    choices = {"min_wear": (0.3, 1.0), "low_mg_dl": (45.0, 80.0), "event_min": (5.0, 120.0)}

    @classmethod
    def learns_from(cls, history: History) -> bool:
        return history.condition == "type1"

    def outcome_settings(self) -> dict[str, Any]:
        return {name: self.weights.settings[name] for name in OUTCOME}

    @abstractmethod
    def _assess(self, history: History, at_s: float) -> tuple[float, list[Factor]]:
        """The probability and its factors, from a record that ends at the moment."""

    def assess(self, history: History, at_s: float) -> Risk:
        history, needed = history.between(at_s - CONTEXT_S, at_s), self.weights.settings["min_wear"]
        worn = wear(history.time_s, at_s - WEEK_S, at_s)
        if worn < needed:
            detail = f"Readings cover {worn:.1%} of the last seven days, and {needed:.0%} is needed."
            raise Refusal("insufficient_data", detail, wear=round(worn, 4))
        probability, factors = self._assess(history, at_s)
        threshold = float(self.weights.arrays["threshold"][0])
        week = history.between(at_s - WEEK_S, at_s)
        stuck = faults.stuck_share(week.time_s, week.glucose_mg_dl) >= 0.1
        notices = [_STUCK] * stuck + [_NOT_TYPE_1] * (history.condition != "type1")
        return Risk(probability, threshold, worn, factors, notices)
