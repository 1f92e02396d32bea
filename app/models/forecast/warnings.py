"""Warnings about what a forecast assumes and what the logged insulin may do. None of them suggests a treatment."""

from collections.abc import Sequence

import numpy as np

from app.compiled import kernel
from app.errors import Notice
from app.glucose.history import TIME, Array, History
from app.glucose.units import DAY_S, HOUR_S, LOW_MG_DL, VERY_LOW_MG_DL
from app.models.forecast.curves import MAX_HORIZON_MIN, STEP_MIN
from app.models.physiology import exercise
from app.models.physiology.body import largest_dose, may_take_insulin, profile_of
from app.models.physiology.effects import Effects
from app.models.physiology.lasting_rise import LASTING_H
from app.models.physiology.no_action import Course
from app.models.readiness import Moments

RECOVERY_ASSUMED, INSULIN_WITHOUT_CARBS, UNUSUAL_DOSE = 1, 2, 4  # bits
RECENT_EXERCISE, BASAL_SCHEDULE_UNKNOWN, UNEXPLAINED_RISE = 8, 16, 32

NOTICES = {
    INSULIN_WITHOUT_CARBS: Notice(
        "insulin_without_carbs",
        "The insulin that was logged would bring a low within two hours, and too little food is logged to balance it. "
        "If a meal is missing from the log, add it.",
    ),
    RECOVERY_ASSUMED: Notice(
        "recovery_assumed",
        "Glucose is low or heading low. The line climbs again only because people usually treat a low. "
        "Left alone, it may last.",
    ),
    UNUSUAL_DOSE: Notice(
        "unusual_dose",
        "A recent dose of insulin is far larger than usual for this person. Check that it was logged correctly. "
        "If it was, glucose may fall further than this shows.",
    ),
    UNEXPLAINED_RISE: Notice(
        "unexplained_rise",
        "Glucose has risen or stayed very high for hours, and nothing in the log explains it. A dose may have been "
        "missed, or a pump may have failed, which can lead to ketones. Any recent insulin may yet act.",
    ),
    RECENT_EXERCISE: Notice(
        "recent_exercise",
        "Exercise was logged. It makes a low more likely while it lasts and through the following night, "
        "and these figures do not allow for it.",
    ),
    BASAL_SCHEDULE_UNKNOWN: Notice(
        "basal_schedule_unknown",
        "The pump's schedule is not known, so a suspend is not counted, and a high rate only in part. "
        "Add the basal rates to the therapy settings.",
    ),
}

_MIN_CLIMB_MG_DL = 5.0
_NEARLY_LOW_MG_DL = 78.0  # a line that turns under this, where no action would bring a low, turns by treatment
_MIN_TREATMENT_MG_DL = 15.0  # logged carbs that do this much explain a climb

