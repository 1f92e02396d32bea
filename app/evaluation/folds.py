"""Folds by person, and intervals over people."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from app.evaluation.people import Person
from app.glucose.history import Array, History

FOLDS = 5
_BOOTSTRAP_DRAWS = 500
Item = TypeVar("Item")


class Fold(NamedTuple):
    training: list[History]
    held_out: list[Person]


def folds(people: Sequence[Person], seed: int) -> Iterator[Fold]:
    """People are shuffled and then dealt out by group and cohort, so that each fold has its share of each."""
    shuffled = [people[index] for index in np.random.default_rng(seed).permutation(len(people))]
    dealt = sorted(shuffled, key=lambda person: (person.group, person.cohort))
    for fold in range(min(FOLDS, len(dealt))):
        others = [person for index, person in enumerate(dealt) if index % FOLDS != fold]
        yield Fold([person.history for person in others if person.trainable], dealt[fold::FOLDS])


def with_interval(items: Sequence[Item], score: Callable[[Sequence[Item]], float], form: str = ".3f") -> str:
    """A score over people's results, with its 95% bootstrap interval."""
    draws = np.random.default_rng(0).integers(len(items), size=(_BOOTSTRAP_DRAWS, len(items)))
    drawn_scores = [score([items[index] for index in draw]) for draw in draws]
    lower, upper = np.nanpercentile(drawn_scores, [2.5, 97.5])
    return f"{score(items):{form}} ({lower:{form}} to {upper:{form}})"


def ratio_to_baseline(errors: Array) -> str:
    """The mean of the first column over that of the second, from a row for each person, with its interval."""

    def ratio(rows: Sequence[Array]) -> float:
        own, baseline, *_ = np.mean(rows, axis=0)
        return float(own / baseline)

    return with_interval(list(errors), ratio)
