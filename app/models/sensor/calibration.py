"""Learn one sensor from its complete experiments: priors, the curve family, the bias, and the concentration map."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from app.errors import Refusal
from app.glucose.history import Array
from app.models.base import Weights, require
from app.models.sensor.estimators import FAMILIES, SettlingCurve
from app.models.sensor.traces import MIN_POINTS, Trace

FEWEST_EXPERIMENTS, FEWEST_LEVELS = 5, 3
_MOST_EXPERIMENTS = 60
_READ_OUT_MIN = 2.0
_CUTS = 14
_STILL_MOVING = 0.03  # of the whole change, between the means of the last two tenths of a trace
# A real trace follows no curve exactly, so its points say less than their noise suggests. These are tried.
_DISTRUST = (1.0, 8.0)


class Experiment(NamedTuple):
    trace: Trace
    concentration: float


def fit_with_priors(method: str, priors: Array, misfit: float, trace: Trace) -> SettlingCurve:
    """`misfit` is the noise of one point a minute, so that a faster logger does not outweigh the priors."""
    family, trace = FAMILIES[method], trace.thinned()
    noise_sd = misfit * np.sqrt(len(trace.minutes) / np.ptp(trace.minutes))
    return family(dict(zip(family.names, map(tuple, priors.T), strict=True)), noise_sd).fit(*trace)


def correction_inputs(fitted_v: Array, baseline_v: float, swing_v: float) -> Array:
    """The bias is a line, or with enough experiments a parabola, in the fitted change."""
    change = ((fitted_v - baseline_v) / swing_v).clip(-1.5, 1.5)
    return np.column_stack([np.ones(len(change)), change, change**2])


def error_scale(voltage: Array, baseline_v: float, swing_v: float) -> Array:
    """Errors grow with the change from the baseline, above a floor of noise."""
    return np.asarray(0.25 + np.abs(voltage - baseline_v) / swing_v)


def calibrate(experiments: Sequence[Experiment], progress: Callable[[float], None] = lambda _share: None) -> Weights:
    swing_v = max((abs(each.trace.settled_v - each.trace.start_v) for each in experiments), default=0)
    settled = [each for each in experiments if _has_settled(each.trace, swing_v)]
    # One coarsely logged run would otherwise put off the earliest read-out for all.
    dense = [each for each in settled if each.trace.minutes[MIN_POINTS - 1] <= _READ_OUT_MIN]
    complete = (dense if len(dense) >= FEWEST_EXPERIMENTS else settled)[-_MOST_EXPERIMENTS:]
    require(len(complete), FEWEST_EXPERIMENTS, "distinct experiments that ran until the voltage settled")
    traces, concentrations = [each.trace for each in complete], np.array([each.concentration for each in complete])
    require(len(set(concentrations)), FEWEST_LEVELS, "different concentrations")
    settled_v, baseline_v = (
        np.array([each.settled_v for each in traces]),
        float(np.mean([each.start_v for each in traces])),
    )
    arrays, mapped_v = _concentration_map(concentrations, settled_v)

    end_min = min(each.minutes[-1] for each in traces)
    first_min = max(end_min / 20, *(each.minutes[MIN_POINTS - 1] for each in traces))
    read_out_min = float(np.clip(min(_READ_OUT_MIN, end_min / 2), first_min, None))
    cuts_min = np.unique([*np.geomspace(first_min, max(end_min, first_min), _CUTS), read_out_min])
    arrays |= {"cuts_min": cuts_min, "scale_v": np.array([baseline_v, swing_v])}

    def left_out(method: str, parameters: Array, misfit: float, cut_min: float) -> tuple[Array, float, float]:
        """The bias coefficients, and the size of the errors that remain: in the voltage, and against the map."""
        fitted_v = np.full(len(traces), np.nan)
        for i, trace in enumerate(traces):
            with suppress(Refusal):
                priors = _priors(np.delete(parameters, i, 0), swing_v)
                fitted_v[i] = fit_with_priors(method, priors, misfit, trace.until(cut_min)).final_voltage_
        return _bias(fitted_v, settled_v, mapped_v, baseline_v, swing_v)

    errors: dict[str, float] = {}
    for index, method in enumerate(FAMILIES):
        with suppress(Refusal):
            parameters, misfit = _whole_fits(method, traces, swing_v)
            tried = {each * misfit: left_out(method, parameters, each * misfit, read_out_min)[1] for each in _DISTRUST}
            misfit = min(tried, key=tried.__getitem__)
            bias, *spreads = map(
                np.array, zip(*(left_out(method, parameters, misfit, cut) for cut in cuts_min), strict=True)
            )
            errors[method] = tried[misfit]
            arrays |= {
                f"{method}.priors": _priors(parameters, swing_v),
                f"{method}.misfit": np.array([misfit]),
                f"{method}.bias": bias,
                # No cut is given a smaller error than a later one, so that an interval only narrows.
                f"{method}.spreads": np.maximum.accumulate(np.array(spreads)[:, ::-1], axis=1)[:, ::-1],
            }
        progress((index + 1) / len(FAMILIES))
    if not errors:
        raise Refusal("no_convergence", "None of the three curves fits these experiments.")
    summary: dict[str, Any] = {
        "family": min(errors, key=errors.__getitem__),
        "experiments": len(complete),
        "skipped_unsettled": len(experiments) - len(settled),
        "earliest_min": float(cuts_min[0]),
        "concentration_range": [concentrations.min(), concentrations.max()],
        "left_out_error_v": errors,
    }
    return Weights(arrays, summary)


def _has_settled(trace: Trace, swing_v: float) -> bool:
    change = abs(trace.settled_v - trace.start_v)
    return abs(trace.level(0.9, 1) - trace.level(0.8, 0.9)) <= _STILL_MOVING * max(change, swing_v / 4)


def _whole_fits(method: str, traces: Sequence[Trace], swing_v: float) -> tuple[Array, float]:
    """Each experiment's parameters, and the usual misfit. Loose priors keep a blank from fitting nonsense."""
    family, largest = FAMILIES[method], max(traces, key=lambda each: np.ptp(each.voltages)).thinned()
    loose = {"A": (largest.voltages[0], swing_v), "nu": (1.0, 1.0)}
    typical = family({name: prior for name, prior in loose.items() if name in family.names}).fit(*largest)
    priors = {
        name: (value, swing_v if name in "AK" else abs(value) / 2 + 0.1) for name, value in typical.params_.items()
    }
    fits = [(family(priors).fit(*thin), thin) for thin in map(Trace.thinned, traces)]
    misfit = np.median([fit.noise_sd_ * np.sqrt(np.ptp(thin.minutes) / len(thin.minutes)) for fit, thin in fits])
    return np.array([list(fit.params_.values()) for fit, _ in fits]), float(misfit) + 1e-6 * swing_v