# This one rule gives the warning and the alert, so it has to be rare. The tail of an ordinary meal's bolus often
# leaves some insulin unbalanced, and carbs are often undercounted.
_MIN_UNBALANCED_MG_DL = 50.0
_FOOD_ALLOWANCE = 2.0  # times what is logged
_WATCHED = slice(MAX_HORIZON_MIN // STEP_MIN)  # the steps of two hours

_EXPLAINS_FOR_S = (LASTING_H + 2) * HOUR_S  # how long before the moment an entry may have fed a lasting rise
_MIN_EXPLAINED_SHARE = 0.5
_UNMEASURED_MEAL_G, _UNMEASURED_MEAL_SHOWS_S = 60.0, HOUR_S

_DOSE_MATTERS_S = 4 * HOUR_S
_UNUSUAL_TIMES_USUAL = 2.0
_MIN_UNUSUAL_EXTRA_UNITS = 1.0
_MIN_OWN_BOLUSES = 2  # in the last day, to stand for the usual dose of a patient with no longer log


def notices(bits: int) -> list[Notice]:
    """The most urgent first."""
    if not bits:
        return []
    return [notice for bit, notice in NOTICES.items() if bits & bit]


def of_course(moments: Moments, course: Course) -> Array:
    """The bits that hold under every method, for one patient's moments. The course has a step each five minutes."""
    history = moments.history
    drift, effects = course
    bits = np.zeros(len(moments), np.int64)
    if _has_rapid_insulin(history):
        bits[lacks_carbs(course)] |= INSULIN_WITHOUT_CARBS
        is_unusual = _has_unusual_dose(history.boluses, moments.at_s, effects.usual_bolus_units, effects.logs_boluses)
        bits[is_unusual] |= UNUSUAL_DOSE
        bits[effects.lacks_schedule] |= BASAL_SCHEDULE_UNKNOWN
    if drift.risen_mg_dl.any():
        bits[_is_unexplained(moments, drift.risen_mg_dl, effects)] |= UNEXPLAINED_RISE
    if len(history.exercise):
        bits[exercise.is_recent(history.exercise, moments.at_s, moments.day_fraction)] |= RECENT_EXERCISE
    return bits


def of_line(patients: Sequence[Moments], line: Array, untreated: Array, effects: Effects) -> Array:
    """The bits about a method's likely curve, for several patients' moments in order. The curves are (n, steps)."""
    now_mg_dl = np.concatenate([moments.glucose_mg_dl for moments in patients])
    needs_treating = np.repeat([_needs_treating(moments.history) for moments in patients], list(map(len, patients)))
    return np.where(needs_treating & _assumes_recovery(now_mg_dl, line, untreated, effects.carbs), RECOVERY_ASSUMED, 0)


def _has_rapid_insulin(history: History) -> bool:
    return len(history.boluses) + len(history.rates) > 0


def _needs_treating(history: History) -> bool:
    """Whether a low does. If not, the body itself ends it."""
    return _has_rapid_insulin(history) or not profile_of(history).makes_insulin


@kernel
def _assumes_recovery(now_mg_dl: Array, line: Array, untreated: Array, carbs: Array) -> Array:
    """The line climbs out of a low that is here or would come, and no logged food explains it."""
    found = np.zeros(len(line), np.bool_)
    end = line.shape[1] - 1
    for m in range(len(line)):
        if carbs[m, end] >= _MIN_TREATMENT_MG_DL and untreated[m, end] >= LOW_MG_DL:
            continue
        lowest = now_mg_dl[m]
        for step, glucose in enumerate(line[m]):
            lowest = min(lowest, glucose)
            climbs = glucose - lowest >= _MIN_CLIMB_MG_DL
            low_would_come = lowest < _NEARLY_LOW_MG_DL and untreated[m, step] < LOW_MG_DL
            if climbs and (lowest < LOW_MG_DL or low_would_come):
                found[m] = True
    return found


def lacks_carbs(course: Course, steps: slice = _WATCHED) -> Array:
    """Whether the course goes low within some steps, and would go seriously low even on twice the logged carbs."""
    effects = course.effects
    eaten = effects.carbs - effects.spread_carbs  # carbs that are spread over hours come too late for a bolus
    allowed = np.maximum(_FOOD_ALLOWANCE * eaten, effects.unlogged_carbs)
    untreated = course.unclipped_mg_dl
    is_serious = untreated - effects.food + allowed < VERY_LOW_MG_DL
    is_by_insulin = effects.insulin - allowed >= _MIN_UNBALANCED_MG_DL
    found: Array = ((untreated < LOW_MG_DL) & is_serious & is_by_insulin)[:, steps].any(axis=1)
    return found


def _is_unexplained(moments: Moments, risen_mg_dl: Array, effects: Effects) -> Array:
    """A lasting rise of which the food that has acted, less the insulin that has, accounts for too little."""
    found = np.zeros(len(moments), bool)
    for m in np.flatnonzero(risen_mg_dl):
        at_s = moments.at_s[m]
        recent = moments.history.between(at_s - _EXPLAINS_FOR_S, at_s)
        unmeasured_meals = np.count_nonzero(recent.unmeasured_meal_times_s <= at_s - _UNMEASURED_MEAL_SHOWS_S)
        carbs_g = np.nansum(recent.carbs_g) - effects.carbs_on_board_g[m] + unmeasured_meals * _UNMEASURED_MEAL_G
        boluses_on_board_units = effects.insulin_on_board_units[m] - effects.basal_on_board_units[m]
        # A pump's part on board stands for what it has done, so that a cut explains a rise and a high rate does not.
        units = recent.bolus_units.sum() - boluses_on_board_units + effects.basal_on_board_units[m]
        explained_mg_dl = carbs_g * effects.rise_mg_dl_a_g[m] - units * effects.fall_mg_dl_a_unit[m]
        found[m] = explained_mg_dl < _MIN_EXPLAINED_SHARE * risen_mg_dl[m] and may_take_insulin(moments.history, at_s)
    return found


@kernel
def _has_unusual_dose(boluses: Array, at_s: Array, usual_units: Array, has_habit: Array) -> Array:
    found = np.zeros(len(at_s), np.bool_)
    for m in range(len(at_s)):
        day_start = np.searchsorted(boluses[:, TIME], at_s[m] - DAY_S)
        recent_start = np.searchsorted(boluses[:, TIME], at_s[m] - _DOSE_MATTERS_S)
        end = np.searchsorted(boluses[:, TIME], at_s[m], "right")
        usual = usual_units[m]
        if not has_habit[m] and recent_start - day_start >= _MIN_OWN_BOLUSES:
            usual = largest_dose(boluses[day_start:recent_start])
        far_beyond = max(_UNUSUAL_TIMES_USUAL * usual, usual + _MIN_UNUSUAL_EXTRA_UNITS)
        found[m] = largest_dose(boluses[recent_start:end]) > far_beyond
    return found
