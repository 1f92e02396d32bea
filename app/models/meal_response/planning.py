"""The curve of a planned meal, under one of two assumptions about insulin.

`usual` is what such a meal has really been followed by, with whatever the patient tends to dose for it. A method
of this kind gives that. `logged` assumes no dose beyond those in the log: it is the forecast's `if_no_action` plus
the meal's absorption. With no food the first is the plain forecast, and the second is `if_no_action`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np

from app.errors import Notice
from app.glucose.history import ABSORPTIONS, Absorption, Array
from app.glucose.units import HIGH_MG_DL, LOW_MG_DL, POSSIBLE_MG_DL
from app.models.alerts.observations import LOW_SOON_MIN
from app.models.alerts.rules import RECOMMENDED_CHANCE
from app.models.base import Weights
from app.models.forecast import warnings
from app.models.forecast.base import Case, Forecaster
from app.models.forecast.curves import BELOW_70, MAX_HORIZON_MIN, Forecasts
from app.models.forecast.outlook import outlook_from
from app.models.meal_response.base import (
    GLUCOSE,
    LOWER,
    MIN_MEAL_G,
    MINUTES,
    UPPER,
    MealPrediction,
    MealResponder,
    Response,
    response_of,
)
from app.models.meal_response.drinks import drink_shares
from app.models.meal_response.meals import CARBS, JUST_LOGGED_S
from app.models.physiology.action import share_done, share_in_blood
from app.models.physiology.body import Refinement, may_take_insulin, profile_of, sensitivities_for, takes_insulin
from app.models.physiology.carbs import Portion, late_portion_of, portions_of
from app.models.physiology.no_action import Course, course_at
from app.models.physiology.refinement import refinement_in
from app.models.readiness import READY, Moments

Insulin = Literal["usual", "logged"]

# With usual insulin, a fast or a slow meal plays the usual rise at another speed. No log tells how fast a meal was,
# so these are set and not fitted.
_FAST_SPEED = 1.25
_SLOW_SPEED, _SLOW_HEIGHT = 0.65, 0.8
# The rise for a gram is not known to better than this factor either way, 19 times in 20.
_RISE_FACTOR_95 = 2.2
_NORMAL_95 = 1.96
_OWN_INSULIN_FROM_MG_DL = 110.0  # below this a working pancreas holds its insulin back
_NEAR_MIN = 60  # a low that is further off leaves time for an ordinary meal and its dose


@dataclass(frozen=True, slots=True)
class MealPlan:
    nutrients: Array  # NUTRIENTS, with NaN for what is not known
    insulin: Insulin
    absorption: Absorption | None = None  # without one: a mixed meal, which at a low begins with sugar
    same_name_s: Array = field(default_factory=lambda: np.empty(0))  # the times of earlier entries of its name

    @property
    def carbs_g(self) -> float:
        return float(self.nutrients[CARBS])


@dataclass(frozen=True, slots=True)
class Models:
    """The two models that a meal's curve draws on, each with the patient's calibration."""

    responder: MealResponder
    forecaster: Forecaster
    meal_calibration: Weights | None = None
    forecast_calibration: Weights | None = None


class _OnLoggedInsulin(NamedTuple):
    points: Array
    lacks_carbs: bool  # whether the logged insulin would bring a low even with the meal, and far outweighs it


def default_insulin(models: Models, moment: Moments) -> Insulin:
    """Nobody doses for what they eat to end a low, or to head one off."""
    return "logged" if _is_low_near(models, moment) else "usual"


def _is_low_near(models: Models, moment: Moments) -> bool:
    """Whether glucose is low or soon would be without the meal that is asked about, or an alert would warn of it."""
    if _is_low(moment):
        return True
    if not may_take_insulin(moment.history, moment.at_s[0]):  # the body itself stops a fall
        return False
    unfed = _without_just_logged(moment)
    course = course_at(unfed, MINUTES, refinement_in(models.forecast_calibration, moment.history))
    if course.glucose_mg_dl[:, MINUTES <= _NEAR_MIN].min().round() < LOW_MG_DL or _lacks_carbs(course):
        return True
    if moment.verdict[0] != READY:
        return False
    forecasts = models.forecaster.forecast([Case(unfed, models.forecast_calibration)], LOW_SOON_MIN)
    return bool(forecasts.p_low[0, -1, BELOW_70] >= RECOMMENDED_CHANCE)


def _is_low(moment: Moments) -> bool:
    return bool(moment.glucose_mg_dl[0].round() < LOW_MG_DL)


def _just_logged_g(moment: Moments) -> float:
    """An entry of the last five minutes is taken to be the meal that is asked about."""
    at_s = moment.at_s[0]
    return float(moment.history.between(at_s - JUST_LOGGED_S, at_s).carbs_g.sum())


def _without_just_logged(moment: Moments) -> Moments:
    history = moment.history
    is_earlier = history.meal_times_s < moment.at_s[0] - JUST_LOGGED_S
    if is_earlier.all():
        return moment
    return replace(moment, history=replace(history, meals=history.meals[is_earlier]))


def plan(models: Models, moment: Moments, meal: MealPlan, level: float = 0.95) -> Response:
    if meal.absorption is not None and meal.carbs_g >= _just_logged_g(moment):
        moment = _without_just_logged(moment)  # the pace that is asked about replaces that of its entry
    prediction = models.responder.predict_named(moment, meal.nutrients, meal.same_name_s, models.meal_calibration)
    usual = response_of(prediction, float(moment.glucose_mg_dl[0]), level)
    forecasts = _forecasts(models, moment, level)
    plain = _plain_curve(moment, forecasts, usual)
    on_insulin = takes_insulin(moment.history, moment.at_s[0])
    refinement = refinement_in(models.forecast_calibration, moment.history)
    logged = _on_logged_insulin(moment, meal, plain, refinement, level, on_insulin=on_insulin)
    # For someone on no insulin the two assumptions are one, but real curves from a low say little of the portion.
    if meal.insulin == "logged" and (on_insulin or _is_low_near(models, moment)):
        response = Response(logged.points, _chance_above_180(logged.points, prediction, level), meals_learned=0)
    else:
        if models.responder.is_bounded:
            unfed = _without_just_logged(moment)
            no_food = plain if unfed is moment else _plain_curve(unfed, _forecasts(models, unfed, level), usual)
            points = _on_usual_insulin(moment, meal, _not_under(usual.points, no_food), plain, level)
            if logged.lacks_carbs or (on_insulin and _is_low_near(models, moment)):
                points = _not_over(points, _not_under(logged.points, no_food))
        else:
            points = _on_usual_insulin(moment, meal, usual.points, plain, level)
        response = usual
        if not np.array_equal(points, usual.points):
            response = replace(usual, points=points, p_above_180=_chance_above_180(points, prediction, level))
    if forecasts is None:
        return response
    bits = outlook_from(forecasts, [Case(moment, models.forecast_calibration)]).warnings.item()
    warned = _forecast_warnings(bits, meal, on_insulin=on_insulin, lacks_carbs=logged.lacks_carbs)
    return replace(response, notices=[*warned, *response.notices])


def _not_under(points: Array, no_food: Array) -> Array:
    """Food must not seem to lower glucose. The band keeps its bottom, as the dose that goes with it may."""
    raised = _moved_to(points, np.maximum(points[:, GLUCOSE], no_food[:, GLUCOSE]))
    raised[:, LOWER] = points[:, LOWER]
    return raised


def _not_over(points: Array, logged: Array) -> Array:
    """A dose cannot raise glucose, nor take back an earlier one. The band keeps its top, as food may be unlogged."""
    lowered = _moved_to(points, np.minimum(points[:, GLUCOSE], logged[:, GLUCOSE]))
    lowered[:, UPPER] = points[:, UPPER]
    return lowered.clip(*POSSIBLE_MG_DL)


def _forecast_warnings(bits: int, meal: MealPlan, *, on_insulin: bool, lacks_carbs: bool) -> list[Notice]:
    """Those of the forecast's warnings that still hold with this meal."""
    is_untreated = meal.insulin == "logged" and on_insulin
    if is_untreated or meal.carbs_g >= MIN_MEAL_G:
        bits &= ~warnings.RECOVERY_ASSUMED
    if not lacks_carbs:
        bits &= ~warnings.INSULIN_WITHOUT_CARBS
    return warnings.notices(bits)


