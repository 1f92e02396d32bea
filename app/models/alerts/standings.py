"""How one reading stands to the rules of each side.

Readings and limits are compared in whole mg/dL, as `consensus` counts its ranges. So 3.9 mmol/L is a limit of 70.
"""

import math
from typing import NamedTuple

from app.glucose.units import LOW_MG_DL, MINUTE_S
from app.models.alerts import lookback
from app.models.alerts.observations import Observation
from app.models.alerts.rules import Alarm, Rules

_CLOCK_JITTER_S = 30.0  # a sensor's five minutes may be this much short

_CALM_SHARE = 0.5  # of the rule's chance


class Standing(NamedTuple):
    time_s: float
    rule_met: Alarm | None  # the most urgent one
    margin_mg_dl: float  # how far glucose is within the limit that a recovery has to clear; negative if beyond it
    urgent_margin_mg_dl: float  # the same for the urgent limit; infinite without one
    is_calm: bool = True  # whether the forecast, too, is well clear of an alarm
    awaits_forecast: bool = False  # whether no rule is met so far, but a forecast that is missing might meet one


def to_lows(rules: Rules, observation: Observation) -> Standing | None:
    """None if no rule watches for lows."""
    if not (rules.low_soon_chance or rules.low_mg_dl or rules.urgent_low_mg_dl):
        return None
    glucose_mg_dl = round(observation.glucose_mg_dl)
    low_margin_mg_dl = glucose_mg_dl - round(rules.low_mg_dl) if rules.low_mg_dl else math.inf
    urgent_margin_mg_dl = glucose_mg_dl - round(rules.urgent_low_mg_dl) if rules.urgent_low_mg_dl else math.inf
    margin_mg_dl = min(low_margin_mg_dl, urgent_margin_mg_dl)
    if rules.low_soon_chance or not rules.low_mg_dl:  # only the `low` rule, on its own, can call less than 70 recovered
        margin_mg_dl = min(margin_mg_dl, glucose_mg_dl - LOW_MG_DL)

    alarm: Alarm | None = None
    is_calm = True
    if rules.low_soon_chance:
        chance = _chance_of_a_low(observation)
        alarm = "low_soon" if chance >= rules.low_soon_chance or observation.insulin_brings_low else None
        is_calm = alarm is None and chance < _CALM_SHARE * rules.low_soon_chance and not observation.awaits_forecast
    if low_margin_mg_dl < 0:
        alarm = "low"
    if urgent_margin_mg_dl < 0:
        alarm = "urgent_low"
    awaits_forecast = alarm is None and observation.awaits_forecast
    return Standing(observation.time_s, alarm, margin_mg_dl, urgent_margin_mg_dl, is_calm, awaits_forecast)


def to_highs(rules: Rules, observation: Observation, *, is_under_way: bool) -> Standing | None:
    """None if no rule watches for highs. A high that is under way need not last again."""
    if not (rules.high_mg_dl or rules.urgent_high_mg_dl):
        return None
    glucose_mg_dl = round(observation.glucose_mg_dl)
    high_margin_mg_dl = round(rules.high_mg_dl) - glucose_mg_dl if rules.high_mg_dl else math.inf
    urgent_margin_mg_dl = round(rules.urgent_high_mg_dl) - glucose_mg_dl if rules.urgent_high_mg_dl else math.inf

    alarm: Alarm | None = None
    if urgent_margin_mg_dl < 0:
        alarm = "urgent_high"
    elif high_margin_mg_dl < 0 and (is_under_way or _has_high_lasted(rules, observation)):
        alarm = "high"
    return Standing(observation.time_s, alarm, min(high_margin_mg_dl, urgent_margin_mg_dl), urgent_margin_mg_dl)


def has_lasted(since_s: float | None, minutes: float, until_s: float) -> bool:
    return since_s is not None and until_s - since_s >= minutes * MINUTE_S - _CLOCK_JITTER_S


def _chance_of_a_low(observation: Observation) -> float:
    """A reading under 70 makes certain what `low_soon` foretells, also where the `low` rule is lower or off."""
    if round(observation.glucose_mg_dl) < LOW_MG_DL:
        return 1.0
    if observation.chance is None:
        return float(lookback.is_falling_to_a_low(observation))
    return observation.chance


def _has_high_lasted(rules: Rules, observation: Observation) -> bool:
    if not (rules.high_mg_dl and rules.high_for_min):
        return True
    since_s = lookback.high_since_s(observation, round(rules.high_mg_dl))
    return has_lasted(since_s, rules.high_for_min, observation.time_s)
