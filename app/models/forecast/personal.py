"""Fit a forecast to one patient from their own recent errors.

The centre gets a ridge correction from the network's last layer, a few of its inputs and the patient's usual
day. The band is then stretched until it would have held its level. Both shrink to nothing on a short record.
"""

from collections.abc import Sequence

import numpy as np

from app.compiled import vector_kernel
from app.glucose.faults import STUCK
from app.glucose.history import Array, History
from app.glucose.units import DAY_S
from app.models.base import Weights, require
from app.models.forecast.base import LEADS_MIN, MEDIAN, QUANTILES, Case, Curves, outcomes, spaced_moments
from app.models.readiness import Moments

SPAN_S = 42 * DAY_S
_KNOTS = np.array([2, 5, 11])  # 15, 30 and 60 minutes: leads at which every sensor has a reading
_HARMONICS = 8
_LAYER_RIDGE, _DAY_RIDGE = 500.0, 2000.0
_BLOCKS = 4
_BAND_HALF_LIFE_S = 10 * DAY_S
_BAND_PRIOR_ERRORS = 400.0
_SIGMAS_IN_80 = 2.56  # errors are counted in the standard deviation that the 80% band implies
_KNOT_SHARE = np.array([np.interp(LEADS_MIN, LEADS_MIN[_KNOTS], knot) for knot in np.eye(len(_KNOTS))])


def recent_moments(history: History) -> Moments:
    """The moments to learn from: one each five minutes at most, on the kind of sensor worn now."""
    require(len(history), 48, "readings")
    moments = spaced_moments(history, history.time_s[-1] - SPAN_S, history.time_s[-1])
    # A stuck sensor is easy to forecast, and would narrow the band.
    moments = moments.take(moments.warnings & STUCK == 0)
    require(len(moments), 48, "moments with a forecast")
    return moments.take(moments.slow == (moments.slow[-48:].mean() > 0.5))


def fit(moments: Moments, curves: Curves, hidden: Array | None = None) -> Weights:
    """Without `hidden`, only the band is fitted."""
    truth = outcomes(moments.history, moments.at_s)[:, _KNOTS]
    require(int(np.isfinite(truth).sum(0).min()), 36, "forecasts with a known outcome")
    mean, quantiles = curves.mean[:, _KNOTS], curves.quantiles[:, _KNOTS]
    arrays = {"slow": moments.slow[:1].astype(np.uint8)}
    if hidden is not None:
        centre = hidden.mean(0)
        x = _regressors(hidden - centre, moments.day_fraction)
        unit = (quantiles[..., MEDIAN + 2] - quantiles[..., MEDIAN - 2]) / _SIGMAS_IN_80
        coefficients, unseen = _ridge(x, (truth - mean) / unit, unit / np.median(unit, axis=0), hidden.shape[1])
        arrays |= {"centre": centre, "coefficients": coefficients.astype(np.float32)}
        truth = truth - unseen * unit
    recency = 0.5 ** ((moments.at_s[-1] - moments.at_s) / _BAND_HALF_LIFE_S)
    stretch = np.array([_stretch(truth[:, k], quantiles[:, k], recency) for k in range(len(_KNOTS))])
    summary = {
        "errors": int(np.isfinite(truth[:, 0]).sum()),
        "band_stretch_95": {f"{LEADS_MIN[k]:.0f}": round(float(stretch[i, 1]), 3) for i, k in enumerate(_KNOTS)},
    }
    return Weights(arrays | {"stretch": stretch.astype(np.float32)}, summary)


def apply_all(curves: Curves, cases: Sequence[Case], hidden: Array | None = None) -> None:
    """Change the curves in place, for each case that has a calibration."""
    start = 0
    for case in cases:
        moments, rows = case.moments, slice(start, start + len(case.moments))
        start = rows.stop
        if case.personal is None:
            continue
        arrays = case.personal.arrays
        if hidden is None:
            shift = np.zeros((len(moments), len(_KNOTS)))
        else:
            shift = _regressors(hidden[rows] - arrays["centre"], moments.day_fraction) @ arrays["coefficients"]
        same_sensor = moments.slow == arrays["slow"][0]
        _adjust(curves.mean[rows], curves.quantiles[rows], shift, arrays["stretch"], same_sensor)