def _forecasts(models: Models, moment: Moments, level: float) -> Forecasts | None:
    """As far into the meal's hours as the forecaster reaches. None with too few readings."""
    if moment.verdict[0] != READY:
        return None
    reach_min = min(models.forecaster.reach_min, int(MINUTES[-1]))
    return models.forecaster.forecast([Case(moment, models.forecast_calibration)], reach_min, level)


def _plain_curve(moment: Moments, forecasts: Forecasts | None, usual: Response) -> Array:
    """(MINUTES, 3). Without a forecast it is a flat line, inside the meal's own band."""
    now_mg_dl = moment.glucose_mg_dl[0]
    if forecasts is None:
        flat: Array = usual.points - usual.glucose_mg_dl[:, None] + now_mg_dl
        return flat
    (points,) = forecasts.points
    # Past the forecaster's reach the line stays level, and the band grows as a random walk's would.
    growth = np.sqrt(MINUTES[len(points) + 1 :, None] / MINUTES[len(points)])
    beyond = points[-1, GLUCOSE] + (points[-1] - points[-1, GLUCOSE]) * growth
    return np.vstack([np.full(3, now_mg_dl), points, beyond])


def _on_usual_insulin(moment: Moments, meal: MealPlan, points: Array, plain: Array, level: float) -> Array:
    rise = points[:, GLUCOSE] - plain[:, GLUCOSE]
    if meal.absorption == "slow":
        points = _moved_to(points, plain[:, GLUCOSE] + _SLOW_HEIGHT * np.interp(_SLOW_SPEED * MINUTES, MINUTES, rise))
    elif meal.absorption == "fast":
        whole_mg_dl = meal.carbs_g * _rise_mg_dl_a_g(moment)
        of_drink = whole_mg_dl * drink_shares(moment.history.condition)  # no fast meal rises less
        faster = np.maximum(np.interp(_FAST_SPEED * MINUTES, MINUTES, rise), of_drink)
        points = _widened(_moved_to(points, plain[:, GLUCOSE] + faster), of_drink, level)
    if meal.carbs_g < MIN_MEAL_G:  # no smaller meal is learned from, so its curve lies on the way to none
        share = meal.carbs_g / MIN_MEAL_G
        points = share * points + (1 - share) * plain
    return points.clip(*POSSIBLE_MG_DL)


