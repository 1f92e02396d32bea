"""What the forecast network's outputs mean: the targets, the losses that teach them, and the way back to mg/dL."""

from enum import Enum, auto
from typing import Any

import numpy as np

from app.compiled import vector_kernel
from app.glucose.history import Array, History
from app.models import neural
from app.models.forecast.curves import BELOW_54, BELOW_70, LEADS_MIN, LOW_THRESHOLDS_MG_DL, MEDIAN, QUANTILES, Curves
from app.models.forecast.outcomes import lowest_ahead, outcomes
from app.models.inputs import Input, Layout
from app.models.readiness import Moments


class Group(Enum):
    CURVE = auto()
    LOWS = auto()


_LEADS = len(LEADS_MIN)
OUTPUTS = Layout(
    Input("mean", Group.CURVE, "The change to each lead, in usual changes.", width=_LEADS),
    Input("hazard_70", Group.LOWS, "The log hazard of a reading under 70 in each step.", width=_LEADS),
    Input("hazard_54", Group.LOWS, "The same under 54.", width=_LEADS),
    # Quantiles are the median plus sums of positive gaps, so they cannot cross.
    Input("spread", Group.CURVE, "At each lead, the median and the log of each gap.", width=_LEADS * len(QUANTILES)),
)
TARGETS = Layout(
    Input("change", Group.CURVE, "The change to each lead, in usual changes; NaN if unknown.", width=_LEADS),
    Input("below_70", Group.LOWS, "Whether a reading under 70 came by each lead; NaN if unknown.", width=_LEADS),
    Input("below_54", Group.LOWS, "The same under 54.", width=_LEADS),
    Input("weight", Group.CURVE, "The person's weight in the loss."),
)
_AT_MEAN = OUTPUTS.position("mean")
_AT_HAZARD_70 = OUTPUTS.position("hazard_70")
_AT_HAZARD_54 = OUTPUTS.position("hazard_54")
_AT_SPREAD = OUTPUTS.position("spread")

# A usual change is 12 mg/dL in 15 minutes, and grows a little more slowly than the lead.
_USUAL_CHANGE_MG_DL = (12 * (LEADS_MIN / 15) ** 0.8).astype(np.float32)
_USUAL_GAP = np.float32(0.25)  # between neighbouring quantiles, when the output is zero
_MAX_LOG_GAP = np.float32(5)
_USUAL_LOG_HAZARD, _MAX_LOG_HAZARD = -5, 3.0

# Tuned weights in the losses. The lead of 15 minutes is the one most asked for, and serious lows are the rarer.
_LEAD_WEIGHTS = np.select([LEADS_MIN == 15, LEADS_MIN <= 30], [5.0, 1.5], 0.4).astype(np.float32)
_PINBALL_WEIGHT = 0.25
_LOW_WEIGHTS = {"70": 10.0, "54": 30.0}
_MIN_PERSON_SPREAD = 0.4  # in usual changes; it caps the weight of a very calm person
_TINY_CHANCE = 1e-6


def targets_at(history: History, moments: Moments) -> Array:
    """(n, TARGETS) as float32."""
    change = (outcomes(history, moments.at_s) - moments.glucose_mg_dl[:, None]) / _USUAL_CHANGE_MG_DL
    lowest = lowest_ahead(history, moments.at_s)
    below_70, below_54 = (np.where(np.isnan(lowest), np.nan, lowest < limit) for limit in LOW_THRESHOLDS_MG_DL)
    # Scores are taken person by person, so a calm history counts as much as a wild one.
    spread = np.sqrt((np.nansum(change**2) + 1) / (np.isfinite(change).sum() + 1))
    weight = np.full(len(moments), 1 / max(spread, _MIN_PERSON_SPREAD))
    targets = TARGETS.table({"change": change, "below_70": below_70, "below_54": below_54, "weight": weight})
    return targets.astype(np.float32)


