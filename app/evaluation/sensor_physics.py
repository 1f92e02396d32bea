"""Simulated enzyme sensors, from their physics and not from any curve that is fitted to them.

The sample mixes in, and glucose diffuses through a membrane into an enzyme layer with Michaelis-Menten
kinetics. The reaction uses up oxygen, which an electrode with a lag of its own reads as a falling voltage.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from app.glucose.history import Array
from app.models.sensor.traces import Trace

DURATION_MIN = 10.0
_SAMPLES_A_MINUTE, _STEPS_A_SAMPLE, _LAYERS = 30, 10, 5


@dataclass(frozen=True, slots=True)
class SimulatedSensor:
    hop_per_min: float  # diffusion from one layer of the membrane to the next
    half_saturation_mm: float
    electrode_min: float
    noise_v: float

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> Self:
        return cls(*rng.uniform([4.5, 2.0, 0.2, 0.002], [8.0, 4.0, 0.5, 0.006]))

    def run(self, concentrations_mm: Array, rng: np.random.Generator) -> list[Trace]:
        """Diffusion, enzyme activity, mixing, the baseline, its drift and the start all vary from run to run."""
        count, step_min = len(concentrations_mm), 1 / (_SAMPLES_A_MINUTE * _STEPS_A_SAMPLE)
        hop, activity, mixing_min = (
            usual * rng.lognormal(0, sd, count)
            for usual, sd in ((self.hop_per_min, 0.04), (6 * self.hop_per_min, 0.02), (0.1, 0.2))
        )
        late_min, layers, signal, samples = (
            np.abs(rng.normal(0, 0.03, count)),
            np.zeros((_LAYERS + 1, count)),
            np.zeros(count),
            [],
        )
        for step in range(round(DURATION_MIN / step_min) + 1):
            if step % _STEPS_A_SAMPLE == 0:
                samples.append(signal)
            layers[0] = concentrations_mm * (1 - np.exp(-np.maximum(step * step_min - late_min, 0) / mixing_min))
            reaction = activity * layers[-1] / (self.half_saturation_mm + layers[-1])
            flow = np.vstack([-hop * np.diff(layers, axis=0), reaction])
            layers[1:] -= step_min * np.diff(flow, axis=0)
            signal = signal + step_min * (reaction / (6 * self.hop_per_min) - signal) / self.electrode_min
        minutes = np.arange(len(samples)) / _SAMPLES_A_MINUTE
        wander = rng.normal(0, self.noise_v / 15, (len(minutes), count)).cumsum(0)
        noise = rng.normal(0, self.noise_v, wander.shape) + wander + rng.normal(0, 0.008, count)
        return [Trace(minutes, voltages.copy()) for voltages in (3.0 - 2.5 * np.array(samples) + noise).T]
