"""The map between a sensor's settled voltage and the concentration.

It is a Hill curve, which is monotone and saturates as enzymes do. A calibration keeps it as a table.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from app.errors import Refusal
from app.glucose.history import Array


class _Hill(NamedTuple):
    """A Hill curve over the concentration as a share of the highest one calibrated."""

    blank_v: float  # the voltage at no concentration
    change_v: float  # from there to the highest concentration
    log_half_saturation: float  # the log of the share, raised to the power, at which the enzyme is half saturated
    log_power: float  # the log of the Hill coefficient; 0 is plain Michaelis-Menten kinetics

    def voltage(self, share: Array) -> Array:
        half_saturation = np.exp(self.log_half_saturation)
        raised = share ** np.exp(self.log_power)
        return np.asarray(self.blank_v + self.change_v * raised * (1 + half_saturation) / (half_saturation + raised))


HILL_PARAMETER_COUNT = len(_Hill._fields)
# From a curve that saturates almost at once to one that is all but straight.
_LOWER = _Hill(blank_v=-np.inf, change_v=-np.inf, log_half_saturation=-6, log_power=-1)
_UPPER = _Hill(blank_v=np.inf, change_v=np.inf, log_half_saturation=8, log_power=1.5)
_POWER_PENALTY = 0.02  # a slight pull towards plain Michaelis-Menten kinetics
_MAX_UNEXPLAINED_SHARE = 0.5  # of the standard deviation of the settled voltages
_TABLE_POINTS = 200


class ConcentrationMap(NamedTuple):
    """The curve as a table, from no concentration to the highest one calibrated."""

    concentrations: Array
    voltages: Array

    def voltage_at(self, concentrations: Array) -> Array:
        return np.asarray(np.interp(concentrations, self.concentrations, self.voltages))

    def concentration_at(self, voltages: Array) -> Array:
        """Past the top of the table it goes on in a straight line, and below the blank it is zero."""
        # Interpolation needs rising voltages, and a sensor's may fall with the concentration.
        direction = np.sign(self.voltages[-1] - self.voltages[0])
        known_v = direction * self.voltages
        asked_v = direction * voltages
        within_table = np.interp(asked_v, known_v, self.concentrations)
        last_slope = (self.concentrations[-1] - self.concentrations[-2]) / (known_v[-1] - known_v[-2])
        past_top_v = np.maximum(asked_v - known_v[-1], 0)
        return np.asarray(within_table + last_slope * past_top_v)


class MapFit(NamedTuple):
    table: ConcentrationMap
    mapped_v: Array  # the curve's voltage at each experiment's concentration


def fit_map(concentrations: Array, settled_v: Array) -> MapFit:
    """From each experiment's concentration and settled voltage. It refuses if no Hill curve comes near them."""
    highest = concentrations.max()
    shares = concentrations / highest
    range_v = np.ptp(settled_v) + 1e-12  # never zero, even if all voltages are the same

    def residuals(values: Array) -> Array:
        tried = _Hill(*values)
        return np.append((tried.voltage(shares) - settled_v) / range_v, _POWER_PENALTY * tried.log_power)

    at_lowest_v = settled_v[concentrations.argmin()]
    at_highest_v = settled_v[concentrations.argmax()]
    start = _Hill(blank_v=at_lowest_v, change_v=at_highest_v - at_lowest_v, log_half_saturation=0, log_power=0)
    hill = _Hill(*least_squares(residuals, start, bounds=(_LOWER, _UPPER), x_scale="jac").x)

    mapped_v = hill.voltage(shares)
    follows_curve = np.std(mapped_v - settled_v) < _MAX_UNEXPLAINED_SHARE * np.std(settled_v)
    if not follows_curve:
        raise Refusal("not_monotone", "The settled voltage does not follow the concentration. Check the experiments.")
    grid = highest * np.linspace(0, 1, _TABLE_POINTS) ** 2  # densest near zero, where a saturating curve bends most
    return MapFit(ConcentrationMap(grid, hill.voltage(grid / highest)), mapped_v)
