"""What the forecast and the physiology know of one moment, for the answers that must agree with them."""

from typing import NamedTuple

from app.models.forecast import warnings
from app.models.forecast.base import Case, Forecaster
from app.models.forecast.curves import BELOW_70, MAX_HORIZON_MIN
from app.models.physiology.body import takes_insulin
from app.models.physiology.no_action import course_at
from app.models.physiology.projection import STEPS_MIN, Projection, project
from app.models.physiology.refinement import refinement_in
from app.models.readiness import Moments


class Picture(NamedTuple):
    chance_in_two_hours: float | None  # the forecast's, of a reading under 70 with the usual care
    warnings: int  # the bits of those that do not depend on the likely curve
    if_no_action: Projection | None  # None for someone on no insulin


def picture_of(case: Case, forecaster: Forecaster | None = None) -> Picture:
    """For a case of one moment that has a trend."""
    chance = None
    if forecaster is not None:
        forecasts = forecaster.forecast([case], min(forecaster.reach_min, MAX_HORIZON_MIN))
        chance = float(forecasts.p_low[0, -1, BELOW_70])
    moment = case.moments
    refinement = refinement_in(case.calibration, moment.history)
    course = course_at(moment, STEPS_MIN, refinement)
    projection = project(moment, course, refinement) if _takes_insulin(moment) else None
    return Picture(chance, warnings.of_course(moment, course).item(), projection)


def projection_of(case: Case) -> Projection | None:
    """As in the picture, without the work for its other parts."""
    moment = case.moments
    if not _takes_insulin(moment):
        return None
    refinement = refinement_in(case.calibration, moment.history)
    return project(moment, course_at(moment, STEPS_MIN, refinement), refinement)


def _takes_insulin(moment: Moments) -> bool:
    return takes_insulin(moment.history, moment.at_s.item())
