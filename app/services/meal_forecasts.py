"""What a meal will do."""

import math

import numpy as np
import sqlalchemy as sa

from app.errors import Notice
from app.glucose.history import Array
from app.glucose.units import MINUTE_S, Unit, in_unit
from app.models.meal_response.base import MINUTES, SMALLEST_MEAL_G, MealResponder
from app.models.meal_response.hierarchical import CONTEXT_S
from app.models.readiness import fit_moment
from app.services.context import Answer, Context, provenance
from app.store import calibrations, histories
from app.store.database import to_time
from app.store.patients import Patient

_USUAL_DOSING = Notice(
    "usual_dosing_assumed",
    "The curve assumes that insulin is taken as it usually is for such a meal. It is no dosing advice.",
)
_FIBER = Notice("fiber_exceeds_carbs", "`fiber_g` is more than `carbs_g`, which should include it.")
_UNUSUAL = Notice(
    "unusual_portion", "The model learned from meals of 10 to 250 g of carbs, so this curve is less sure."
)
_KCAL_A_GRAM = np.array([4, 4, 9])


def _doubts(nutrients: Array) -> list[Notice]:
    carbs_g, _, _, fiber_g, calories = nutrients
    notices = [_FIBER] * bool(fiber_g > carbs_g) + [_UNUSUAL] * (not SMALLEST_MEAL_G <= carbs_g <= 250)
    implied = float(np.nansum(nutrients[:3] * _KCAL_A_GRAM))
    excess = (
        calories - implied if np.isfinite(nutrients[:3]).all() else min(calories - implied, 0)
    )  # a macro not given may fill it
    if math.isfinite(calories) and abs(excess) > max(0.25 * implied, 50):
        notices.append(
            Notice("calories_mismatch", f"`calories` is far from the {implied:.0f} kcal that the macros give.")
        )
    return notices


def forecast(
    context: Context,
    connection: sa.Connection,
    patient: Patient,
    nutrients: Array,
    *,
    at_s: float,
    level: float,
    method: str | None,
    unit: Unit,
) -> Answer:
    version, model = context.active(connection, patient.tenant_id, MealResponder, method)
    history = histories.load(connection, patient, at_s - CONTEXT_S, at_s)
    moment = fit_moment(history, at_s, needs_trend=False)
    personal = calibrations.in_force(connection, patient.id, model.kind, version, at_s)
    response = model.respond(moment, nutrients, level, personal and personal.weights)
    takes_insulin = patient.condition == "type1" or histories.has_doses(connection, patient.id, at_s - CONTEXT_S, at_s)
    notices = moment.notices() + response.notices + _doubts(nutrients) + [_USUAL_DOSING] * takes_insulin
    answer = provenance(model, version, personal and personal.version, notices, simulated=patient.simulated)
    answer["model"]["personal"] = response.meals_learned > 0
    peak, minutes_to_peak = response.peak
    return answer | {
        "at": to_time(at_s),
        "unit": unit,
        "level": level,
        "last_reading": {"time": to_time(history.time_s[-1]), "glucose": in_unit(history.glucose_mg_dl[-1], unit)},
        "points": [
            {"minutes": int(minutes), "time": to_time(at_s + minutes * MINUTE_S)}
            | {name: in_unit(value, unit) for name, value in zip(("glucose", "lower", "upper"), point, strict=True)}
            for minutes, point in zip(MINUTES[1:], response.points[1:], strict=True)
        ],
        "peak": in_unit(peak, unit),
        "minutes_to_peak": minutes_to_peak,
        "iauc_2h": in_unit(response.iauc_2h, unit),
        "p_above_180": round(response.p_above_180, 3),
        "meals_learned": response.meals_learned,
    }
