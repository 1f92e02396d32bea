"""The settled voltage and the concentration from the first part of a trace."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from app.errors import Notice, Refusal
from app.glucose.history import Array
from app.models.base import Weights
from app.models.sensor.calibration import correction_inputs, error_scale, fit_with_priors
from app.models.sensor.estimators import FAMILIES, SettlingCurve
from app.models.sensor.traces import Trace

_FARTHEST = 4.0  # a fit that has more than this many times the seen change still to go is no estimate
_FINEST = 0.002  # of the whole change: no interval claims more than this
_UNCALIBRATED = Notice(
    "not_calibrated",
    "This sensor has no calibration, so there is no concentration, and the voltage's interval is a rough one. "
    "Add experiments of known concentration, then calibrate.",
)
_OUT_OF_RANGE = Notice(
    "outside_calibrated_range", "The result lies outside the concentrations that were calibrated on."
)
_UNLIKE = Notice(
    "unlike_calibration", "The trace's start, pace or shape is far from the calibration's. Check the sensor."
)


class Interval(NamedTuple):
    value: float
    lower: float
    upper: float


class Estimate(NamedTuple):
    method: str
    curve: SettlingCurve
    final_voltage: Interval
    concentration: Interval | None
    notices: list[Notice]


def estimate(trace: Trace, calibration: Weights | None, method: str | None = None, level: float = 0.95) -> Estimate:
    if calibration is None:
        return _uncalibrated(trace.thinned(), method, level)
    arrays, settings, end_min = calibration.arrays, calibration.settings, trace.minutes[-1]
    method, cuts_min = method or settings["family"], arrays["cuts_min"]
    if f"{method}.priors" not in arrays:
        raise Refusal(
            "no_convergence", f"The {method} curve did not fit this sensor's experiments. Leave `method` out."
        )
    if end_min < cuts_min[0] - 1e-9:
        raise Refusal(
            "trace_too_short", f"This sensor's calibration needs at least {cuts_min[0]:.2g} minutes of a trace."
        )

    def at_cut(table: Array) -> Array:
        return np.array([np.interp(np.log(end_min), np.log(cuts_min), row) for row in table])

    curve = fit_with_priors(method, arrays[f"{method}.priors"], arrays[f"{method}.misfit"][0], trace)
    fitted_v, (baseline_v, swing_v) = np.array([curve.final_voltage_]), arrays["scale_v"]
    voltage = fitted_v + correction_inputs(fitted_v, *arrays["scale_v"]) @ at_cut(arrays[f"{method}.bias"].T)
    reach = stdtrit(settings["experiments"] - 2, 0.5 + level / 2) * error_scale(voltage, *arrays["scale_v"])
    # However clean the experiments were, this trace's own noise stays.
    noise_v = np.std(np.diff(trace.voltages, 2)) / 6**0.5
    least_v = max(noise_v / np.sqrt(len(trace.minutes)), _FINEST * swing_v)
    voltages, for_map = voltage + np.outer(reach * np.maximum(at_cut(arrays[f"{method}.spreads"]), least_v), [0, -1, 1])
    value, *ends = _concentrations(arrays, for_map)
    ends_v = np.interp(settings["concentration_range"], arrays["map_concentration"], arrays["map_v"])
    inside = ends_v.min() - 0.002 * swing_v <= voltage[0] <= ends_v.max() + 0.002 * swing_v
    # A start or a pace far from the priors means another baseline or other kinetics than were calibrated.
    mean, sd = arrays[f"{method}.priors"]
    strange = (np.abs(np.array(list(curve.params_.values())) - mean) > 6 * sd).any()
    start_v = trace.voltages[0] if trace.minutes[0] < 0.05 else baseline_v
    misfit = np.std(curve.predict(trace.minutes) - trace.voltages) > 2 * noise_v + 0.05 * swing_v
    unlike = bool(strange or misfit or abs(start_v - baseline_v) > 4 * noise_v + 0.05 * swing_v)
    notices = [_OUT_OF_RANGE] * (not inside) + [_UNLIKE] * unlike
    return Estimate(method, curve, Interval(*voltages.tolist()), Interval(value, min(ends), max(ends)), notices)


def _concentrations(arrays: dict[str, Array], voltages: Array) -> list[float]:
    """Past the top of the map it goes on in a straight line; below the blank it is zero."""
    direction = np.sign(arrays["map_v"][-1] - arrays["map_v"][0])
    known_v, known, asked_v = direction * arrays["map_v"], arrays["map_concentration"], direction * voltages
    slope = (known[-1] - known[-2]) / (known_v[-1] - known_v[-2])
    return list((np.interp(asked_v, known_v, known) + slope * np.maximum(asked_v - known_v[-1], 0)).tolist())


def _uncalibrated(trace: Trace, method: str | None, level: float) -> Estimate:
    """The best curve by BIC. Its own interval would trust its shape, so what may be still to go is added."""
    fits, count, now_v = {}, len(trace.minutes), trace.level(0.97, 1)
    for name in [method] if method else FAMILIES:
        with suppress(Refusal):
            curve = FAMILIES[name]().fit(*trace)
            if abs(curve.final_voltage_ - now_v) + curve.final_voltage_sd_ <= _FARTHEST * np.ptp(trace.voltages) + 1e-9:
                fits[name] = curve
    if not fits:
        raise Refusal(
            "no_convergence", "The trace shows no sign of settling yet, so no curve converges. Send more of it."
        )
    best = min(fits, key=lambda name: 2 * count * np.log(fits[name].noise_sd_) + len(fits[name].names) * np.log(count))
    curve, voltage = fits[best], fits[best].final_voltage_
    to_go_v = max(abs(each.final_voltage_ - now_v) for each in fits.values())
    # On the steep part no curve can see the end: allow for the present rate going on as long again.
    to_go_v += 2 * abs(trace.level(0.9, 1) - trace.level(0.7, 0.8)) / 0.2
    quantile = stdtrit(count - len(curve.names), 0.5 + level / 2)
    reach = float(quantile * (curve.final_voltage_sd_ + to_go_v / 4 + 0.01 * np.ptp(trace.voltages)))
    return Estimate(best, curve, Interval(voltage, voltage - reach, voltage + reach), None, [_UNCALIBRATED])
