"""Glucose if nobody eats or doses: the newest reading, a trend that fades, and what the logged entries have to do.

Nothing here is learned from what happened next, since that includes what people did about it. In particular
nothing pulls glucose up out of a low.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array
from app.glucose.units import HOUR_S, MINUTE_S, POSSIBLE_MG_DL
from app.models.physiology.body import UNREFINED, Refinement
from app.models.physiology.effects import Effects, effects_at, joined
from app.models.physiology.lasting_rise import lasting_rise
from app.models.readiness import Moments

# The trend is the slope over this long. A part of it is the sensor's noise, and the rest fades. A rise counts
# for less than a fall, since too low a curve is the safer mistake. All four were tuned on real nights.
_TREND_MIN = 20.0
_TREND_FADES_MIN = 25.0
_FALL_KEPT, _RISE_KEPT = 0.5, 0.35
# High glucose also falls by itself, as the tissues and the kidneys take up more. The pace is far slower than a
# healthy body's.
_SELF_CLEARING_ABOVE_MG_DL = 140.0
_SELF_CLEARING_MIN = 400.0
_LASTING_RISE_FADES_MIN = 180.0
_MIN_TOLD_BELIEF = 0.75


class Drift(NamedTuple):
    """For n moments. The curves are (n, steps), in mg/dL."""

    glucose: Array  # with no entry at work
    self_cleared: Array  # the fall in that, from high glucose alone
    lasting_rise: Array  # what a rise that has lasted for hours has yet to add
    risen_mg_dl: Array  # (n,): how far it has come in those hours; 0 if it is in doubt


class Course(NamedTuple):
    """For n moments, at the same minutes after each. The curves are (n, steps), in mg/dL."""

    drift: Drift
    effects: Effects

    @property
    def unclipped_mg_dl(self) -> Array:
        """It goes on under any glucose that is possible, and so tells a serious low from a far more serious one."""
        drift, effects = self
        not_cleared = np.minimum(drift.self_cleared, effects.missing_insulin)  # that takes the basal insulin
        # What is logged may be the cause of a lasting rise or come on top of it, so the two add up only in part.
        rise = np.hypot(effects.rise, drift.lasting_rise)
        curves: Array = drift.glucose + not_cleared + rise - effects.insulin
        return curves

    @property
    def glucose_mg_dl(self) -> Array:
        return self.unclipped_mg_dl.clip(*POSSIBLE_MG_DL)


def course_at(moments: Moments, steps_min: Array, refinement: Refinement = UNREFINED) -> Course:
    """At some minutes after each moment."""
    history = moments.history
    drift = _drift(
        history.time_s,
        history.glucose_mg_dl,
        moments.last,
        moments.age_s,
        moments.step,
        moments.ceiling_mg_dl,
        steps_min,
    )
    return Course(drift, effects_at(moments, steps_min, refinement, from_moment=True))


def joined_courses(courses: Sequence[Course]) -> Course:
    """Those of several patients' moments, in order."""
    if len(courses) == 1:
        return courses[0]
    drifts, effects = zip(*courses, strict=True)
    return Course(Drift(*map(np.concatenate, zip(*drifts, strict=True))), joined(list(effects)))


@kernel
def _drift(
    time_s: Array, glucose: Array, lasts: Array, age_s: Array, step: Array, ceiling_mg_dl: Array, steps_min: Array
) -> Drift:
    curves, cleared, lasting = np.empty((3, len(lasts), len(steps_min)))
    risen_mg_dl = np.empty(len(lasts))
    for m, last in enumerate(lasts):
        slope = 0.0 if step[m] >= 0 else _slope(time_s, glucose, last)  # a step in the sensor's values is no trend
        slope *= _RISE_KEPT if slope > 0 else _FALL_KEPT
        belief, mg_dl_an_hour, risen = lasting_rise(time_s, glucose, last)
        risen_mg_dl[m] = risen if belief >= _MIN_TOLD_BELIEF else 0.0
        whole_rise_mg_dl = belief * mg_dl_an_hour * _LASTING_RISE_FADES_MIN * MINUTE_S / HOUR_S
        excess_mg_dl = (1 - belief) * max(glucose[last] - _SELF_CLEARING_ABOVE_MG_DL, 0.0)
        for index, step_min in enumerate(steps_min):
            lead_min = step_min + age_s[m] / MINUTE_S
            trend_mg_dl = slope * _TREND_FADES_MIN * (1 - np.exp(-lead_min / _TREND_FADES_MIN))
            cleared[m, index] = excess_mg_dl * (1 - np.exp(-lead_min / _SELF_CLEARING_MIN))
            lasting[m, index] = whole_rise_mg_dl * (1 - np.exp(-lead_min / _LASTING_RISE_FADES_MIN))
            curves[m, index] = min(glucose[last] + trend_mg_dl - cleared[m, index], ceiling_mg_dl[m])
    return Drift(curves, cleared, lasting, risen_mg_dl)


@kernel
def _slope(time_s: Array, glucose: Array, last: int) -> float:
    """In mg/dL a minute."""
    start_s = time_s[last] - _TREND_MIN * MINUTE_S
    before = int(np.searchsorted(time_s, start_s, "right")) - 1
    if before < 0:
        return float((glucose[last] - glucose[0]) / _TREND_MIN)
    share = (start_s - time_s[before]) / (time_s[before + 1] - time_s[before])
    start_mg_dl = glucose[before] + share * (glucose[before + 1] - glucose[before])
    return float((glucose[last] - start_mg_dl) / _TREND_MIN)
