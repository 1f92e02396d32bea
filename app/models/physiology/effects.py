"""What all logged insulin and food have yet to do to glucose, beyond what its trend already shows.

An entry adds its amount times a share that is never negative, and no other entry turns that round. So more insulin
by any route can only lower a curve, and more carbs can only raise one.
"""

from typing import NamedTuple

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array
from app.glucose.units import MINUTE_S
from app.models.physiology import basal
from app.models.physiology.action import BOLUS, MAX_ACTION_S, acting_at, share_done
from app.models.physiology.body import UNREFINED, Profile, Refinement, basal_flows, body_at, profile_of
from app.models.physiology.carbs import MEAL_AGES_MIN, carbs_effect
from app.models.physiology.inputs import EffectInputs, sensitivity_of
from app.models.physiology.insulin import clear_of_a_low, insulin_effect, recent_cut_mg_dl
from app.models.physiology.schedule import UNITS_AN_HOUR, midnight_before, table_of
from app.models.readiness import Moments

_COVERED_BY_HABIT = 0.9  # of a bolus, by a meal, for a patient who logs boluses and never meals
_MAX_COVERED_USUAL_BOLUSES = 1.5  # an unlogged meal cancels no more than a large meal's insulin
_MISSING_INSULIN_FADES_MG_DL = 10.0  # above 70


class Effects(NamedTuple):
    """For n moments. The effects are (n, leads) sizes in mg/dL, and the rest is (n,)."""

    carbs: Array
    spread_carbs: Array  # the part of `carbs` from entries that are still flowing in
    fat_and_protein: Array
    insulin: Array  # of the boluses and the pump together, in which a cut rate offsets a bolus
    missing_insulin: Array  # the rise from a cut beyond that; none is counted at a low
    unlogged_carbs: Array  # the part of `insulin` that a meal which nobody logged is taken to cancel
    usual_bolus: Array  # what the largest bolus of a usual day would do if it were taken now
    carbs_by_age_g: Array  # (n, MEAL_AGES_MIN)
    recent_cut_mg_dl: Array  # what the insulin would do that the pump held back in the last hour; 0 at a low
    carbs_on_board_g: Array
    insulin_on_board_units: Array
    basal_on_board_units: Array  # the pump's part of that
    fall_mg_dl_a_unit: Array
    rise_mg_dl_a_g: Array
    usual_bolus_units: Array
    logs_meals: Array
    logs_boluses: Array
    lacks_schedule: Array  # whether a pump's rates are acting with no schedule to compare them with
    source: Array

    def scaled(self, *, insulin: Array, carbs: Array, unlogged_carbs: Array) -> "Effects":
        """As if a unit and a gram did so many times as much, and so much of the unlogged food was really eaten.

        For one moment. The factors are (k, 1), and give the effects k rows.
        """
        return self._replace(
            carbs=carbs * self.carbs,
            spread_carbs=carbs * self.spread_carbs,
            fat_and_protein=carbs * self.fat_and_protein,
            insulin=insulin * self.insulin,
            missing_insulin=insulin * self.missing_insulin,
            unlogged_carbs=unlogged_carbs * insulin * self.unlogged_carbs,
        )

    @property
    def food(self) -> Array:
        """Logged carbs are taken to be a part of an unlogged meal, and not more on top."""
        food: Array = np.maximum(self.carbs, self.unlogged_carbs)
        return food

    @property
    def unbalanced_insulin(self) -> Array:
        """The fall that food does not make up for. It is negative where food does more."""
        unbalanced: Array = self.insulin - self.food
        return unbalanced

    @property
    def rise(self) -> Array:
        """From all that raises glucose."""
        rise: Array = self.food + self.fat_and_protein + self.missing_insulin
        return rise


def effects_at(
    moments: Moments, leads_min: Array, refinement: Refinement = UNREFINED, *, from_moment: bool = False
) -> Effects:
    """From the newest reading on. The leads count from that reading too, or with `from_moment` from the moment."""
    history = moments.history
    return _effects(
        profile_of(history),
        table_of(history.therapy),
        refinement,
        history.time_s,
        history.glucose_mg_dl,
        history.meals,
        history.retractions,
        history.boluses,
        history.basal_doses,
        history.rates,
        moments.last,
        moments.at_s,
        moments.day_fraction,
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
    schedule: Array,
    refinement: Refinement,
    time_s: Array,
    glucose: Array,
    meals: Array,
    retractions: Array,
    boluses: Array,
    basal_doses: Array,
    rates: Array,
    lasts: Array,
    moments_s: Array,
    day_fractions: Array,
    leads_min: Array,
    from_moment: bool,
) -> Effects:
    effects = _no_effects(len(lasts), len(leads_min))
    for m, last in enumerate(lasts):
        at_s = moments_s[m]
        midnight_s = midnight_before(at_s, day_fractions[m])
        scheduled = basal.scheduled_rates(schedule, rates, midnight_s, at_s)
        body = body_at(profile, scheduled, meals, boluses, basal_doses, at_s)
        leads = leads_min + ((at_s - time_s[last]) / MINUTE_S if from_moment else 0.0)
        seen = slice(0, last + 1)
        inputs = EffectInputs(time_s[seen], glucose[seen], at_s, midnight_s, leads, profile, schedule, body, refinement)

        _write_body(effects, m, inputs)
        _write_food(effects, m, inputs, meals, retractions)
        start_s = at_s - MAX_ACTION_S
        from_pump = basal_flows(body, scheduled, rates, midnight_s, start_s, at_s)
        _write_insulin(effects, m, inputs, acting_at(boluses, at_s), from_pump)
        effects.lacks_schedule[m] = np.isnan(scheduled[0, UNITS_AN_HOUR]) and basal.has_run_since(rates, start_s, at_s)
    return effects


