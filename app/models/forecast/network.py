"""The default method: an ensemble of dense networks that give the mean, quantiles and risk of a low."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from app.compiled import vector_kernel
from app.glucose.history import Array, History
from app.glucose.units import DAY_S, LOW_MG_DL, MINUTE_S, VERY_LOW_MG_DL
from app.models import neural
from app.models.base import Training, Weights, require
from app.models.forecast import features, personal
from app.models.forecast.base import (
    CONTEXT_S,
    LEADS_MIN,
    MEDIAN,
    QUANTILES,
    Case,
    Curves,
    Forecaster,
    fit_moments,
    lowest_ahead,
    outcomes,
)
from app.models.readiness import Moments

_LEADS = len(LEADS_MIN)
_PER_LEAD = len(QUANTILES) + 3  # the quantiles, the mean, and two hazards of a low
_UNIT_MG_DL = (12 * (LEADS_MIN / 15) ** 0.8).astype(np.float32)  # a usual change over each lead
_LEAD_WEIGHT = np.where(LEADS_MIN == 15, 5.0, np.where(LEADS_MIN <= 30, 1.5, 0.4)).astype(np.float32)
_INPUT_SCALE = np.float32(0.55)  # to the size of the hidden units, so that one penalty suits both
_GAP = np.float32(0.25)  # the distance between neighbouring quantiles when the output is zero


class QuantileNetwork(Forecaster):
    method = "quantile_net"
    calibration_span_s = personal.SPAN_S + CONTEXT_S
    defaults = {
        "members": 4,  # the last gives the chance of a low: one network that does both does each worse
        "hidden": [128, 64],
        "moments_per_person": 16_000,
        "epochs": 8,
        "batch": 1024,
        "learning_rate": 0.004,
        "weight_decay": 0.25,
        "dropout": 0.05,
        "jitter": 0.3,
    }

    def __init__(self, weights: Weights) -> None:
        super().__init__(weights)
        members = neural.members_of(weights)
        # Stacked, so that one matrix product runs all the members.
        self._layers = [np.stack([np.atleast_2d(array) for array in layer]) for layer in zip(*members, strict=True)]

    def _population(self, moments: Sequence[Moments]) -> tuple[Curves, Array]:
        """The curves before any calibration, and what a calibration may correct them from."""
        x = neural.standardise(self.weights.arrays, np.concatenate([_inputs(each) for each in moments]))
        hidden, raw = neural.forward(self._layers, x)
        curves = Curves(*_decode(raw, np.concatenate([each.glucose_mg_dl for each in moments])))
        return curves, np.concatenate([hidden[0], _INPUT_SCALE * x[:, features.PERSONAL_COLUMNS]], axis=1)

    def _curves(self, cases: Sequence[Case]) -> Curves:
        curves, hidden = self._population([case.moments for case in cases])
        personal.apply_all(curves, cases, hidden)
        return curves

    def calibrate(self, history: History) -> Weights:
        moments = personal.recent_moments(history)
        return personal.fit(moments, *self._population([moments]))

    @classmethod
    def _fit(cls, histories: Sequence[History], training: Training) -> dict[str, Array]:
        settings = training.settings
        x, y = _examples(histories, settings["moments_per_person"], training.rng())
        losses = [_loss] * (settings["members"] - 1) + [_low_loss]
        jitter = settings["jitter"] * features.SLOW_MOVING
        return neural.fit_ensemble(
            x, y, _LEADS * _PER_LEAD, losses, training, dropout=settings["dropout"], jitter=jitter
        )


def _inputs(moments: Moments, span_s: Array | None = None) -> Array:
    history = moments.history
    return features.features(
        history.time_s,
        history.glucose_mg_dl,
        history.meals,
        history.boluses,
        -1 if history.condition is None else int(history.condition == "type1"),
        moments.last,
        moments.at_s,
        moments.day_fraction,
        np.full(len(moments), CONTEXT_S) if span_s is None else span_s,
    )


def _examples(histories: Sequence[History], per_person: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Inputs, and as targets: the changes, whether each low came, and the person's weight in the loss.

    Some examples lose their past, their log, their condition or two readings in three, as requests do.
    """
    inputs, targets = [], []
    for history in histories:
        views = [(history, per_person)]
        if len(history) > 1 and np.median(np.diff(history.time_s)) < 7 * MINUTE_S:
            views.append((history.thinned(3), min(per_person, len(history)) // 25))
        for view, count in views:
            moments = fit_moments(view)
            if len(moments) < 12:
                continue
            moments = moments.take(np.sort(rng.permutation(len(moments))[:count]))
            size = len(moments)
            short_s = np.exp(rng.uniform(np.log(31 * MINUTE_S), np.log(DAY_S), size))
            x = _inputs(moments, np.where(rng.random(size) < 0.1, short_s, CONTEXT_S))
            x[rng.random(size) < 0.15, features.LOG_COLUMNS] = 0
            x[rng.random(size) < 0.25, features.CONDITION_COLUMNS] = 0
            change = (outcomes(history, moments.at_s) - moments.glucose_mg_dl[:, None]) / _UNIT_MG_DL
            lowest = lowest_ahead(history.time_s, history.glucose_mg_dl, moments.at_s)
            lows = [np.where(np.isnan(lowest), np.nan, lowest < limit) for limit in (LOW_MG_DL, VERY_LOW_MG_DL)]
            # Scores are taken person by person, so a calm record counts as much as a wild one.
            spread = np.sqrt((np.nansum(change**2) + 1) / (np.isfinite(change).sum() + 1))
            inputs.append(x)
            targets.append(np.column_stack([change, *lows, np.full(size, 1 / max(spread, 0.4))]).astype(np.float32))
    require(sum(map(len, inputs)), 500, "readings to learn from")
    return np.concatenate(inputs), np.concatenate(targets)


def _loss(ops: Any) -> neural.Loss:
    # Quantiles are the median plus sums of positive gaps, so they cannot cross.
    index = np.arange(len(QUANTILES))
    above = (index[:, None] > MEDIAN) & (index[:, None] <= index)
    below = (index[:, None] < MEDIAN) & (index[:, None] >= index)
    outward = _GAP * (above.astype(np.float32) - below)
    levels = QUANTILES.astype(np.float32)
    tails = (0.25 / (levels * (1 - levels))) ** 0.5  # or the outer quantiles would hardly count

    def loss(y: Any, raw: Any) -> Any:
        known = ops.cast(ops.logical_not(ops.isnan(y)), "float32")
        y = ops.where(ops.isnan(y), 0.0, y)
        change, weight = y[:, :_LEADS], y[:, -1:]
        spread = ops.reshape(raw[:, 3 * _LEADS :], (-1, len(QUANTILES)))
        quantiles = ops.matmul(ops.exp(ops.minimum(spread, 5.0)), outward) + spread[:, MEDIAN : MEDIAN + 1]
        miss = ops.reshape(change, (-1, 1)) - quantiles
        pinball = ops.reshape(ops.matmul(ops.relu(-miss) + levels * miss, tails[:, None]), (-1, _LEADS))
        error = 0.25 * weight * pinball + (weight * (change - raw[:, :_LEADS])) ** 2
        return ops.mean(known[:, :_LEADS] * _LEAD_WEIGHT * error, axis=1)

    return loss


def _low_loss(ops: Any) -> neural.Loss:
    """A hazard for each step, so that the chance of a low can only grow with the horizon."""
    so_far = np.triu(np.ones((_LEADS, _LEADS), np.float32))

    def loss(y: Any, raw: Any) -> Any:
        total = 0.0
        for part, rarity in ((slice(_LEADS, 2 * _LEADS), 10.0), (slice(2 * _LEADS, 3 * _LEADS), 30.0)):
            came, hazard = y[:, part], ops.matmul(ops.exp(ops.minimum(raw[:, part] - 5, 3.0)), so_far)
            surprise = ops.where(came == 1, -ops.log(1e-6 - ops.expm1(-hazard)), ops.where(came == 0, hazard, 0.0))
            total += rarity * ops.mean(surprise, axis=1)
        return total

    return loss


@vector_kernel
def _decode(raw: Array, now: Array) -> tuple[Array, Array, Array]:
    """Average the members' outputs (members, n, outputs) and undo the coding that the losses set."""
    count, width = len(now), len(QUANTILES)
    mean, quantiles = np.empty((count, _LEADS)), np.empty((count, _LEADS, width))
    p_low = np.empty((count, _LEADS, 2))
    for m in range(count):
        out, hazards = raw[:-1, m].sum(0) / np.float32(len(raw) - 1), raw[-1, m]
        under_70 = under_54 = 0.0
        for k in range(_LEADS):
            unit, band, spread = _UNIT_MG_DL[k], quantiles[m, k], out[3 * _LEADS + k * width :]
            mean[m, k] = now[m] + unit * out[k]
            band[MEDIAN] = now[m] + unit * spread[MEDIAN]
            for q in range(1, MEDIAN + 1):
                band[MEDIAN + q] = band[MEDIAN + q - 1] + unit * _GAP * np.exp(min(spread[MEDIAN + q], np.float32(5)))
                band[MEDIAN - q] = band[MEDIAN - q + 1] - unit * _GAP * np.exp(min(spread[MEDIAN - q], np.float32(5)))
            under_70 += np.exp(min(hazards[_LEADS + k] - 5, 3.0))
            under_54 += np.exp(min(hazards[2 * _LEADS + k] - 5, 3.0))
            p_low[m, k] = 1 - np.exp(-under_70), 1 - np.exp(-under_54)
    return mean, quantiles, p_low
