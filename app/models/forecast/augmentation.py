"""Altered copies of a training history, so that the network holds on people and sensors unlike those that it met."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from app.glucose.history import Array, History
from app.glucose.sampling import LAG_S, SEEN_S
from app.glucose.units import LOW_MG_DL, SENSOR_HIGH_MG_DL, SENSOR_LOW_MG_DL

# Many records come from closed loops, which bring glucose back sooner than injections do. A copy runs slower and
# swings wider by factors from these ranges.
_SLOWING_RANGE = (1.0, 1.7)
_WIDENING_RANGE = (1.0, 1.5)
_SHIFT_RANGE_MG_DL = (-20.0, 10.0)  # mostly down, since lows are rare in the records
# Earlier sensors are noisier, and their noise lasts from one reading to the next. It comes in bad spells, and does
# not shrink with glucose as it nears a low.
_NOISE_SD_RANGE = (0.008, 0.03)  # as a share of the reading
_NOISE_FLOOR_MG_DL = 130.0
_NOISE_CARRY_RANGE = (0.4, 0.9)
_SPELL_CARRY, _SPELL_LOG_SD = 0.95, 0.5


def altered(history: History, rng: np.random.Generator) -> History:
    """A slower, wider and noisier copy of a 5-minute history. It has no logs, since they would no longer fit it."""
    slowing = rng.uniform(*_SLOWING_RANGE)
    source_s = np.arange(history.time_s[0], history.time_s[-1], LAG_S / slowing)
    glucose = history.interpolated(source_s, SEEN_S / 2)
    known = np.isfinite(glucose)
    time_s = history.time_s[0] + LAG_S * np.arange(len(source_s))

    glucose = glucose[known]
    above_low_mg_dl = np.maximum(glucose - LOW_MG_DL, 0)  # so that lows stay as deep as they were
    glucose += (rng.uniform(*_WIDENING_RANGE) - 1) * above_low_mg_dl
    glucose += rng.uniform(*_SHIFT_RANGE_MG_DL)
    sd_mg_dl = rng.uniform(*_NOISE_SD_RANGE) * np.maximum(glucose, _NOISE_FLOOR_MG_DL)
    spells = np.exp(_SPELL_LOG_SD * _lasting_noise(len(glucose), _SPELL_CARRY, rng))
    glucose += sd_mg_dl * spells * _lasting_noise(len(glucose), rng.uniform(*_NOISE_CARRY_RANGE), rng)
    readings = glucose.round().clip(SENSOR_LOW_MG_DL, SENSOR_HIGH_MG_DL)
    return replace(history, time_s=time_s[known], glucose_mg_dl=readings).without_logs()


def _lasting_noise(count: int, carry: float, rng: np.random.Generator) -> Array:
    """With a standard deviation of 1. Each value keeps the share `carry` of the one before."""
    noise: Array = lfilter([np.sqrt(1 - carry**2)], [1, -carry], rng.standard_normal(count))
    return noise