@kernel
def _no_effects(count: int, leads: int) -> Effects:
    return Effects(
        carbs=np.zeros((count, leads)),
        spread_carbs=np.zeros((count, leads)),
        fat_and_protein=np.zeros((count, leads)),
        insulin=np.zeros((count, leads)),
        missing_insulin=np.zeros((count, leads)),
        unlogged_carbs=np.zeros((count, leads)),
        usual_bolus=np.zeros((count, leads)),
        carbs_by_age_g=np.zeros((count, len(MEAL_AGES_MIN))),
        recent_cut_mg_dl=np.zeros(count),
        carbs_on_board_g=np.zeros(count),
        insulin_on_board_units=np.zeros(count),
        basal_on_board_units=np.zeros(count),
        fall_mg_dl_a_unit=np.zeros(count),
        rise_mg_dl_a_g=np.zeros(count),
        usual_bolus_units=np.zeros(count),
        logs_meals=np.zeros(count, np.bool_),
        logs_boluses=np.zeros(count, np.bool_),
        lacks_schedule=np.zeros(count, np.bool_),
        source=np.zeros(count, np.int64),
    )


@kernel
def _write_body(effects: Effects, m: int, inputs: EffectInputs) -> None:
    body, sensitivity = inputs.body, sensitivity_of(inputs, inputs.at_s)
    effects.fall_mg_dl_a_unit[m] = sensitivity.fall_mg_dl_a_unit * inputs.refinement.insulin_factor
    effects.rise_mg_dl_a_g[m] = sensitivity.rise_mg_dl_a_g * inputs.refinement.carbs_factor
    effects.usual_bolus_units[m] = body.usual_bolus_units
    effects.logs_meals[m] = body.logs_meals
    effects.logs_boluses[m] = body.logs_boluses
    effects.source[m] = body.source.value
    usual_mg_dl = body.usual_bolus_units * effects.fall_mg_dl_a_unit[m]
    for lead, lead_min in enumerate(inputs.leads_min):
        effects.usual_bolus[m, lead] = usual_mg_dl * share_done(BOLUS, lead_min + BOLUS.delay_min)


@kernel
def _write_food(effects: Effects, m: int, inputs: EffectInputs, meals: Array, retractions: Array) -> None:
    food = carbs_effect(inputs, meals, retractions)
    effects.carbs[m] = food.rise
    effects.spread_carbs[m] = food.spread_rise
    effects.fat_and_protein[m] = food.late_rise
    effects.carbs_by_age_g[m] = food.by_age_g
    effects.carbs_on_board_g[m] = food.on_board_g


@kernel
def _write_insulin(effects: Effects, m: int, inputs: EffectInputs, boluses: Array, from_pump: Array) -> None:
    hides_meals = inputs.body.logs_boluses and not inputs.body.logs_meals
    bolus = insulin_effect(inputs, boluses, _COVERED_BY_HABIT if hides_meals else 0.0)
    pump = insulin_effect(inputs, from_pump, 0.0)
    effects.insulin_on_board_units[m] = bolus.on_board_units + pump.on_board_units
    effects.basal_on_board_units[m] = pump.on_board_units
    belief_in_a_cut = clear_of_a_low(inputs.glucose[-1], _MISSING_INSULIN_FADES_MG_DL)
    effects.recent_cut_mg_dl[m] = belief_in_a_cut * recent_cut_mg_dl(inputs, from_pump)
    for lead in range(len(inputs.leads_min)):
        fall = bolus.fall[lead] + pump.fall[lead]
        effects.insulin[m, lead] = max(fall, 0.0)
        # A curve with no action carries little of a rising trend on, so the part that the trend shows counts too.
        effects.missing_insulin[m, lead] = belief_in_a_cut * max(-bolus.whole_fall[lead] - pump.whole_fall[lead], 0.0)
        most_covered = min(_MAX_COVERED_USUAL_BOLUSES * effects.usual_bolus[m, lead], max(fall, 0.0))
        effects.unlogged_carbs[m, lead] = min(bolus.covered[lead] + pump.covered[lead], most_covered)
