"""What the forecast network's outputs mean, and the way from them to curves in mg/dL.

The network sees no entry of the last day. It gives the curves of the trace alone, and a gain for each way in
which the entries may move them. A gain is an exponential and so never negative: carbs can only raise a quantile
and lower a hazard, and insulin can only do the opposite. network_losses.py repeats these steps on tensors, so
change the two together. The corrections of the trace, the unforeseen hazard, and missing insulin apply in serving
alone, as does excess_insulin.py.
"""

from typing import NamedTuple

import numpy as np

from app.compiled import kernel, vector_kernel
from app.glucose.history import Array
from app.models.forecast.curves import (
    LOW_THRESHOLDS_MG_DL,
    MEDIAN,
    NORMAL_SCORES,
    QUANTILES,
    STEP_MIN,
    Curves,
)
from app.models.inputs import Input, Layout
from app.models.physiology.body import SensitivitySource
from app.models.physiology.carbs import MEAL_AGES_MIN
from app.models.physiology.effects import Effects

# From 15 minutes on, every sensor has a reading at each of these. 150 lets a two-hour forecast start from an old
# reading, and 210 does so for a meal's three hours.
LEADS_MIN = np.array([5.0, 10, 15, 30, 45, 60, 90, 120, 150, 210])
LEADS = len(LEADS_MIN)
CARB_FORCINGS = 1 + len(MEAL_AGES_MIN)  # the physiology's, and then one for each age of a meal
_FIRST_COMMON_LEAD = int(LEADS_MIN.searchsorted(15))


OUTPUTS = Layout(
    Input("mean", "The change to each lead, in usual changes.", width=LEADS),
    # Quantiles are the median plus sums of positive gaps, so they cannot cross.
    Input("spread", "At each lead, the median and the log of each gap.", width=LEADS * len(QUANTILES)),
    Input("carbs_gain", "The log of the share of each forcing that comes true.", width=CARB_FORCINGS * LEADS),
    Input("insulin_gain", "The same for insulin.", width=LEADS),
    Input("carbs_widening", "The logit of how unevenly carbs raise the quantiles.", width=LEADS),
    Input("insulin_widening", "The same for how insulin lowers them.", width=LEADS),
    Input("hazard", "The log hazard of a reading under 70 since the lead before; then 54.", width=2 * LEADS),
    Input("carbs_on_hazard", "The log of how much carbs lower each log hazard.", width=2 * LEADS),
    Input("insulin_on_hazard", "The same for how insulin raises it.", width=2 * LEADS),
)
_AT_MEAN = OUTPUTS.position("mean")
_AT_SPREAD = OUTPUTS.position("spread")
_AT_INSULIN_GAIN = OUTPUTS.position("insulin_gain")
_AT_CARBS_WIDENING = OUTPUTS.position("carbs_widening")
_AT_INSULIN_WIDENING = OUTPUTS.position("insulin_widening")
_AT_HAZARD = OUTPUTS.position("hazard")
_AT_CARBS_ON_HAZARD = OUTPUTS.position("carbs_on_hazard")
_AT_INSULIN_ON_HAZARD = OUTPUTS.position("insulin_on_hazard")

# What an output of zero stands for. A usual change is 12 mg/dL in 15 minutes, and levels off after an hour or two.
USUAL_CHANGE_MG_DL = (55 * (1 - np.exp(-LEADS_MIN / 60))).astype(np.float32)
USUAL_GAP = 0.25
USUAL_GAIN = 0.15
_LOG_HAZARD_A_STEP = -5.0
USUAL_LOG_HAZARD = (np.log(np.diff(LEADS_MIN, prepend=0) / STEP_MIN) + _LOG_HAZARD_A_STEP).astype(np.float32)
MAX_LOG = 3.0  # of a gap, a gain or a hazard, so that none overflows

# Real logs make insulin look nearly harmless, because people dose when glucose is about to rise. So these shares
# of the effects always count, whatever training finds.
MIN_CARBS_GAIN, MIN_INSULIN_GAIN = 0.1, 0.15
MIN_HAZARD_GAIN = 0.05
# After a pump has cut its rate, real glucose ends higher than the trace suggests, by these shares of the last hour's
# cut. They are a least-squares fit to the people of hupa and t1d_uom, and include what people do about a cut.
_RECENT_CUT_GAINS = np.interp(LEADS_MIN, [0, 15, 60], [0, 0.02, 0.12])
# On people that it has not met, the network is too sure that no low is coming. This is added under 70 and under 54.
UNFORESEEN_HAZARD_AN_HOUR = (6e-4, 3e-4)
# It learned from people who see a low coming and treat it early. Many others go deeper, so until a patient's own lows
# say otherwise, the hazards are multiplied by these.
STRANGER_HAZARD_FACTORS = (1.0, 1.5)
# From -1 to 1. Carbs raise the upper quantiles the most, and insulin lowers the lower ones the most.
QUANTILE_SIDES = (NORMAL_SCORES / NORMAL_SCORES[-1]).astype(np.float32)

