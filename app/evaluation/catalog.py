"""One way to score every kind: try a model on each held-out person, then sum the trials up."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

from app.errors import Refusal
from app.evaluation import forecast, hypo_risk, meal_detection, meal_response
from app.evaluation.folds import FOLDS, folds
from app.evaluation.people import Person
from app.evaluation.tables import Table
from app.models.base import Model, Training


class Scoring(Protocol):
    """What each kind's module provides."""

    def trial(self, model: Any, person: Person) -> Any:
        """The model's answers for one person beside what happened; None if there is nothing to score."""

    def scores(self, trials: Sequence[Any]) -> dict[str, float]:
        """A few figures. The first is a loss, and decides between two versions."""

    def tables(self, trials: dict[str, list[Any]]) -> list[Table]:
        """The full report, from each method's trials."""


_SCORING: dict[str, Scoring] = {
    "forecast": forecast,
    "meal_detection": meal_detection,
    "hypo_risk": hypo_risk,
    "meal_response": meal_response,
}


def _trials(model: Model, people: Sequence[Person]) -> list[Any]:
    return [trial for person in people if (trial := _SCORING[model.kind].trial(model, person)) is not None]


def _some(trials: list[Any]) -> list[Any]:
    if not trials:
        raise Refusal("insufficient_data", "None of the people kept apart for scoring has records that can be scored.")
    return trials


def _fold_trials(method: type[Model], people: Sequence[Person], training: Training) -> list[Any]:
    trials = []
    for index, (histories, held_out) in enumerate(
        folds([p for p in people if method.learns_from(p.history)], training.seed)
    ):
        trials += _trials(method.train(histories, training.part(index, FOLDS)), held_out)
    return _some(trials)


def cross_validate(methods: Sequence[type[Model]], people: Sequence[Person], training: Training) -> list[Table]:
    trials = {each.method: _fold_trials(each, people, training.part(i, len(methods))) for i, each in enumerate(methods)}
    return _SCORING[methods[0].kind].tables(trials)


def report_on(models: Sequence[Model], people: Sequence[Person], progress: Callable[[float], None]) -> list[Table]:
    trials = {}
    for index, model in enumerate(models):
        trials[model.method] = _some(_trials(model, people))
        progress((index + 1) / len(models))
    return _SCORING[models[0].kind].tables(trials)


def compare(candidate: Model, active: Model, people: Sequence[Person]) -> tuple[dict[str, float], dict[str, float]]:
    """Both are judged by the candidate's settings, which may define the outcome."""
    rival = type(active)(replace(active.weights, settings=active.weights.settings | candidate.outcome_settings()))
    scoring = _SCORING[candidate.kind]
    return scoring.scores(_some(_trials(candidate, people))), scoring.scores(_some(_trials(rival, people)))


def manifest_scores(model: Model, people: Sequence[Person], training: Training) -> dict[str, Any]:
    """On the people whose licence kept them out of training, or over five folds if they give nothing to score."""
    outside = [person for person in people if not person.trainable]
    trials, scored_on = _trials(model, outside), ", ".join(sorted({person.cohort for person in outside}))
    try:
        if not trials:
            trials, scored_on = _fold_trials(type(model), people, training), "five folds by person"
    except Refusal as refusal:
        return {"scored_on": f"no one: {refusal.detail}"}
    training.progress(1.0)
    return _SCORING[model.kind].scores(trials) | {"scored_on": scored_on}
