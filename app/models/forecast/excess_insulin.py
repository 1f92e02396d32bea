"""Insulin that neither carbs nor the patient's usual dosing accounts for, in the default forecast's curves.

Training hardly meets such doses, so this part is physiology alone.
"""

from typing import NamedTuple

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array
from app.glucose.units import SENSOR_LOW_MG_DL
from app.models.forecast.curves import LOW_THRESHOLDS_MG_DL, QUANTILES, Curves, chance_under
from app.models.forecast.network_outputs import LEADS, LEADS_MIN, USUAL_CHANGE_MG_DL, is_guessed
from app.models.physiology.effects import Effects

# It acts in full on the lower half of the band, and hardly on its top, since there may be a meal that nobody logged.
_EXCESS_SHARES = np.interp(QUANTILES, [0.5, QUANTILES[-1]], [1.0, 0.1])
# With a guessed sensitivity, such an excess may be the ordinary dose of someone who needs much insulin. The lower
# edge of the band still takes all of it, and the rest takes only the part that is believed.
_DOUBTED_EXCESS_SHARES = np.interp(QUANTILES, [0.1, 0.5], [1.0, 0.0])
_GUESSED_CARBS_COVER = 2.0  # a meal may call for so many times the insulin that the guessed carb ratio gives
_MAX_BELIEVED_EXCESS_MG_DL = 2.5 * USUAL_CHANGE_MG_DL
_MAX_ORDINARY_USUAL_BOLUSES = 5.0  # real first days hold doses of over three times the guess; the rest is an overdose
# Glucose that is heading high calls for a large dose. Belief fades over this range of the trace's own forecast.
_BELIEF_FADES_MG_DL = (120.0, 160.0)
_BELIEF_LEAD = int(LEADS_MIN.searchsorted(60))
_CHANCE_SETS_IN_MG_DL = float(USUAL_CHANGE_MG_DL[LEADS_MIN.searchsorted(15)])  # so that the chance does not jump


class Excess(NamedTuple):
    """Each is a fall (n, leads)."""

    whole_mg_dl: Array
    believed_mg_dl: Array  # the part that likely comes true


def of(trace_curves: Curves, effects: Effects) -> Excess:
    """From the curves before any entry has moved them."""
    whole_mg_dl = np.maximum(effects.unbalanced_insulin - effects.usual_bolus, 0.0)
    return Excess(whole_mg_dl, np.where(is_guessed(effects), _believed_excess(trace_curves.mean, effects), whole_mg_dl))


def add(curves: Curves, excess: Excess) -> None:
    """Lower the curves and raise the chances, in place."""
    _add(curves.mean, curves.quantiles, curves.p_low, *excess)


def _believed_excess(trace_mean: Array, effects: Effects) -> Array:
    """(n, leads): the part of the excess insulin that likely comes true, if the sensitivity is a guess.

    The belief reads the trace alone. If it read the doses, one more of them could raise the curve.
    """
    food_mg_dl = np.maximum(_GUESSED_CARBS_COVER * effects.carbs, effects.unlogged_carbs)
    excess_mg_dl = np.maximum(effects.insulin - food_mg_dl - effects.usual_bolus, 0.0)
    limited_mg_dl = _MAX_BELIEVED_EXCESS_MG_DL * np.tanh(excess_mg_dl / _MAX_BELIEVED_EXCESS_MG_DL)
    belief = np.interp(trace_mean[:, _BELIEF_LEAD], _BELIEF_FADES_MG_DL, (1.0, 0.0))
    overdose_mg_dl = effects.insulin - food_mg_dl - _MAX_ORDINARY_USUAL_BOLUSES * effects.usual_bolus
    believed_mg_dl: Array = np.maximum(belief[:, None] * limited_mg_dl, overdose_mg_dl)
    return believed_mg_dl


@kernel
def _add(mean: Array, quantiles: Array, p_low: Array, excess_mg_dl: Array, believed_mg_dl: Array) -> None:
    for m in range(len(mean)):
        for lead in range(LEADS):
            excess = excess_mg_dl[m, lead]
            if excess <= 0:
                continue
            believed = believed_mg_dl[m, lead]
            band = quantiles[m, lead]
            mean[m, lead] = _lowered(mean[m, lead], believed)
            for quantile, share in enumerate(_EXCESS_SHARES):
                fall = share * believed + _DOUBTED_EXCESS_SHARES[quantile] * (excess - believed)
                band[quantile] = _lowered(band[quantile], fall)
            weight = 1 - np.exp(-excess / _CHANCE_SETS_IN_MG_DL)
            for low, threshold in enumerate(LOW_THRESHOLDS_MG_DL):
                p_low[m, lead, low] = max(p_low[m, lead, low], weight * chance_under(band, threshold))


@kernel
def _lowered(glucose_mg_dl: float, fall_mg_dl: float) -> float:
    """Less the fall, but ever more slowly towards the lowest value that a sensor shows."""
    room_mg_dl = glucose_mg_dl - SENSOR_LOW_MG_DL
    if room_mg_dl <= 0:
        return glucose_mg_dl
    return float(SENSOR_LOW_MG_DL + room_mg_dl * np.exp(-fall_mg_dl / room_mg_dl))
