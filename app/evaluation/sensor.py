"""Score the early read-out on simulated sensors. Each is calibrated on its own runs, and tried on new ones."""

from collections.abc import Callable

import numpy as np

from app.errors import Refusal
from app.evaluation.sensor_physics import SimulatedSensor
from app.evaluation.tables import Table, mean
from app.glucose.history import Array
from app.models.base import Weights
from app.models.sensor.calibration import Experiment, calibrate
from app.models.sensor.readout import Interval, estimate
from app.models.sensor.traces import Trace

CUTS_MIN = (1, 2, 3, 5)
STANDARDS_MM = np.repeat([1.0, 2.5, 5, 10, 15, 20, 30], 3)


def _holds(interval: Interval, truth: float) -> bool:
    return interval.lower <= truth <= interval.upper


def trial(calibration: Weights, trace: Trace, concentration_mm: float, cut_min: float) -> list[float]:
    """A row of what `tables` sums up. Where the fit without priors refuses, its entries are NaN."""
    settled_v, early = trace.settled_v, trace.until(cut_min)
    found = estimate(early, calibration)
    assert found.concentration is not None
    try:
        plain = estimate(early, None).final_voltage
        without = [abs(plain.value - settled_v), _holds(plain, settled_v)]
    except Refusal:
        without = [np.nan, np.nan]
    return [
        abs(found.concentration.value / concentration_mm - 1),
        _holds(found.concentration, concentration_mm),
        (found.concentration.upper - found.concentration.lower) / concentration_mm,
        abs(found.final_voltage.value - settled_v),
        _holds(found.final_voltage, settled_v),
        abs(found.curve.final_voltage_ - settled_v),
        *without,
    ]


def tables(seed: int, progress: Callable[[float], None], sensors: int = 8, runs: int = 30) -> list[Table]:
    rng = np.random.default_rng(seed)
    rows: dict[int, list[list[float]]] = {cut: [] for cut in CUTS_MIN}
    for index in range(sensors):
        sensor, unknown_mm = SimulatedSensor.drawn(rng), np.exp(rng.uniform(np.log(1.5), np.log(28), runs))
        calibration = calibrate(list(map(Experiment, sensor.run(STANDARDS_MM, rng), STANDARDS_MM)))
        for trace, concentration_mm in zip(sensor.run(unknown_mm, rng), unknown_mm, strict=True):
            for cut in CUTS_MIN:
                rows[cut].append(trial(calibration, trace, concentration_mm, cut))
        progress((index + 1) / sensors)
    what = f"{sensors * runs} simulated runs of {sensors} sensors"
    concentration = Table(f"Concentration, {what}", ("Minutes", "Median error", "95% interval covers", "Median width"))
    voltage = Table(
        f"Settled voltage, median error in mV, {what}",
        (
            "Minutes",
            "As served",
            "95% interval covers",
            "Priors, no bias correction",
            "No priors",
            "Its interval covers",
            "It refuses",
        ),
    )
    for cut in CUTS_MIN:
        error, held, width, served, served_held, priors, plain, plain_held = np.transpose(rows[cut])
        concentration.add(cut, f"{np.median(error):.1%}", f"{held.mean():.1%}", f"{np.median(width):.0%}")
        answered = np.isfinite(plain)
        voltage.add(
            cut,
            _mv(served),
            f"{served_held.mean():.1%}",
            _mv(priors),
            _mv(plain[answered]),
            f"{mean(plain_held[answered]):.1%}",
            f"{1 - answered.mean():.1%}",
        )
    return [concentration, voltage]


def _mv(errors_v: Array) -> str:
    return f"{1000 * np.median(errors_v):.1f}" if len(errors_v) else "-"
