"""The answers of a release that were wrong, and how a recorded call gets the same numbers today."""

import re
from dataclasses import replace

import numpy as np

from app.glucose.units import LOW_MG_DL
from app.models.forecast import network_outputs
from app.models.hypo_risk import base as hypo_risk
from app.models.logistic import sigmoid
from app.models.meal_response import planning
from app.models.night_risk import base as night_risk
from app.models.physiology.effects import Effects


def as_asked_today(call):
    """The recorded call, with whatever it now takes to get the recorded answer."""
    if _assumed_usual_dosing_at_a_low(call):
        return call | {"body": call["body"] | {"insulin": "usual"}}
    return call


def _assumed_usual_dosing_at_a_low(call):
    """Release 0.1.0 assumed a meal's usual bolus also for the sugar that ends a low."""
    if not call["path"].endswith("/meal-forecast") or call["status"] != 200 or "insulin" in call["answer"]:
        return False
    return call["answer"]["last_reading"]["glucose"] < LOW_MG_DL


def leave_out_fat_and_protein(monkeypatch):
    """Up to release 0.2.0 they added nothing to `if_no_action`, or to a meal's curve on logged insulin."""
    late_portion_of = planning.late_portion_of
    monkeypatch.setattr(planning, "late_portion_of", lambda *meal: late_portion_of(*meal)._replace(grams=0.0))
    monkeypatch.setattr(Effects, "fat_and_protein", 0.0)


def leave_weekly_effects_on_the_score(monkeypatch):
    """Up to release 0.2.0 they were parts of the method's score and not of the log odds, and minirocket gave none."""

    def as_released(factor, _link):
        return replace(factor, effect=None) if factor.name == "shape_of_the_week" else factor

    monkeypatch.setattr(hypo_risk, "on_log_odds", as_released)


def understate_serious_lows(monkeypatch):
    """Up to release 0.2.0 `p_below_54` was too small for strangers."""
    monkeypatch.setattr(network_outputs, "STRANGER_HAZARD_FACTORS", (1.0, 1.0))


def leave_the_picture_out_of_the_night(monkeypatch):
    """Up to release 0.2.0 the night's risk knew nothing of the forecast, and could be far under its two hours."""
    monkeypatch.setattr(
        night_risk, "_with_picture", lambda fitted, _: float(sigmoid(np.asarray(fitted)).clip(0.01, 0.99))
    )


def with_comparable_night_factors(answer):
    """Up to release 0.2.0 the night judged the direction by a rule of its own, which could contradict the arrow.

    And the effect of a low could lead past the highest probability that is stated.
    """
    if not isinstance(answer, dict) or "nights_learned" not in answer:
        return answer
    direction = re.compile(r" and (steady|rising|falling)( fast| slowly)?")
    factors = [each | {"text": direction.sub("", each["text"])} for each in answer["factors"]]
    return answer | {"factors": [each | {"effect": 0} if each["name"] == "already_low" else each for each in factors]}
