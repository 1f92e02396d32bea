"""Simulated enzyme sensors, from their physics and not from any curve that is fitted to them.

The sample mixes in, and glucose diffuses through a membrane into an enzyme layer with Michaelis-Menten
kinetics. The reaction uses up oxygen, which an electrode with a lag of its own reads as a falling voltage.

No real traces are public, so the constants are chosen and not measured. Concentrations are in mmol/L, written `_mm`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from app.glucose.history import Array
from app.models.sensor.traces import Trace

DURATION_MIN = 10.0
_POINTS_PER_MIN = 30
_STEPS_PER_POINT = 10  # of Euler's method
_STEP_MIN = 1 / (_POINTS_PER_MIN * _STEPS_PER_POINT)

_MEMBRANE_LAYERS = 5
_SAMPLE, _ENZYME = 0, -1  # the rows at the two ends of the stack of layers
_MAX_REACTION_PER_HOP_MM = 6  # a saturated enzyme uses glucose as fast as this difference between layers brings it
_MIXING_MIN = 0.1  # the time constant with which the sample mixes in
_BASELINE_V = 3.0
_FULL_DROP_V = 2.5  # with the enzyme saturated

# How one run differs from the next. The first three are standard deviations of a log.
_HOP_SPREAD = 0.04
_ACTIVITY_SPREAD = 0.02
_MIXING_SPREAD = 0.2
_LATE_START_SD_MIN = 0.03
_BASELINE_SD_V = 0.008
_NOISE_TO_DRIFT = 15  # a point's noise over a step of the baseline's random walk


@dataclass(frozen=True, slots=True)
class SimulatedSensor:
    hop_per_min: float  # diffusion from one layer of the membrane to the next
    half_saturation_mm: float  # the enzyme's Michaelis constant
    electrode_min: float  # the time constant of the electrode's lag
    noise_v: float  # the standard deviation of one point

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> Self:
        return cls(
            hop_per_min=rng.uniform(4.5, 8.0),
            half_saturation_mm=rng.uniform(2.0, 4.0),
            electrode_min=rng.uniform(0.2, 0.5),
            noise_v=rng.uniform(0.002, 0.006),
        )

    def run(self, concentrations_mm: Array, rng: np.random.Generator) -> list[Trace]:
        """A complete trace for each concentration. The baseline and its drift vary from run to run."""
        signal = self._signal(concentrations_mm, rng)
        drift_v = rng.normal(0, self.noise_v / _NOISE_TO_DRIFT, signal.shape).cumsum(axis=0)
        noise_v = rng.normal(0, self.noise_v, signal.shape)
        offset_v = rng.normal(0, _BASELINE_SD_V, len(concentrations_mm))
        voltages = _BASELINE_V - _FULL_DROP_V * signal + (noise_v + drift_v + offset_v)
        minutes = np.arange(len(signal)) / _POINTS_PER_MIN
        return [Trace(minutes, of_run.copy()) for of_run in voltages.T]

    def _signal(self, concentrations_mm: Array, rng: np.random.Generator) -> Array:
        """The reaction that the electrode sees, (points, runs), as a share of the usual saturated one.

        Diffusion, the enzyme's activity, the mixing and the start all vary from run to run.
        """
        runs = len(concentrations_mm)
        usual_max_reaction = _MAX_REACTION_PER_HOP_MM * self.hop_per_min
        hop_per_min = self.hop_per_min * rng.lognormal(0, _HOP_SPREAD, runs)
        max_reaction = usual_max_reaction * rng.lognormal(0, _ACTIVITY_SPREAD, runs)
        mixing_min = _MIXING_MIN * rng.lognormal(0, _MIXING_SPREAD, runs)
        late_start_min = np.abs(rng.normal(0, _LATE_START_SD_MIN, runs))

        layers_mm = np.zeros((1 + _MEMBRANE_LAYERS, runs))
        signal = np.zeros(runs)
        points = []
        for step in range(round(DURATION_MIN / _STEP_MIN) + 1):
            if step % _STEPS_PER_POINT == 0:
                points.append(signal)
            since_start_min = np.maximum(step * _STEP_MIN - late_start_min, 0)
            layers_mm[_SAMPLE] = concentrations_mm * (1 - np.exp(-since_start_min / mixing_min))
            reaction = max_reaction * layers_mm[_ENZYME] / (self.half_saturation_mm + layers_mm[_ENZYME])
            # Glucose leaves each layer by diffusion into the next, and the last one by the reaction.
            outflow = np.vstack([-hop_per_min * np.diff(layers_mm, axis=0), reaction])
            layers_mm[_SAMPLE + 1 :] -= _STEP_MIN * np.diff(outflow, axis=0)
            signal = signal + _STEP_MIN * (reaction / usual_max_reaction - signal) / self.electrode_min
        return np.array(points)
