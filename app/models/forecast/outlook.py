"""A whole forecast: what most likely happens, what happens if nobody acts, and the warnings that the two call for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.errors import Notice
from app.glucose.history import Array
from app.models.forecast import warnings
from app.models.forecast.base import Case, Forecaster
from app.models.forecast.curves import GLUCOSE, MAX_HORIZON_MIN, STEP_MIN, Forecasts, minutes_up_to
from app.models.physiology.effects import Effects
from app.models.physiology.no_action import Course, course_at, joined_courses
from app.models.physiology.refinement import refinement_in

_STEPS_MIN = minutes_up_to(MAX_HORIZON_MIN)
_MIN_WATCHED_MIN = 60  # `recovery_assumed` looks to the horizon, and at least this far


class Outlook(NamedTuple):
    """For the n moments of some cases, in order."""

    forecasts: Forecasts
    if_no_action: Array  # (n, steps) in mg/dL; answers show it only for patients who take insulin
    effects: Effects
    warnings: Array  # bits

    def notices(self, row: int) -> list[Notice]:
        return warnings.notices(int(self.warnings[row]))


def outlook(model: Forecaster, cases: Sequence[Case], horizon_min: int = 15, level: float = 0.95) -> Outlook:
    return outlook_from(model.forecast(cases, max(horizon_min, _MIN_WATCHED_MIN), level), cases, horizon_min)


def outlook_from(watched: Forecasts, cases: Sequence[Case], horizon_min: int = 15) -> Outlook:
    """From the cases' forecasts, which reach the horizon and an hour at least.

    `if_no_action` is physiology alone, so it is the same under every method but for a calibration's refinement.
    """
    line = np.ascontiguousarray(watched.points[:, : max(horizon_min, _MIN_WATCHED_MIN) // STEP_MIN, GLUCOSE])
    courses = [_course_of(case) for case in cases]
    whole = joined_courses(courses)
    untreated = whole.glucose_mg_dl
    bits = np.concatenate([warnings.of_course(case.moments, each) for case, each in zip(cases, courses, strict=True)])
    bits |= warnings.of_line([case.moments for case in cases], line, untreated, whole.effects)
    steps = horizon_min // STEP_MIN
    asked = Forecasts(watched.points[:, :steps], watched.p_low[:, :steps], watched.parameters)
    return Outlook(asked, untreated[:, :steps], whole.effects, bits)


def _course_of(case: Case) -> Course:
    return course_at(case.moments, _STEPS_MIN, refinement_in(case.calibration, case.moments.history))