def curve_loss(ops: Any) -> neural.Loss:
    """Squared error for the mean, and the pinball loss for the quantiles."""
    gap, quantile = np.indices((len(QUANTILES), len(QUANTILES)))
    adds = (gap > MEDIAN) & (gap <= quantile)
    subtracts = (gap < MEDIAN) & (gap >= quantile)
    gaps_to_offsets = _USUAL_GAP * (adds.astype(np.float32) - subtracts)
    levels = QUANTILES.astype(np.float32)
    tail_weights = (0.25 / (levels * (1 - levels))) ** 0.5  # 1 at the median; or the outer ones would hardly count

    def loss(targets: Any, outputs: Any) -> Any:
        change = targets[:, TARGETS.span("change")]
        known = ops.cast(ops.logical_not(ops.isnan(change)), "float32")
        change = ops.where(ops.isnan(change), 0.0, change)
        weight = targets[:, TARGETS.span("weight")]

        spread = ops.reshape(outputs[:, OUTPUTS.span("spread")], (-1, len(QUANTILES)))
        offsets = ops.matmul(ops.exp(ops.minimum(spread, _MAX_LOG_GAP)), gaps_to_offsets)
        miss = ops.reshape(change, (-1, 1)) - (offsets + spread[:, MEDIAN : MEDIAN + 1])
        pinball = ops.reshape(ops.matmul(ops.relu(-miss) + levels * miss, tail_weights[:, None]), (-1, _LEADS))
        squared = (weight * (change - outputs[:, OUTPUTS.span("mean")])) ** 2
        return ops.mean(known * _LEAD_WEIGHTS * (_PINBALL_WEIGHT * weight * pinball + squared), axis=1)

    return loss


def low_loss(ops: Any) -> neural.Loss:
    """The log loss of a hazard for each step, so that the chance of a low can only grow with the lead."""
    running_sum = np.triu(np.ones((_LEADS, _LEADS), np.float32))

    def loss(targets: Any, outputs: Any) -> Any:
        total = 0.0
        for threshold, weight in _LOW_WEIGHTS.items():
            came = targets[:, TARGETS.span(f"below_{threshold}")]
            log_hazard = outputs[:, OUTPUTS.span(f"hazard_{threshold}")] + _USUAL_LOG_HAZARD
            hazard = ops.matmul(ops.exp(ops.minimum(log_hazard, _MAX_LOG_HAZARD)), running_sum)
            if_came = -ops.log(_TINY_CHANCE - ops.expm1(-hazard))
            surprise = ops.where(came == 1, if_came, ops.where(came == 0, hazard, 0.0))
            total += weight * ops.mean(surprise, axis=1)
        return total

    return loss


def decode(outputs: Array, now_mg_dl: Array) -> Curves:
    """The curves that the members' outputs (members, n, OUTPUTS) stand for."""
    return Curves(*_decode(outputs, now_mg_dl))


@vector_kernel
def _decode(outputs: Array, now_mg_dl: Array) -> tuple[Array, Array, Array]:
    mean = np.empty((len(now_mg_dl), _LEADS))
    quantiles = np.empty((len(now_mg_dl), _LEADS, len(QUANTILES)))
    p_low = np.empty((len(now_mg_dl), _LEADS, 2))
    for m, now in enumerate(now_mg_dl):
        curve = outputs[:-1, m].sum(0) / np.float32(len(outputs) - 1)
        lows = outputs[-1, m]
        hazard_70 = hazard_54 = 0.0
        for lead in range(_LEADS):
            usual = _USUAL_CHANGE_MG_DL[lead]
            mean[m, lead] = now + usual * curve[_AT_MEAN + lead]

            spread = curve[_AT_SPREAD + lead * len(QUANTILES) :]
            band = quantiles[m, lead]
            band[MEDIAN] = now + usual * spread[MEDIAN]
            for outward in range(1, MEDIAN + 1):
                upper, lower = MEDIAN + outward, MEDIAN - outward
                band[upper] = band[upper - 1] + usual * _USUAL_GAP * np.exp(min(spread[upper], _MAX_LOG_GAP))
                band[lower] = band[lower + 1] - usual * _USUAL_GAP * np.exp(min(spread[lower], _MAX_LOG_GAP))

            hazard_70 += np.exp(min(lows[_AT_HAZARD_70 + lead] + _USUAL_LOG_HAZARD, _MAX_LOG_HAZARD))
            hazard_54 += np.exp(min(lows[_AT_HAZARD_54 + lead] + _USUAL_LOG_HAZARD, _MAX_LOG_HAZARD))
            p_low[m, lead, BELOW_70] = 1 - np.exp(-hazard_70)
            p_low[m, lead, BELOW_54] = 1 - np.exp(-hazard_54)
    return mean, quantiles, p_low