@vector_kernel
def _regressors(hidden: Array, day_fraction: Array) -> Array:
    width = hidden.shape[1]
    x = np.empty((len(hidden), width + 2 * _HARMONICS))
    x[:, :width] = hidden
    for m in range(len(hidden)):
        for k in range(_HARMONICS):
            angle = 2 * np.pi * (k + 1) * day_fraction[m]
            x[m, width + 2 * k], x[m, width + 2 * k + 1] = np.sin(angle), np.cos(angle)
    return x


def _ridge(x: Array, errors: Array, weights: Array, layer_width: int) -> tuple[Array, Array]:
    """Coefficients for each knot, and each error as predicted from the other stretches of time."""
    penalty = np.diag(np.where(np.arange(x.shape[1]) < layer_width, _LAYER_RIDGE, _DAY_RIDGE))
    coefficients, unseen = np.empty((x.shape[1], errors.shape[1])), np.empty(errors.shape)
    blocks = np.array_split(np.arange(len(x)), _BLOCKS)
    for k, error in enumerate(errors.T):
        root = np.sqrt(weights[:, k]) * np.isfinite(error)
        known, target = x * root[:, None], np.nan_to_num(error).clip(-4, 4) * root
        grams = np.array([known[rows].T @ known[rows] for rows in blocks])
        sums = np.array([known[rows].T @ target[rows] for rows in blocks])
        gram = grams.sum(0) + penalty * (k + 1)  # errors at longer leads overlap, so each tells less
        coefficients[:, k] = np.linalg.solve(gram, sums.sum(0))
        for block, rows in enumerate(blocks):
            unseen[rows, k] = x[rows] @ np.linalg.solve(gram - grams[block], sums.sum(0) - sums[block])
    return coefficients, unseen


def _stretch(truth: Array, quantiles: Array, recency: Array) -> Array:
    """For each pair of quantiles, outermost first, the factor that gives the band its level."""
    known = np.isfinite(truth)
    miss, weight = (truth - quantiles[:, MEDIAN])[known], recency[known]
    reach = np.abs(quantiles[known] - quantiles[known, MEDIAN : MEDIAN + 1]) + 1e-6
    factors = np.empty(MEDIAN)
    for q in range(MEDIAN):
        needed = np.where(miss < 0, -miss / reach[:, q], miss / reach[:, -1 - q])
        factor = np.quantile(needed, 1 - 2 * QUANTILES[q], weights=weight, method="inverted_cdf")
        # Widening is the safe mistake, so it needs less evidence than narrowing.
        trust = weight.sum() / (weight.sum() + _BAND_PRIOR_ERRORS / (4 if factor > 1 else 1))
        factors[q] = np.clip(factor, 0.5, 4.0) ** trust
    return factors


@vector_kernel
def _adjust(mean: Array, quantiles: Array, shift: Array, stretch: Array, same_sensor: Array) -> None:
    for m in range(len(mean)):
        if not same_sensor[m]:
            continue
        for k in range(len(LEADS_MIN)):
            band = quantiles[m, k]
            median, move = band[MEDIAN], 0.0
            unit = (band[MEDIAN + 2] - band[MEDIAN - 2]) / _SIGMAS_IN_80
            for i in range(len(_KNOTS)):
                move += _KNOT_SHARE[i, k] * shift[m, i] * unit
            mean[m, k] += move
            band[MEDIAN] += move
            for q in range(MEDIAN - 1, -1, -1):
                factor = 0.0
                for i in range(len(_KNOTS)):
                    factor += _KNOT_SHARE[i, k] * stretch[i, q]
                band[q] = min(median + move + factor * (band[q] - median), band[q + 1])
                band[-1 - q] = max(median + move + factor * (band[-1 - q] - median), band[-2 - q])