def _moved_to(points: Array, centre: Array) -> Array:
    moved: Array = points + (centre - points[:, GLUCOSE])[:, None]
    return moved


def _widened(points: Array, rise: Array, level: float) -> Array:
    """The band, widened by the uncertainty of a rise that comes from the physiology."""
    factor = _RISE_FACTOR_95 ** (NormalDist().inv_cdf(0.5 + level / 2) / _NORMAL_95)
    centre = points[:, GLUCOSE]
    below = np.hypot(centre - points[:, LOWER], rise * (1 - 1 / factor))
    above = np.hypot(points[:, UPPER] - centre, rise * (factor - 1))
    return np.column_stack([centre, centre - below, centre + above])


def _on_logged_insulin(
    moment: Moments, meal: MealPlan, plain: Array, refinement: Refinement, level: float, *, on_insulin: bool
) -> _OnLoggedInsulin:
    """The band is as wide as the forecast's, and wider for the meal."""
    entry = _unlogged_part(moment, meal)
    portions = portions_of(entry, _is_low(moment), refinement)
    if on_insulin:
        drift, effects = course_at(moment, MINUTES, refinement)
        makes_insulin = profile_of(moment.history).makes_insulin
        of_carbs = _rise(moment, portions, cleared=makes_insulin)
        late = _rise(moment, [] if makes_insulin else [late_portion_of(entry, refinement)], cleared=False)
        rise = of_carbs + late
        # The meal counts as a logged one would, so it takes the place of one that a bolus was assumed to go with.
        effects = effects._replace(carbs=effects.carbs + of_carbs, fat_and_protein=effects.fat_and_protein + late)
        course = Course(drift, effects)
        (centre,) = course.glucose_mg_dl
        lacks_carbs = _lacks_carbs(course)
    else:
        lacks_carbs = False
        until_own_insulin = np.maximum(_OWN_INSULIN_FROM_MG_DL - plain[:, GLUCOSE], 0)
        unhindered = np.minimum(_rise(moment, portions, cleared=False), until_own_insulin)
        rise = np.maximum(unhindered, _rise(moment, portions, cleared=True))
        centre = plain[:, GLUCOSE] + rise
    centre[0] = moment.glucose_mg_dl[0]
    points = _widened(_moved_to(plain, centre), rise, level).clip(*POSSIBLE_MG_DL)
    return _OnLoggedInsulin(points, lacks_carbs)


def _lacks_carbs(course: Course) -> bool:
    """By the forecast's rule, and over its two hours."""
    watched = slice(MINUTES.searchsorted(MAX_HORIZON_MIN, "right"))
    return bool(warnings.lacks_carbs(course, watched).item())


def _unlogged_part(moment: Moments, meal: MealPlan) -> Array:
    """The meal as a row of a log, less the part that was just logged and is in the curve already."""
    at_s = moment.at_s[0]
    just_logged = np.nansum(moment.history.between(at_s - JUST_LOGGED_S, at_s).nutrients, axis=0)
    absorption = np.nan if meal.absorption is None else ABSORPTIONS.index(meal.absorption)
    no_duration = np.nan
    return np.array([at_s, *np.maximum(meal.nutrients - just_logged, 0), absorption, no_duration])


def _rise_mg_dl_a_g(moment: Moments) -> float:
    _, rise_mg_dl_a_g = sensitivities_for(moment.history, moment.at_s[0], moment.at_s)
    return float(rise_mg_dl_a_g.item())


def _rise(moment: Moments, portions: Sequence[Portion], *, cleared: bool) -> Array:
    """(MINUTES,): what the portions add if they are eaten at the moment."""
    share = share_in_blood if cleared else share_done
    rise_mg_dl_a_g = _rise_mg_dl_a_g(moment)
    rise = np.zeros(len(MINUTES))
    for grams, pace, strength in portions:
        rise += grams * strength * rise_mg_dl_a_g * np.array([share(pace, age, 0.0) for age in MINUTES])
    return rise


def _chance_above_180(points: Array, prediction: MealPrediction, level: float) -> float:
    """From the method's real error paths, stretched on each side until they fill this band."""
    lower, median, upper = np.quantile(prediction.errors, [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=0)
    errors = prediction.errors - median
    stretch_up = (points[:, UPPER] - points[:, GLUCOSE]) / np.maximum(upper - median, 1.0)
    stretch_down = (points[:, GLUCOSE] - points[:, LOWER]) / np.maximum(median - lower, 1.0)
    paths = points[:, GLUCOSE] + errors * np.where(errors > 0, stretch_up, stretch_down)
    return float((paths.max(axis=1) > HIGH_MG_DL).mean())