def _priors(parameters: Array, swing_v: float) -> Array:
    """K is what is being measured, so its prior is kept wide."""
    floor = np.where(np.arange(parameters.shape[1]) < 2, 0.005 * swing_v, 0.01 * np.abs(parameters.mean(0)) + 1e-3)
    sd = parameters.std(0, ddof=1) + floor
    sd[1] = max(3 * sd[1], swing_v)
    return np.array([parameters.mean(0), sd])


def _bias(
    fitted_v: Array, settled_v: Array, mapped_v: Array, baseline_v: float, swing_v: float
) -> tuple[Array, float, float]:
    known = np.isfinite(fitted_v)
    require(int(known.sum()), FEWEST_EXPERIMENTS, "experiments on which the curve converges")
    fitted_v, settled_v, mapped_v = fitted_v[known], settled_v[known], mapped_v[known]
    scale = error_scale(settled_v, baseline_v, swing_v)
    x = correction_inputs(fitted_v, baseline_v, swing_v) * [1, 1, len(fitted_v) >= 12] / scale[:, None]
    y, solver = (settled_v - fitted_v) / scale, np.linalg.pinv(x)
    missed = (y - x @ solver @ y) / np.maximum(1 - np.einsum("ij,ji->i", x, solver), 0.05)  # as if each were left out
    off_map = missed + (mapped_v - settled_v) / scale * np.sqrt(len(y) / max(len(y) - 4, 1))
    voltage_sd, map_sd = (float(np.sqrt(np.mean(each**2))) for each in (missed, off_map))
    return solver @ y, voltage_sd, max(map_sd, voltage_sd)


def _concentration_map(concentrations: Array, settled_v: Array) -> tuple[dict[str, Array], Array]:
    """A Hill curve, which is monotone and saturates as enzymes do. As a table, and at each experiment."""
    top = concentrations.max()

    def voltage(values: Array, concentration: Array) -> Array:
        blank_v, change_v, log_half, log_power = values
        bound = (concentration / top) ** np.exp(log_power)
        return np.asarray(blank_v + change_v * bound * (1 + np.exp(log_half)) / (np.exp(log_half) + bound))

    def residuals(values: Array) -> Array:  # with a slight pull towards plain Michaelis-Menten kinetics
        return np.append((voltage(values, concentrations) - settled_v) / (np.ptp(settled_v) + 1e-12), 0.02 * values[3])

    lowest_v = settled_v[concentrations.argmin()]
    start = [lowest_v, settled_v[concentrations.argmax()] - lowest_v, 0, 0]
    values = least_squares(
        residuals, start, bounds=([-np.inf, -np.inf, -6, -1], [np.inf, np.inf, 8, 1.5]), x_scale="jac"
    ).x
    mapped_v = voltage(values, concentrations)
    if not np.std(mapped_v - settled_v) < 0.5 * np.std(settled_v):
        raise Refusal("not_monotone", "The settled voltage does not follow the concentration. Check the experiments.")
    grid = top * np.linspace(0, 1, 200) ** 2
    return {"map_concentration": grid, "map_v": voltage(values, grid)}, mapped_v