# People dose for what they eat, so twice the entry does less than twice as much. These are where that sets in.
_CARBS_KNEE_G = 25.0
_INSULIN_KNEE_MG_DL = 150.0
_GUESSED_INSULIN_KNEE_MG_DL = 50.0  # where the sensitivity is a guess, a large dose also suggests that it is too high
# The share of a meal's rise that shows at each lead: it builds over about 30 minutes, and fades over about 120.
_MEAL_SHAPE = (1 - np.exp(-LEADS_MIN / 30)) * np.exp(-LEADS_MIN / 120)
_EARLY_BAND_GROWTH = 0.75  # the power of the lead with which errors grow in the first quarter hour


class Forcings(NamedTuple):
    """What each gain multiplies, in mg/dL. Each grows with its own entries, and depends on no others."""

    carbs: Array  # (n, CARB_FORCINGS, leads)
    insulin: Array  # (n, leads)


class Factors(NamedTuple):
    """A calibration's factors at each of n moments. None is negative."""

    carbs: Array  # (n, CARB_FORCINGS, leads)
    hazards: Array  # (n, 2)

    @classmethod
    def of_population(cls, count: int) -> "Factors":
        """As the networks were trained."""
        return cls(np.ones((count, CARB_FORCINGS, LEADS)), np.ones((count, len(LOW_THRESHOLDS_MG_DL))))


def forcings_of(effects: Effects) -> Forcings:
    rise_mg_dl_a_g = effects.rise_mg_dl_a_g[:, None]
    by_physiology = _levelling_off(effects.carbs, _CARBS_KNEE_G * rise_mg_dl_a_g)
    by_age = _levelling_off(effects.carbs_by_age_g, _CARBS_KNEE_G) * rise_mg_dl_a_g
    insulin_knee_mg_dl = np.where(is_guessed(effects), _GUESSED_INSULIN_KNEE_MG_DL, _INSULIN_KNEE_MG_DL)
    return Forcings(
        carbs=np.concatenate([by_physiology[:, None], by_age[..., None] * _MEAL_SHAPE], axis=1),
        insulin=_levelling_off(effects.insulin - effects.unlogged_carbs, insulin_knee_mg_dl),
    )


def is_guessed(effects: Effects) -> Array:
    """(n, 1): whether neither settings nor a habit of dosing give the patient's sensitivity."""
    guessed: Array = effects.source[:, None] >= SensitivitySource.WEIGHT.value
    return guessed


def _levelling_off(amount: Array, knee: Array | float) -> Array:
    """The amount itself while it is small, and its logarithm past the knee."""
    levelled: Array = knee * np.log1p(amount / knee)
    return levelled


def averaged(outputs: Array) -> Array:
    """(n, OUTPUTS) from the members' (members, n, OUTPUTS): the last gives the lows, and the others the curve."""
    merged: Array = outputs[:-1].sum(0) / np.float32(len(outputs) - 1)
    merged[:, _AT_HAZARD:] = outputs[-1, :, _AT_HAZARD:]
    return merged


def trace_curves(outputs: Array, now_mg_dl: Array) -> Curves:
    """The curves if nothing is logged, with no chances yet."""
    mean, quantiles = _trace_curves(outputs, now_mg_dl)
    return Curves(mean, quantiles, np.empty((len(mean), LEADS, 2)), band_bounds_chances=False)


@vector_kernel
def _trace_curves(outputs: Array, now_mg_dl: Array) -> tuple[Array, Array]:
    mean = np.empty((len(now_mg_dl), LEADS))
    quantiles = np.empty((len(now_mg_dl), LEADS, len(QUANTILES)))
    for m, now in enumerate(now_mg_dl):
        for lead in range(LEADS):
            usual = USUAL_CHANGE_MG_DL[lead]
            mean[m, lead] = now + usual * outputs[m, _AT_MEAN + lead]
            spread = outputs[m, _AT_SPREAD + lead * len(QUANTILES) :]
            band = quantiles[m, lead]
            band[MEDIAN] = now + usual * spread[MEDIAN]
            for outward in range(1, MEDIAN + 1):
                upper, lower = MEDIAN + outward, MEDIAN - outward
                band[upper] = band[upper - 1] + usual * USUAL_GAP * _positive(spread[upper])
                band[lower] = band[lower + 1] - usual * USUAL_GAP * _positive(spread[lower])
    return mean, quantiles


