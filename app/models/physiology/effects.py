"""What the logged meals and boluses have yet to do to glucose, beyond what its trend already shows.

Every effect is a sum over entries of an amount times a share that is never negative and depends on no other
entry. So one more bolus or gram can only add to its own effect.
"""

from typing import NamedTuple

import numpy as np

from app.compiled import kernel
from app.glucose.history import AMOUNT, TIME, Array
from app.glucose.units import LOW_MG_DL, MINUTE_S
from app.models.physiology.action import (
    BOLUS,
    MAX_ACTION_S,
    MIXED_MEAL,
    SUGAR,
    Pace,
    share_done,
    share_in_blood,
    share_to_come,
)
from app.models.physiology.body import UNREFINED, Body, Profile, Refinement, body_at, profile_of
from app.models.readiness import Moments

TREATMENT_G = 20.0  # so much of what is eaten at a low is taken to be sugar
_MAX_READING_AGE_S = 30 * MINUTE_S  # an older reading does not tell the glucose at an entry

# A bolus may have gone with a meal that nobody logged. That is believed as far as the patient never logs meals or
# glucose has risen since the bolus, less so as glucose nears a low, and for no more than a large meal's insulin.
_COVERED_BY_HABIT = 0.9
_RISE_TO_COVER_MG_DL = 30.0
_COVER_FADES_MG_DL = 20.0  # above 70
_MAX_COVERED_USUAL_BOLUSES = 1.5

# Real meals are logged early and late, so a learned forecast also gets the grams of about these ages.
MEAL_AGES_MIN = (0.0, 15.0, 35.0, 70.0)
_MEAL_AGE_SPREAD_MIN = (8.0, 11.0, 17.0, 30.0)


class Effects(NamedTuple):
    """For n moments. The effects are (n, leads) sizes in mg/dL, and the rest is (n,)."""

    carbs: Array
    insulin: Array
    unlogged_carbs: Array  # the part of `insulin` that a meal which nobody logged is taken to cancel
    usual_bolus: Array  # what the largest bolus of a usual day would do if it were taken now
    carbs_by_age_g: Array  # (n, MEAL_AGES_MIN)
    carbs_on_board_g: Array
    insulin_on_board_units: Array
    fall_mg_dl_a_unit: Array
    rise_mg_dl_a_g: Array
    usual_bolus_units: Array
    logs_meals: Array
    logs_boluses: Array
    source: Array

    @property
    def food(self) -> Array:
        """Logged carbs are taken to be a part of an unlogged meal, and not more on top."""
        food: Array = np.maximum(self.carbs, self.unlogged_carbs)
        return food

    @property
    def net(self) -> Array:
        """The change in glucose."""
        net: Array = self.food - self.insulin
        return net


def effects_at(
    moments: Moments, leads_min: Array, refinement: Refinement = UNREFINED, *, from_moment: bool = False
) -> Effects:
    """From the newest reading on. The leads count from that reading too, or with `from_moment` from the moment."""
    history = moments.history
    return _effects(
        profile_of(history),
        refinement,
        history.time_s,
        history.glucose_mg_dl,
        history.meals,
        history.boluses,
        history.basal_doses,
        moments.last,
        moments.at_s,
        leads_min,
        from_moment,
    )


def joined(effects: list[Effects]) -> Effects:
    """The effects of several patients' moments, in order."""
    if len(effects) == 1:
        return effects[0]
    return Effects(*map(np.concatenate, zip(*effects, strict=True)))


@kernel
def _effects(
    profile: Profile,
    refinement: Refinement,
    time_s: Array,
    glucose: Array,
    meals: Array,
    boluses: Array,
    basal_doses: Array,
    lasts: Array,
    at_s: Array,
    leads_min: Array,
    from_moment: bool,
) -> Effects:
    effects = _no_effects(len(lasts), len(leads_min))
    for m, last in enumerate(lasts):
        body = body_at(profile, meals, boluses, basal_doses, at_s[m])
        seen_s, seen_mg_dl = time_s[: last + 1], glucose[: last + 1]
        age_min = (at_s[m] - time_s[last]) / MINUTE_S
        leads = leads_min + (age_min if from_moment else 0.0)
        _add_meals(effects, m, _recent(meals, at_s[m]), seen_s, seen_mg_dl, at_s[m], leads, body, refinement, profile)
        _add_boluses(effects, m, _recent(boluses, at_s[m]), seen_s, seen_mg_dl, at_s[m], leads, body, refinement)
        effects.fall_mg_dl_a_unit[m] = body.fall_mg_dl_a_unit * refinement.insulin_factor
        effects.rise_mg_dl_a_g[m] = body.rise_mg_dl_a_g * refinement.carbs_factor
        effects.usual_bolus_units[m] = body.usual_bolus_units
        effects.logs_meals[m] = body.logs_meals
        effects.logs_boluses[m] = body.logs_boluses
        effects.source[m] = body.source.value
    return effects


@kernel
def _no_effects(count: int, leads: int) -> Effects:
    return Effects(
        carbs=np.zeros((count, leads)),
        insulin=np.zeros((count, leads)),
        unlogged_carbs=np.zeros((count, leads)),
        usual_bolus=np.zeros((count, leads)),
        carbs_by_age_g=np.zeros((count, len(MEAL_AGES_MIN))),
        carbs_on_board_g=np.zeros(count),
        insulin_on_board_units=np.zeros(count),
        fall_mg_dl_a_unit=np.zeros(count),
        rise_mg_dl_a_g=np.zeros(count),
        usual_bolus_units=np.zeros(count),
        logs_meals=np.zeros(count, np.bool_),
        logs_boluses=np.zeros(count, np.bool_),
        source=np.zeros(count, np.int64),
    )


