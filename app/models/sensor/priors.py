"""What a sensor's complete runs say about a curve's parameters, and the fit of a partial trace with that knowledge.

`swing_v` is the sensor's largest change from start to settled voltage. The widths of the priors are tuned values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.glucose.history import Array
from app.models.sensor.estimators import SettlingCurve
from app.models.sensor.traces import Trace

_VOLTAGES = ("A", "K")  # the other parameters give a curve's shape

# The loose priors under which complete runs are fitted.
_LOOSE_NU = (1.0, 1.0)  # a mean and a deviation around the plain logistic
_LOOSE_SHAPE_SHARE = 0.5  # of the typical value
_LOOSE_SHAPE_ADDED_SD = 0.1

# These are added to the scatter between runs, so that runs which agree leave no prior without width.
_ADDED_VOLTAGE_SHARE = 0.005  # of the swing
_ADDED_SHAPE_SHARE = 0.01  # of the mean value
_ADDED_SHAPE_SD = 1e-3

_FINAL_VOLTAGE_WIDENING = 3  # K is what is being measured, so its prior is kept wide
_ADDED_MISFIT_SHARE = 1e-6  # of the swing; residuals are divided by the misfit, so it must not be zero


class Priors(NamedTuple):
    """A Gaussian for each parameter, in the order of the family's `names`."""

    mean: Array
    sd: Array


class CompleteFits(NamedTuple):
    """One curve family, fitted to each complete run of a sensor."""

    family: type[SettlingCurve]
    parameters: Array  # (runs, names)
    misfit: float  # the usual noise around the curve, as `fit_with_priors` takes it
    swing_v: float

    def without(self, run: int) -> "CompleteFits":
        return self._replace(parameters=np.delete(self.parameters, run, axis=0))

    def priors(self) -> Priors:
        """The mean and the scatter of the runs' parameters."""
        names = self.family.names
        mean = self.parameters.mean(axis=0)
        added_to_voltages = _ADDED_VOLTAGE_SHARE * self.swing_v
        added_to_shape = _ADDED_SHAPE_SHARE * np.abs(mean) + _ADDED_SHAPE_SD
        is_voltage = [name in _VOLTAGES for name in names]
        sd = self.parameters.std(axis=0, ddof=1) + np.where(is_voltage, added_to_voltages, added_to_shape)
        final = names.index("K")
        sd[final] = max(_FINAL_VOLTAGE_WIDENING * sd[final], self.swing_v)
        return Priors(mean, sd)


def fit_complete_runs(family: type[SettlingCurve], traces: Sequence[Trace], swing_v: float) -> CompleteFits:
    """Raises a Refusal if the curve does not converge on one of them."""
    loose_priors = _loose_priors(family, traces, swing_v)
    parameters = []
    misfits = []
    for trace in map(Trace.thinned, traces):
        curve = family(loose_priors).fit(trace.minutes, trace.voltages)
        parameters.append(list(curve.params_.values()))
        misfits.append(curve.noise_sd_ * np.sqrt(trace.duration_min / len(trace.minutes)))
    misfit = float(np.median(misfits)) + _ADDED_MISFIT_SHARE * swing_v
    return CompleteFits(family, np.array(parameters), misfit, swing_v)


def fit_with_priors(family: type[SettlingCurve], priors: Priors, misfit: float, trace: Trace) -> SettlingCurve:
    """`misfit` is the noise in volts of one point a minute, so that a faster logger does not outweigh the priors."""
    trace = trace.thinned()
    noise_sd = misfit * np.sqrt(len(trace.minutes) / trace.duration_min)
    by_name = {name: (mean, sd) for name, mean, sd in zip(family.names, priors.mean, priors.sd, strict=True)}
    return family(by_name, noise_sd).fit(trace.minutes, trace.voltages)


def _loose_priors(
    family: type[SettlingCurve], traces: Sequence[Trace], swing_v: float
) -> dict[str, tuple[float, float]]:
    """Wide priors around the fit of the run that changes most. They keep a blank from fitting nonsense."""
    largest = max(traces, key=lambda trace: trace.range_v).thinned()
    first_priors = {"A": (largest.voltages[0], swing_v)}
    if "nu" in family.names:
        first_priors["nu"] = _LOOSE_NU
    typical = family(first_priors).fit(largest.minutes, largest.voltages)

    priors = {}
    for name, value in typical.params_.items():
        sd = swing_v if name in _VOLTAGES else _LOOSE_SHAPE_SHARE * abs(value) + _LOOSE_SHAPE_ADDED_SD
        priors[name] = (value, sd)
    return priors
