"""Score flags as events, on days with two logged meals or more and 70% wear. Meals and days are pooled."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from time import process_time

import numpy as np

from app.errors import Refusal
from app.evaluation.folds import with_interval
from app.evaluation.people import GROUPS, Person
from app.evaluation.replay import calibration_times
from app.evaluation.tables import Table, add_reliability, mean
from app.glucose.history import Array
from app.glucose.units import DAY_S, MINUTE_S
from app.models.meal_detection import labels
from app.models.meal_detection.base import SENSITIVITIES, Detector

_FOUND_FROM_S, _FOUND_UNTIL_S = -15 * MINUTE_S, 90 * MINUTE_S
_MONTH_OF_READINGS = 30 * 288


@dataclass(frozen=True, slots=True)
class Outcome:
    delays_min: Array  # for each meal; NaN if it was missed
    logged: Array  # for each flag
    probability: Array


@dataclass(frozen=True, slots=True)
class Trial:
    person: Person
    days: int
    outcomes: dict[str, Outcome]
    seconds_a_reading: float


def trial(model: Detector, person: Person) -> Trial | None:
    history, log = person.history, labels.labels_of(person.history)
    if not len(log.days):
        return None
    calibrations, times_s = [], calibration_times(history) if model.calibration_span_s else ()
    for until_s in (history.time_s[0] + np.array([3, 10, 30]) * DAY_S) if model.calibrates_weekly else times_s:
        with suppress(Refusal):
            calibrations.append(
                (until_s, model.calibrate(history.between(until_s - model.calibration_span_s, until_s)))
            )
    meals_s, outcomes = log.meals_s[np.isin(labels.day_of(history, log.meals_s), log.days)], {}
    for sensitivity in SENSITIVITIES:
        flags = model.flags(history, sensitivity, calibrations)
        delays_s = np.append(flags.detected_s, np.inf)[flags.detected_s.searchsorted(meals_s + _FOUND_FROM_S)] - meals_s
        counted = np.isin(labels.day_of(history, flags.detected_s), log.days)
        delays_min = np.where(delays_s <= _FOUND_UNTIL_S, delays_s / MINUTE_S, np.nan)
        outcomes[sensitivity] = Outcome(
            delays_min, labels.is_logged(log.entries_s, flags.detected_s[counted]), flags.probability[counted]
        )
    started = process_time()
    model.flags(history)
    return Trial(person, len(log.days), outcomes, (process_time() - started) / len(history))


def _found(trials: Sequence[Trial], sensitivity: str = "normal") -> float:
    return mean(np.isfinite(np.concatenate([each.outcomes[sensitivity].delays_min for each in trials])))


def _false_a_day(trials: Sequence[Trial], sensitivity: str = "normal") -> float:
    return sum(int((~each.outcomes[sensitivity].logged).sum()) for each in trials) / sum(each.days for each in trials)


def _delay_min(trials: Sequence[Trial], sensitivity: str = "normal") -> float:
    delays = np.concatenate([each.outcomes[sensitivity].delays_min for each in trials])
    return float(np.nanmedian(delays)) if np.isfinite(delays).any() else np.nan


def scores(trials: Sequence[Trial]) -> dict[str, float]:
    """Along one detector's own thresholds, a false flag a day buys about a fifth of the meals."""
    found, false = np.nan_to_num(_found(trials)), _false_a_day(trials)
    figures = {
        "loss": 1 - found + false / 5,
        "found": found,
        "false_a_day": false,
        "median_delay_min": _delay_min(trials),
    }
    return {name: round(float(value), 4) for name, value in figures.items() if np.isfinite(value)}


def tables(trials: dict[str, list[Trial]]) -> list[Table]:
    def figures(some: Sequence[Trial], sensitivity: str = "normal") -> tuple[str, ...]:
        found = with_interval(some, lambda drawn: _found(drawn, sensitivity), ".0%")
        return found, f"{_false_a_day(some, sensitivity):.2f}", f"{_delay_min(some, sensitivity):.0f}"

    scored = ("Found (95% interval)", "False a day", "Median delay, min")
    methods = Table(
        "Meals of 30 g or more, at normal sensitivity", ("Group", "Method", *scored, "ms for 8,640 readings")
    )
    default, people = next(iter(trials.items()))
    detail = Table(f"{default} by sensitivity and cohort", ("People", "Sensitivity", *scored))
    for group in GROUPS:
        for method, every in trials.items():
            if some := [each for each in every if each.person.group == group]:
                month_ms = np.median([each.seconds_a_reading for each in some]) * _MONTH_OF_READINGS * 1000
                methods.add(group, method, *figures(some), f"{month_ms:.0f}")
        if some := [each for each in people if each.person.group == group]:
            for sensitivity in ("low", "high"):
                detail.add(group, sensitivity, *figures(some, sensitivity))
    for cohort in sorted({each.person.cohort for each in people}):
        if some := [each for each in people if each.person.cohort == cohort and each.person.group != GROUPS[-1]]:
            detail.add(f"{cohort}, 5-minute", "normal", *figures(some))
    reliability = Table(
        f"Reliability of {default}'s probability", ("Stated", "Flags", "Mean stated", "Matched a logged meal")
    )
    flags = [
        np.concatenate([getattr(each.outcomes["normal"], name) for each in people])
        for name in ("probability", "logged")
    ]
    add_reliability(reliability, flags[0], flags[1], (0, 0.5, 0.6, 0.7, 0.8, 1))
    return [methods, detail, reliability]