@vector_kernel
def _positive(log_value: float) -> float:
    return float(np.exp(min(log_value, MAX_LOG)))


@kernel
def correct_trace(mean: Array, quantiles: Array, now_mg_dl: Array, slow: Array, ceiling_mg_dl: Array) -> None:
    """Correct the trace's curves in place where the network has had nothing to learn from, or learned of people."""
    for m, now in enumerate(now_mg_dl):
        if slow[m]:  # a 15-minute sensor has no reading at the first leads, so they lie on the way to the next
            for lead in range(_FIRST_COMMON_LEAD):
                share = LEADS_MIN[lead] / LEADS_MIN[_FIRST_COMMON_LEAD]
                mean[m, lead] = now + share * (mean[m, _FIRST_COMMON_LEAD] - now)
                reach = quantiles[m, _FIRST_COMMON_LEAD] - mean[m, _FIRST_COMMON_LEAD]
                quantiles[m, lead] = mean[m, lead] + share**_EARLY_BAND_GROWTH * reach
        for lead in range(LEADS):  # the band keeps its top, since the low may have been real and treated
            mean[m, lead] = min(mean[m, lead], ceiling_mg_dl[m])


def learned_rises(outputs: Array, forcings: Forcings) -> Array:
    """(n, CARB_FORCINGS, leads): what each forcing of the carbs adds, beyond the share that always counts."""
    log_gains = outputs[:, OUTPUTS.span("carbs_gain")].reshape(-1, CARB_FORCINGS, LEADS)
    rises: Array = forcings.carbs * USUAL_GAIN * np.exp(np.minimum(log_gains, MAX_LOG))
    return rises


def add_entries(curves: Curves, outputs: Array, effects: Effects, factors: Factors) -> None:
    """Move the trace's curves in place by the logged entries, and fill in the chances of a low."""
    forcings = forcings_of(effects)
    by_physiology = np.ascontiguousarray(forcings.carbs[:, 0])
    rise = MIN_CARBS_GAIN * by_physiology + (factors.carbs * learned_rises(outputs, forcings)).sum(axis=1)
    _shift(curves.mean, curves.quantiles, outputs, rise, forcings.insulin)
    _write_chances(curves.p_low, outputs, by_physiology, forcings.insulin, factors.hazards)
    _add_missing_insulin(curves, effects)


def _add_missing_insulin(curves: Curves, effects: Effects) -> None:
    """The chances of a low stay, since a pump cuts its rate when it expects one."""
    rise = MIN_INSULIN_GAIN * effects.missing_insulin + effects.recent_cut_mg_dl[:, None] * _RECENT_CUT_GAINS
    curves.mean[:] += rise
    curves.quantiles[:] += rise[..., None]


@kernel
def _shift(mean: Array, quantiles: Array, outputs: Array, rises: Array, insulin: Array) -> None:
    for m in range(len(mean)):
        own = outputs[m]
        for lead in range(LEADS):
            rise = rises[m, lead]
            fall = insulin[m, lead] * (MIN_INSULIN_GAIN + USUAL_GAIN * _positive(own[_AT_INSULIN_GAIN + lead]))
            widening = rise * _share(own[_AT_CARBS_WIDENING + lead]) + fall * _share(own[_AT_INSULIN_WIDENING + lead])
            mean[m, lead] += rise - fall
            for quantile, side in enumerate(QUANTILE_SIDES):
                quantiles[m, lead, quantile] += rise - fall + side * widening


@kernel
def _share(logit: float) -> float:
    return float(0.5 + 0.5 * np.tanh(logit / 2))


@kernel
def _write_chances(p_low: Array, outputs: Array, carbs: Array, insulin: Array, hazard_factors: Array) -> None:
    for m in range(len(p_low)):
        own = outputs[m]
        for low in range(2):
            hazard = 0.0
            for lead in range(LEADS):
                column = low * LEADS + lead
                carbs_gain = MIN_HAZARD_GAIN + USUAL_GAIN * _positive(own[_AT_CARBS_ON_HAZARD + column])
                insulin_gain = MIN_HAZARD_GAIN + USUAL_GAIN * _positive(own[_AT_INSULIN_ON_HAZARD + column])
                forcing = (insulin_gain * insulin[m, lead] - carbs_gain * carbs[m, lead]) / USUAL_CHANGE_MG_DL[lead]
                hazard += _positive(own[_AT_HAZARD + column] + USUAL_LOG_HAZARD[lead] + forcing)
                unforeseen = UNFORESEEN_HAZARD_AN_HOUR[low] * LEADS_MIN[lead] / 60
                p_low[m, lead, low] = 1 - np.exp(-(hazard + unforeseen) * hazard_factors[m, low])
