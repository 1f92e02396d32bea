"""Score the week-ahead risk on each pair of well-worn weeks of a type 1 record. Weeks are pooled."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from app.evaluation.folds import with_interval
from app.evaluation.people import Person
from app.evaluation.tables import Table, add_reliability, mean
from app.glucose.history import Array
from app.glucose.sampling import durations_s
from app.glucose.units import LOW_MG_DL, WEEK_S
from app.models.hypo_risk import base
from app.models.hypo_risk.base import RiskModel

# A trial has a row for each week, with these columns.
_HAPPENED, _PROBABILITY, _FLAGGED, _TIME_BELOW, _HAD_EVENT = range(5)


def trial(model: RiskModel, person: Person) -> Array | None:
    if not model.learns_from(person.history):
        return None
    history, moments_s, counts = base.weeks(person.history, model.weights.settings)
    rows = []
    for at_s, count in zip(moments_s, counts, strict=True):
        risk, week = model.assess(history, at_s), history.between(at_s - WEEK_S, at_s)
        below = np.average(week.glucose_mg_dl.round() < LOW_MG_DL, weights=durations_s(week.time_s))
        had_event = len(base.events(week, model.weights.settings)) > 0
        rows.append([count > 0, risk.probability, risk.probability >= risk.threshold, below, had_event])
    return np.array(rows, float) if rows else None


def _auc(trials: Sequence[Array], column: int = _PROBABILITY) -> float:
    weeks = np.concatenate(trials)
    came, clear = (weeks[weeks[:, _HAPPENED] == happened, column] for happened in (1, 0))
    clear.sort()
    return (
        mean((clear.searchsorted(came) + clear.searchsorted(came, "right")) / (2 * len(clear)))
        if len(clear)
        else np.nan
    )


def _brier(trials: Sequence[Array]) -> float:
    weeks = np.concatenate(trials)
    return mean((weeks[:, _PROBABILITY] - weeks[:, _HAPPENED]) ** 2)


def _right(trials: Sequence[Array], happened: int) -> float:
    weeks = np.concatenate(trials)
    return mean(weeks[weeks[:, _HAPPENED] == happened, _FLAGGED] == happened)


def scores(trials: Sequence[Array]) -> dict[str, float]:
    figures = {"brier": _brier(trials), "auc": _auc(trials), "weeks": sum(map(len, trials))}
    return {name: round(value, 4) for name, value in figures.items() if np.isfinite(value)}


def tables(trials: dict[str, list[Array]]) -> list[Table]:
    first = next(iter(trials.values()))
    weeks = np.concatenate(first)
    main = Table(
        f"{len(weeks)} weeks of {len(first)} people, {weeks[:, _HAPPENED].mean():.0%} followed by a low",
        ("Model", "AUC (95% interval)", "Over time below 70", "Brier", "Sensitivity", "Specificity"),
    )
    reliability = Table("Reliability", ("Method", "Stated", "Weeks", "Mean stated", "Happened"))
    for method, every in trials.items():
        main.add(
            method,
            with_interval(every, _auc),
            with_interval(every, lambda some: _auc(some) - _auc(some, _TIME_BELOW), "+.3f"),
            with_interval(every, _brier),
            *(with_interval(every, partial(_right, happened=happened), ".0%") for happened in (1, 0)),
        )
        own = np.concatenate(every)
        add_reliability(reliability, own[:, _PROBABILITY], own[:, _HAPPENED], np.linspace(0, 1, 6).tolist(), method)
    for name, column in (("Time below 70", _TIME_BELOW), ("Had an event this week", _HAD_EVENT)):
        main.add(name, with_interval(first, partial(_auc, column=column)), "", "", "", "")
    return [main, reliability]
