"""How loose thresholds may be before they pass each sensitivity's limit on false flags, and what they then find."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.glucose.history import Array
from app.models.meal_detection import labels
from app.models.meal_detection.flagging import flagged_rows
from app.models.meal_detection.thresholds import (
    NORMAL,
    ScoredRises,
    ladder_of,
    members_by_group,
    where_rate_reaches,
)

_MAX_FALSE_FLAGS_A_DAY = np.array([0.5, 1.0, 2.0])  # for low, normal and high
# Other people will have other rates, so it is the one-sided 95% bound of a group's rate that has to keep the limit.
_STANDARD_ERRORS_OF_ROOM = 1.645
# So few people are likely to come from one study or clinic, and agree more with one another than with strangers.
# Their own spread says little of other studies, whose rates have been up to so many times as high.
_FEW_PEOPLE = 12
_TIMES_THEIR_RATE_IF_FEW = 2.1


class DetectionCounts(NamedTuple):
    """What one person's flags came to on their logged days, at each of some steps from strict to loose."""

    found: Array
    false: Array
    days: int


class Allowed(NamedTuple):
    steps: Array  # (Group, sensitivities): the loosest that keeps the limit, which may lie between two
    found: Array  # (Group,): the meals found there at normal sensitivity


def tally(person: ScoredRises, thresholds: Array) -> DetectionCounts:
    """`thresholds` is (steps,), or (steps, rises) where they change over time."""
    history, rises, scores = person
    log = labels.labels_of(history)
    meals_s = np.concatenate([log.meals_s, log.unmeasured_s])
    meals_s = meals_s[labels.is_on(log.logged_days, history, meals_s)]
    is_false = labels.is_false(log, history, rises.time_s)
    rows_by_step = [flagged_rows(rises, scores >= of_step) for of_step in thresholds]
    return DetectionCounts(
        found=np.array([np.isfinite(labels.delays_s(meals_s, rises.time_s[rows])).sum() for rows in rows_by_step]),
        false=np.array([np.count_nonzero(is_false[rows]) for rows in rows_by_step]),
        days=len(log.logged_days),
    )


def allowed(people: Sequence[ScoredRises], thresholds: Sequence[Array]) -> Allowed:
    """From each person's thresholds at each step, as `tally` takes them."""
    tallies = [tally(person, own) for person, own in zip(people, thresholds, strict=True)]
    every_step = np.arange(len(thresholds[0]))
    steps = []
    found = []
    for positions in members_by_group([person.rises for person in people]):
        members = [tallies[position] for position in positions]
        loosest = where_rate_reaches(_MAX_FALSE_FLAGS_A_DAY, every_step[::-1], false_rate_bound(members)[::-1])
        steps.append(loosest)
        found.append(np.interp(loosest[NORMAL], every_step, np.sum([each.found for each in members], axis=0)))
    return Allowed(np.array(steps), np.array(found))


def found_without_calibration(people: Sequence[ScoredRises]) -> Array:
    """(Group,): the meals found at normal sensitivity, with one threshold for all in a group."""
    return allowed(people, [ladder_of(people)[::-1]] * len(people)).found


def false_rate_bound(tallies: Sequence[DetectionCounts]) -> Array:
    """(steps,): the false flags a day of some people, with room for how much they differ from one another."""
    false = np.array([each.false for each in tallies])
    days = np.array([each.days for each in tallies])
    rate = false.sum(axis=0) / days.sum()
    excess = false - days[:, None] * rate
    variance = (excess**2).sum(axis=0) * len(days) / max(len(days) - 1, 1)
    # A few people may agree by chance, and a count varies at least as a Poisson one does.
    standard_error = np.sqrt(np.maximum(variance, false.sum(axis=0))) / days.sum()
    bound: Array = rate + _STANDARD_ERRORS_OF_ROOM * standard_error
    return np.maximum(bound, _TIMES_THEIR_RATE_IF_FEW * rate) if len(tallies) <= _FEW_PEOPLE else bound
