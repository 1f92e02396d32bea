"""Score flags as events, on days with two logged meals or more and 70% wear. Meals and days are pooled."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from time import process_time

import numpy as np

from app.errors import Refusal
from app.evaluation.folds import with_interval
from app.evaluation.people import SLOW, Person, groups_of
from app.evaluation.replay import calibration_times
from app.evaluation.tables import Table, add_reliability, mean
from app.glucose.history import Array, History
from app.glucose.units import DAY_S, MINUTE_S
from app.models.meal_detection import labels
from app.models.meal_detection.base import SENSITIVITIES, Calibrations, Detector, Flags, Sensitivity

# A meal is found if a flag comes between these delays after it.
_MIN_DELAY_S = -15 * MINUTE_S
_MAX_DELAY_S = 90 * MINUTE_S
_COSTLY_CALIBRATION_DAYS = np.array([3, 10, 30])  # less often than the service does, to save time
# Along one detector's own thresholds, a false flag a day buys about a fifth of the meals.
_FALSE_A_DAY_FOR_ALL_MEALS = 5

_MONTH_OF_READINGS = 30 * 288
_PROBABILITY_EDGES = (0, 0.5, 0.6, 0.7, 0.8, 1)
_SCORE_HEADER = ("Found (95% interval)", "False a day", "Median delay, min")


@dataclass(frozen=True, slots=True)
class Outcome:
    """What the flags of one sensitivity came to, on a person's logged days."""

    delays_min: Array  # for each meal; NaN if it was missed
    is_logged: Array  # for each flag
    probability: Array  # for each flag


@dataclass(frozen=True, slots=True)
class Trial:
    person: Person
    days: int
    outcomes: dict[Sensitivity, Outcome]
    seconds_a_reading: float


def trial(model: Detector, person: Person) -> Trial | None:
    history = person.history
    log = labels.labels_of(history)
    if not len(log.logged_days):
        return None
    calibrations = _calibrations(model, history)
    outcomes = {
        sensitivity: _outcome(model.flags(history, sensitivity, calibrations), history, log)
        for sensitivity in SENSITIVITIES
    }
    started_s = process_time()
    model.flags(history)
    seconds_a_reading = (process_time() - started_s) / len(history)
    return Trial(person, len(log.logged_days), outcomes, seconds_a_reading)


def _calibrations(model: Detector, history: History) -> Calibrations:
    """Those that the patient would have been given as time went on."""
    if not model.calibration_span_s:
        return []
    if model.calibrates_weekly:
        times_s = history.time_s[0] + _COSTLY_CALIBRATION_DAYS * DAY_S
    else:
        times_s = calibration_times(history)
    calibrations = []
    for until_s in times_s:
        past = history.between(until_s - model.calibration_span_s, until_s)
        with suppress(Refusal):
            calibrations.append((until_s, model.calibrate(past)))
    return calibrations


def _outcome(flags: Flags, history: History, log: labels.Labels) -> Outcome:
    meals_s = log.meals_s[labels.is_on(log.logged_days, history, log.meals_s)]
    flags_then_never_s = np.append(flags.detected_s, np.inf)
    first_flags = flags.detected_s.searchsorted(meals_s + _MIN_DELAY_S)
    delays_s = flags_then_never_s[first_flags] - meals_s
    is_counted = labels.is_on(log.logged_days, history, flags.detected_s)
    return Outcome(
        delays_min=np.where(delays_s <= _MAX_DELAY_S, delays_s / MINUTE_S, np.nan),
        is_logged=labels.is_logged(log.entries_s, flags.detected_s[is_counted]),
        probability=flags.probability[is_counted],
    )


def _delays_min(trials: Sequence[Trial], sensitivity: Sensitivity) -> Array:
    return np.concatenate([each.outcomes[sensitivity].delays_min for each in trials])


def _found_share(trials: Sequence[Trial], sensitivity: Sensitivity) -> float:
    return mean(np.isfinite(_delays_min(trials, sensitivity)))


def _false_a_day(trials: Sequence[Trial], sensitivity: Sensitivity) -> float:
    false_flags = sum(int((~each.outcomes[sensitivity].is_logged).sum()) for each in trials)
    return false_flags / sum(each.days for each in trials)


def _median_delay_min(trials: Sequence[Trial], sensitivity: Sensitivity) -> float:
    delays_min = _delays_min(trials, sensitivity)
    return float(np.nanmedian(delays_min)) if np.isfinite(delays_min).any() else np.nan


def scores(trials: Sequence[Trial]) -> dict[str, float]:
    """The loss is the share of meals missed, plus what the false flags are worth in meals."""
    found = np.nan_to_num(_found_share(trials, "normal"))
    false_a_day = _false_a_day(trials, "normal")
    figures = {
        "loss": 1 - found + false_a_day / _FALSE_A_DAY_FOR_ALL_MEALS,
        "found": found,
        "false_a_day": false_a_day,
        "median_delay_min": _median_delay_min(trials, "normal"),
    }
    return {name: round(float(value), 4) for name, value in figures.items() if np.isfinite(value)}


def tables(trials: dict[str, list[Trial]]) -> list[Table]:
    """From each method's trials. The first method is also shown in detail."""
    first_method = next(iter(trials))
    return [
        _methods_table(trials),
        _detail_table(first_method, trials[first_method]),
        _reliability_table(first_method, trials[first_method]),
    ]


def _score_cells(trials: Sequence[Trial], sensitivity: Sensitivity) -> tuple[str, ...]:
    """The cells under _SCORE_HEADER."""
    return (
        with_interval(trials, lambda drawn: _found_share(drawn, sensitivity), ".0%"),
        f"{_false_a_day(trials, sensitivity):.2f}",
        f"{_median_delay_min(trials, sensitivity):.0f}",
    )


def _methods_table(trials: dict[str, list[Trial]]) -> Table:
    table = Table(
        "Meals of 30 g or more, at normal sensitivity",
        ("Group", "Method", *_SCORE_HEADER, f"ms for {_MONTH_OF_READINGS:,} readings"),
    )
    for group in groups_of([each.person for each in next(iter(trials.values()))]):
        for method, method_trials in trials.items():
            chosen = [each for each in method_trials if each.person.group == group]
            if chosen:
                month_ms = np.median([each.seconds_a_reading for each in chosen]) * _MONTH_OF_READINGS * 1000
                table.add(group, method, *_score_cells(chosen, "normal"), f"{month_ms:.0f}")
    return table


def _detail_table(method: str, trials: Sequence[Trial]) -> Table:
    table = Table(f"{method} by sensitivity and cohort", ("People", "Sensitivity", *_SCORE_HEADER))
    for group in groups_of([each.person for each in trials]):
        chosen = [each for each in trials if each.person.group == group]
        if chosen:
            table.add(group, "low", *_score_cells(chosen, "low"))
            table.add(group, "high", *_score_cells(chosen, "high"))
    for cohort in sorted({each.person.cohort for each in trials}):
        chosen = [each for each in trials if each.person.cohort == cohort and each.person.group != SLOW]
        if chosen:
            table.add(f"{cohort}, 5-minute", "normal", *_score_cells(chosen, "normal"))
    return table


def _reliability_table(method: str, trials: Sequence[Trial]) -> Table:
    table = Table(f"Reliability of {method}'s probability", ("Stated", "Flags", "Mean stated", "Matched a logged meal"))
    stated = np.concatenate([each.outcomes["normal"].probability for each in trials])
    matched = np.concatenate([each.outcomes["normal"].is_logged for each in trials])
    add_reliability(table, stated, matched, _PROBABILITY_EDGES)
    return table
