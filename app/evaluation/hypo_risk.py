"""Score the week-ahead risk on each pair of well-worn weeks of a type 1 history. Weeks are pooled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.evaluation.folds import with_interval
from app.evaluation.people import Person
from app.evaluation.tables import Table, add_reliability, mean
from app.glucose.history import Array, History
from app.glucose.sampling import durations_s
from app.glucose.units import LOW_MG_DL
from app.models.hypo_risk.base import RiskModel
from app.models.hypo_risk.outcome import count_lows, week_before, weeks

_RELIABILITY_EDGES = np.linspace(0, 1, 6).tolist()


class Trial(NamedTuple):
    """A model's answers beside what happened. Each field has an entry for each moment between two weeks."""

    happened: Array  # whether a serious low came in the week after
    probability: Array
    at_risk: Array  # whether the probability reached the model's threshold
    # The two baselines, from the week before.
    time_below_70: Array
    had_low: Array


def trial(model: RiskModel, person: Person) -> Trial | None:
    history = person.history
    if not model.learns_from(history):
        return None
    scored = weeks(history, model.outcome)
    if not len(scored.at_s):
        return None
    risks = [model.assess(history, at_s) for at_s in scored.at_s]
    weeks_before = [week_before(history, at_s) for at_s in scored.at_s]
    return Trial(
        happened=scored.lows_after > 0,
        probability=np.array([risk.probability for risk in risks]),
        at_risk=np.array([risk.probability >= risk.threshold for risk in risks]),
        time_below_70=np.array([_time_below_70(week) for week in weeks_before]),
        had_low=np.array([count_lows(week, model.outcome) > 0 for week in weeks_before]),
    )


def scores(trials: Sequence[Trial]) -> dict[str, float]:
    figures = {"brier": _brier(trials), "auc": _model_auc(trials), "weeks": len(_pooled(trials).happened)}
    return {name: round(value, 4) for name, value in figures.items() if np.isfinite(value)}


def tables(trials: dict[str, list[Trial]]) -> list[Table]:
    return [_main_table(trials), _reliability_table(trials)]


def _main_table(trials: dict[str, list[Trial]]) -> Table:
    # The weeks and the baselines do not depend on the method, so the first method's trials serve for them.
    common = next(iter(trials.values()))
    happened = _pooled(common).happened
    table = Table(
        f"{len(happened)} weeks of {len(common)} people, {happened.mean():.0%} followed by a low",
        ("Model", "AUC (95% interval)", "Over time below 70", "Brier", "Sensitivity", "Specificity"),
    )
    for method, own in trials.items():
        table.add(
            method,
            with_interval(own, _model_auc),
            with_interval(own, _auc_over_time_below_70, "+.3f"),
            with_interval(own, _brier),
            with_interval(own, _sensitivity, ".0%"),
            with_interval(own, _specificity, ".0%"),
        )
    table.add("Time below 70", with_interval(common, _time_below_70_auc), "", "", "", "")
    table.add("Had an event this week", with_interval(common, _had_low_auc), "", "", "", "")
    return table


def _reliability_table(trials: dict[str, list[Trial]]) -> Table:
    table = Table("Reliability", ("Method", "Stated", "Weeks", "Mean stated", "Happened"))
    for method, own in trials.items():
        pooled = _pooled(own)
        add_reliability(table, pooled.probability, pooled.happened, _RELIABILITY_EDGES, method)
    return table


def _time_below_70(week: History) -> float:
    is_below = week.glucose_mg_dl.round() < LOW_MG_DL
    return float(np.average(is_below, weights=durations_s(week.time_s)))


def _pooled(trials: Sequence[Trial]) -> Trial:
    """The weeks of several people as one trial."""
    return Trial(*(np.concatenate(field) for field in zip(*trials, strict=True)))


def _auc(predictor: Array, happened: Array) -> float:
    """The chance that a week followed by a low ranks above one that is not, where a tie counts half."""
    with_low = predictor[happened]
    without_low = np.sort(predictor[~happened])
    if not len(without_low):
        return np.nan
    below = without_low.searchsorted(with_low, "left")
    below_or_tied = without_low.searchsorted(with_low, "right")
    return mean((below + below_or_tied) / (2 * len(without_low)))


def _model_auc(trials: Sequence[Trial]) -> float:
    pooled = _pooled(trials)
    return _auc(pooled.probability, pooled.happened)


def _time_below_70_auc(trials: Sequence[Trial]) -> float:
    pooled = _pooled(trials)
    return _auc(pooled.time_below_70, pooled.happened)


def _had_low_auc(trials: Sequence[Trial]) -> float:
    pooled = _pooled(trials)
    return _auc(pooled.had_low, pooled.happened)


def _auc_over_time_below_70(trials: Sequence[Trial]) -> float:
    return _model_auc(trials) - _time_below_70_auc(trials)


def _brier(trials: Sequence[Trial]) -> float:
    pooled = _pooled(trials)
    return mean((pooled.probability - pooled.happened) ** 2)


def _sensitivity(trials: Sequence[Trial]) -> float:
    pooled = _pooled(trials)
    return mean(pooled.at_risk[pooled.happened])


def _specificity(trials: Sequence[Trial]) -> float:
    pooled = _pooled(trials)
    return mean(~pooled.at_risk[~pooled.happened])
