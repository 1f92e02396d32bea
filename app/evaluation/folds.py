"""Folds by person, and intervals over people."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from app.evaluation.people import Person
from app.glucose.history import Array, History

FOLDS = 5
Item = TypeVar("Item")


def folds(people: Sequence[Person], seed: int) -> Iterator[tuple[list[History], list[Person]]]:
    """Each fold's training records and held-out people. People are dealt out by group and cohort."""
    shuffled = [people[index] for index in np.random.default_rng(seed).permutation(len(people))]
    dealt = sorted(shuffled, key=lambda person: (person.group, person.cohort))
    for fold in range(min(FOLDS, len(dealt))):
        rest = [person for index, person in enumerate(dealt) if index % FOLDS != fold]
        yield [person.history for person in rest if person.trainable], dealt[fold::FOLDS]


def with_interval(items: Sequence[Item], score: Callable[[Sequence[Item]], float], form: str = ".3f") -> str:
    """A score over people's results, with its 95% bootstrap interval."""
    draws = np.random.default_rng(0).integers(len(items), size=(500, len(items)))
    low, high = np.nanpercentile([score([items[index] for index in draw]) for draw in draws], [2.5, 97.5])
    return f"{score(items):{form}} ({low:{form}} to {high:{form}})"


def ratio_to_baseline(errors: Array) -> str:
    """The mean of the first column over that of the second, from a row for each person, with its interval."""
    return with_interval(list(errors), lambda rows: float(np.divide(*np.mean(rows, axis=0)[:2])))