@kernel
def _recent(log: Array, at_s: float) -> Array:
    first = np.searchsorted(log[:, TIME], at_s - MAX_ACTION_S)
    return log[first : np.searchsorted(log[:, TIME], at_s, "right")]


@kernel
def _glucose_at(time_s: Array, glucose: Array, entry_s: float) -> float:
    """The newest reading up to an entry. For one in a gap or before the record, it is the first reading after."""
    after = int(np.searchsorted(time_s, entry_s, "right"))
    is_in_gap = after == 0 or entry_s - time_s[after - 1] > _MAX_READING_AGE_S
    if is_in_gap and after < len(time_s):
        return float(glucose[after])
    return float(glucose[after - 1])


@kernel
def sugar_rise_mg_dl_a_g(unrefined_mg_dl_a_g: float, refinement: Refinement) -> float:
    """Meals that seem to do little were mostly dosed for or overcounted, which says nothing of sugar at a low."""
    return unrefined_mg_dl_a_g * max(refinement.carbs_factor, 1.0)


@kernel
def _add_meals(
    effects: Effects,
    m: int,
    meals: Array,
    time_s: Array,
    glucose: Array,
    at_s: float,
    leads_min: Array,
    body: Body,
    refinement: Refinement,
    profile: Profile,
) -> None:
    for meal in meals:
        carbs_g = meal[AMOUNT]
        if not carbs_g > 0:  # research logs may give a meal's time alone
            continue
        age_min = (time_s[-1] - meal[TIME]) / MINUTE_S
        for index, middle_min in enumerate(MEAL_AGES_MIN):
            distance = (max(age_min, 0.0) - middle_min) / _MEAL_AGE_SPREAD_MIN[index]
            effects.carbs_by_age_g[m, index] += carbs_g * np.exp(-(distance**2) / 2)
        sugar_g = min(carbs_g, TREATMENT_G) if _glucose_at(time_s, glucose, meal[TIME]) < LOW_MG_DL else 0.0
        meal_pace = Pace(MIXED_MEAL.delay_min, refinement.meal_peak_min)
        parts = (
            (sugar_g, SUGAR, sugar_rise_mg_dl_a_g(body.rise_mg_dl_a_g, refinement)),
            (carbs_g - sugar_g, meal_pace, body.rise_mg_dl_a_g * refinement.carbs_factor),
        )
        for grams, pace, rise_mg_dl_a_g in parts:
            if grams == 0:
                continue
            effects.carbs_on_board_g[m] += grams * (1 - share_done(pace, (at_s - meal[TIME]) / MINUTE_S))
            for lead, lead_min in enumerate(leads_min):
                if profile.makes_insulin:
                    share = max(share_in_blood(pace, age_min + lead_min) - share_in_blood(pace, age_min), 0.0)
                else:
                    share = share_to_come(pace, age_min, lead_min)
                effects.carbs[m, lead] += grams * rise_mg_dl_a_g * share


@kernel
def _add_boluses(
    effects: Effects,
    m: int,
    boluses: Array,
    time_s: Array,
    glucose: Array,
    at_s: float,
    leads_min: Array,
    body: Body,
    refinement: Refinement,
) -> None:
    if not len(boluses):
        return
    fall_mg_dl_a_unit = body.fall_mg_dl_a_unit * refinement.insulin_factor
    for bolus in boluses:
        whole_mg_dl = bolus[AMOUNT] * fall_mg_dl_a_unit
        age_min = (time_s[-1] - bolus[TIME]) / MINUTE_S
        covered = _share_covered(body, _glucose_at(time_s, glucose, bolus[TIME]), glucose[-1])
        effects.insulin_on_board_units[m] += bolus[AMOUNT] * (1 - share_done(BOLUS, (at_s - bolus[TIME]) / MINUTE_S))
        for lead, lead_min in enumerate(leads_min):
            share = share_to_come(BOLUS, age_min, lead_min)
            effects.insulin[m, lead] += whole_mg_dl * share
            if covered > 0:  # the meal cancels no more than its bolus does, or a bolus could raise the curve
                meal_share = min(share, share_to_come(MIXED_MEAL, age_min, lead_min))
                effects.unlogged_carbs[m, lead] += covered * whole_mg_dl * meal_share
    for lead, lead_min in enumerate(leads_min):
        usual_mg_dl = body.usual_bolus_units * fall_mg_dl_a_unit * share_done(BOLUS, lead_min + BOLUS.delay_min)
        effects.usual_bolus[m, lead] = usual_mg_dl
        effects.unlogged_carbs[m, lead] = min(effects.unlogged_carbs[m, lead], _MAX_COVERED_USUAL_BOLUSES * usual_mg_dl)


@kernel
def _share_covered(body: Body, at_bolus_mg_dl: float, now_mg_dl: float) -> float:
    """From 0 to 1: how much of a bolus went with a meal that nobody logged."""
    by_habit = _COVERED_BY_HABIT if body.logs_boluses and not body.logs_meals else 0.0
    by_trace = (now_mg_dl - at_bolus_mg_dl) / _RISE_TO_COVER_MG_DL  # negative after a fall
    clear_of_a_low = (now_mg_dl - LOW_MG_DL) / _COVER_FADES_MG_DL
    return min(max(by_habit + by_trace, 0.0), 1.0) * min(max(clear_of_a_low, 0.0), 1.0)
