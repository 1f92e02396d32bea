"""The score that a rise needs for a flag, for each group of people and for one patient.

Flags are counted at each rung of a ladder of rising scores, and a threshold is read off where the rate of flags is
the one aimed at. A set of thresholds has one for each sensitivity.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from app.glucose.history import Array, History
from app.models.meal_detection import labels
from app.models.meal_detection.flagging import flagged_rows
from app.models.meal_detection.rises import Rises

NORMAL = 1  # its position in a set of thresholds, which is in the order of `base.SENSITIVITIES`
_FALSE_FLAGS_A_DAY = np.array([0.35, 0.73, 1.8])  # what low, normal and high aim at; tuned

_TYPE_1_SD_MG_DL = 33  # where the condition is not given, a day that swings more than this counts as type 1's

# The ladder runs from the score that the first share of rises exceeds to the one that the second does.
_LOWEST_RUNG_SHARE = 0.9
_HIGHEST_RUNG_SHARE = 0.002
_RUNGS = 48
_TIE_BREAK = 1e-6  # flags a day over the whole ladder, so that the rates rise strictly and can be inverted

_PRIOR_DAYS = 5.0  # the weight of a group's rates against a patient's own days
_MIN_LOGGED_SHARE = 0.25  # of worn days, for a patient to count as one who logs meals


class Group(IntEnum):
    """People without diabetes rise far less, so each group has its own thresholds until a patient has theirs.

    The values are rows of stored arrays.
    """

    TYPE_1 = 0
    OTHERS = 1
    SLOW = 2  # anyone on a 15-minute sensor


class ScoredRises(NamedTuple):
    """One person's rises, with a method's score of each."""

    history: History
    rises: Rises
    scores: Array


class FlagRates(NamedTuple):
    """Flags a day at each rung of the ladder. They are stored as one (2, rungs) array."""

    false: Array  # on logged days, with no entry near
    total: Array  # on worn days


class GroupThresholds(NamedTuple):
    """What training finds. The names of the fields are those of the stored arrays."""

    ladder: Array  # (rungs,)
    rates: Array  # (Group, 2, rungs): the FlagRates of each
    thresholds: Array  # (Group, sensitivities)


class PatientThresholds(NamedTuple):
    thresholds: Array  # (sensitivities,)
    group: Group
    set_by: str  # for people to read
    days: int  # how many they rest on


class _FlagCounts(NamedTuple):
    """One person's flags at each rung of the ladder, and the days on which they were counted."""

    false: Array
    logged_days: int
    total: Array
    worn_days: int


def groups_of(history: History, rises: Rises) -> Array:
    """The Group of each rise."""
    if history.condition is None:
        is_like_type_1 = rises.day_sd_mg_dl > _TYPE_1_SD_MG_DL
    else:
        is_like_type_1 = np.full(len(rises.time_s), history.condition == "type1")
    by_condition = np.where(is_like_type_1, Group.TYPE_1, Group.OTHERS)
    return np.where(rises.slow, Group.SLOW, by_condition)


def fit_groups(people: Sequence[ScoredRises]) -> GroupThresholds:
    """A person counts in the group of most of their rises. A group with no one in it takes everyone's rates."""
    shares_above = np.geomspace(_LOWEST_RUNG_SHARE, _HIGHEST_RUNG_SHARE, _RUNGS)
    ladder = np.unique(np.quantile(np.concatenate([person.scores for person in people]), 1 - shares_above))
    counts = [_count_flags(person, ladder) for person in people]
    main_groups = [np.bincount(groups_of(person.history, person.rises)).argmax() for person in people]
    rates = []
    for group in Group:
        members = [each for each, main_group in zip(counts, main_groups, strict=True) if main_group == group]
        rates.append(_pooled_rates(members or counts))
    thresholds = [_where_rate_reaches(_FALSE_FLAGS_A_DAY, ladder, each.false) for each in rates]
    return GroupThresholds(ladder, np.array(rates), np.array(thresholds))


def fit_patient(patient: ScoredRises, shared: GroupThresholds) -> PatientThresholds:
    """By the patient's false flags where they log meals, and else by how many flags they get in all."""
    group = Group(groups_of(patient.history, patient.rises)[-1])
    usual = FlagRates(*shared.rates[group])
    counts = _count_flags(patient, shared.ladder)

    logs_meals = counts.logged_days >= max(1, _MIN_LOGGED_SHARE * counts.worn_days)
    if logs_meals:
        false_rates = _rates_with_prior(counts.false, counts.logged_days, usual.false)
        thresholds = _where_rate_reaches(_FALSE_FLAGS_A_DAY, shared.ladder, false_rates)
        return PatientThresholds(thresholds, group, "false flags on logged days", counts.logged_days)

    total_rates = _rates_with_prior(counts.total, counts.worn_days, usual.total)
    usual_flags_a_day = np.interp(shared.thresholds[group], shared.ladder, usual.total)
    for_usual_flags = _where_rate_reaches(usual_flags_a_day, shared.ladder, total_rates)
    # Halfway only, since a person may well eat more or less often than others.
    thresholds = (shared.thresholds[group] + for_usual_flags) / 2
    return PatientThresholds(thresholds, group, "flags a day", counts.worn_days)


def _count_flags(person: ScoredRises, ladder: Array) -> _FlagCounts:
    history, rises, scores = person
    log = labels.labels_of(history)
    worn_days = labels.worn_days(history)
    is_false = labels.is_on(log.logged_days, history, rises.time_s) & ~labels.is_logged(log.entries_s, rises.time_s)
    is_on_worn_day = labels.is_on(worn_days, history, rises.time_s)
    rows_by_rung = [flagged_rows(rises, scores >= rung) for rung in ladder]
    return _FlagCounts(
        false=np.array([is_false[rows].sum() for rows in rows_by_rung]),
        logged_days=len(log.logged_days),
        total=np.array([is_on_worn_day[rows].sum() for rows in rows_by_rung]),
        worn_days=len(worn_days),
    )


def _pooled_rates(counts: Sequence[_FlagCounts]) -> FlagRates:
    return FlagRates(
        false=np.sum([each.false for each in counts], axis=0) / sum(each.logged_days for each in counts),
        total=np.sum([each.total for each in counts], axis=0) / sum(each.worn_days for each in counts),
    )


def _rates_with_prior(counts: Array, days: int, usual_rates: Array) -> Array:
    rates: Array = (counts + _PRIOR_DAYS * usual_rates) / (days + _PRIOR_DAYS)
    return rates


def _where_rate_reaches(wanted_rates: Array, ladder: Array, rates: Array) -> Array:
    """Coming down the ladder, the score at which the rate of flags first reaches each wanted one."""
    rising_rates = np.maximum.accumulate(rates[::-1]) + np.linspace(0, _TIE_BREAK, len(rates))
    return np.asarray(np.interp(wanted_rates, rising_rates, ladder[::-1]))
