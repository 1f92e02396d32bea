"""The glucose and insulin equations of Fonnegra 2020, and their fit to one window.

    dG/dt = A(t) + A_previous(t) - Is G I
    dI/dt = S(G) - Idecay I

G is glucose in mg/dL, I is insulin in pmol/L, and t is in minutes. A is the absorption of a meal (equation 10) and
S the secretion of insulin (equation 14). The fit shares this file with the equations, since numba's cache would
not notice a change to them in another.
"""

from typing import NamedTuple

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array


class Parameter(NamedTuple):
    name: str  # as the thesis and the API spell it
    common: float
    lower: float
    upper: float


# Table 1. A vector of parameters is in this order.
PARAMETERS = (
    Parameter("I0", 30.0, 0.0, 140.0),  # insulin at the start, in pmol/L
    Parameter("Amax", 0.472, 0.0, 10.0),  # the peak of absorption, in mg/dL a minute
    Parameter("tmax", 60.0, 10.0, 180.0),  # the minutes to that peak
    Parameter("a", 0.159, 0.0, 10.0),  # the shape of absorption; a larger one gives a sharper peak
    Parameter("Is", 1.58e-4, 1e-5, 1e-3),  # the sensitivity to insulin, in L/(pmol min)
    Parameter("Islope", 0.158, 0.01, 1.0),  # how steeply secretion rises with glucose, in dL/mg
    Parameter("Idecay", 0.0208, 0.001, 0.1),  # the share of insulin that is cleared in a minute
    Parameter("Gact", 86.4, 40.0, 100.0),  # the glucose that triggers secretion, in mg/dL
)
NAMES = tuple(each.name for each in PARAMETERS)
COMMON = np.array([each.common for each in PARAMETERS])
LOWER = np.array([each.lower for each in PARAMETERS])
UPPER = np.array([each.upper for each in PARAMETERS])

START_INSULIN = NAMES.index("I0")
A_MAX = NAMES.index("Amax")
T_MAX = NAMES.index("tmax")
SHAPE = NAMES.index("a")
SENSITIVITY = NAMES.index("Is")
SLOPE = NAMES.index("Islope")
DECAY = NAMES.index("Idecay")
TRIGGER = NAMES.index("Gact")

OF_MEAL = slice(START_INSULIN, SHAPE + 1)  # these belong to a meal
ABSORPTION = slice(A_MAX, SHAPE + 1)
METABOLIC = slice(SENSITIVITY, TRIGGER + 1)  # and these to a person

# The previous meal is a vector of its ABSORPTION parameters and the minutes since it.
_PREVIOUS_A_MAX, _PREVIOUS_T_MAX, _PREVIOUS_SHAPE, _PREVIOUS_AGE_MIN = range(4)
NO_MEAL = np.array([0.0, 60.0, 1.0, 0.0])  # with an Amax of 0, the rest does not matter

STEP_MIN = 5.0  # between the points of a curve
_SUBSTEPS = 2  # of Runge-Kutta in each step
_SUBSTEP_MIN = STEP_MIN / _SUBSTEPS
_HALF_SUBSTEP_MIN = _SUBSTEP_MIN / 2
_RUNGE_KUTTA_STAGES = ((0, 1), (1, 2), (1, 2), (2, 1))  # the half substeps ahead, and the weight in sixths
_MAX_GLUCOSE_MG_DL = 2000.0  # keeps a curve finite under wild parameters

_MAX_NEWTON_STEPS = 30
_NEWTON_TOLERANCE = 1e-13
_MIN_OFFSET = 1e-9  # nearer to zero, the integral of absorption is taken at its limit

# A fit that misses by more than this is tried from other starts, one for each shape. The starts are tuned.
_GOOD_RMSE_MG_DL = 0.5
_RESTART_SHAPES = (1.0, 5.0)
_RESTART_INSULIN = 5.0
_RESTART_RATE_GAIN = 2  # Amax over the mean rate at which glucose rose to its peak
_RESTART_EXTRA_RATE = 0.2  # mg/dL a minute
_RESTART_PEAK_SHARE = 0.7  # absorption peaks before glucose does

# Levenberg-Marquardt.
_MAX_ITERATIONS = 60
_MIN_UNITS = 0.05 * (UPPER - LOWER)  # a step is relative to the value plus this, so a parameter at zero can move
_NUDGE = 1e-6  # in those units, for a finite difference
_DAMPING_FACTOR = 4
_MIN_DAMPING = 1e-7
_MAX_DAMPING = 1e9
# The descent ends when an iteration lowers the mean squared error by less than the sum of these.
_MIN_RELATIVE_GAIN = 1e-4
_MIN_ABSOLUTE_GAIN = 1e-6


class WindowFit(NamedTuple):
    parameters: Array
    rmse_mg_dl: float


def previous_meal(absorption: Array, age_min: float) -> Array:
    return np.append(absorption, age_min)


@kernel
def _sharpness(shape: float) -> float:
    """s(a) = 2 + W(2 (e^a - 2) / e^2), with Lambert's W by Newton's method. It puts the peak of absorption at tmax."""
    z = 2 * (np.exp(shape) - 2) / np.e**2
    w = np.log1p(z)
    for _ in range(_MAX_NEWTON_STEPS):
        step = (w - z * np.exp(-w)) / (1 + w)
        w -= step
        if abs(step) < _NEWTON_TOLERANCE:
            break
    return float(2 + w)


@kernel
def _add_absorption(rates: Array, a_max: float, t_max: float, shape: float, start_min: float) -> None:
    """Add equation 10 at each half substep. It is written with e^-x, since e^x overflows as t nears 0."""
    if a_max <= 0:
        return
    sharpness = _sharpness(shape)
    offset = np.exp(shape) - 2
    gain = a_max * t_max**2 * sharpness * np.exp(sharpness) / 2
    for index in range(len(rates)):
        t = start_min + index * _HALF_SUBSTEP_MIN
        if t > 0:
            onset = np.exp(-sharpness * t_max / t)
            rates[index] += gain * onset / (t * t * (1 + offset * onset))


@kernel
def absorbed(a_max: float, t_max: float, shape: float, minutes: float) -> float:
    """The integral of equation 10 from 0 in mg/dL, in closed form."""
    sharpness = _sharpness(shape)
    offset = np.exp(shape) - 2
    onset = np.exp(-sharpness * t_max / minutes)
    share = np.log1p(offset * onset) / offset if abs(offset) > _MIN_OFFSET else onset
    return float(a_max * t_max * np.exp(sharpness) / 2 * share)


@kernel
def _secretion(glucose: float, slope: float, trigger: float) -> float:
    """Equation 14: a line at high glucose, which fades smoothly towards zero at low."""
    drive = slope * (glucose - trigger)
    return float(drive if drive > 1 else np.exp(drive - 1))


@kernel
def _previous_rates(previous: Array, points: int) -> Array:
    """The absorption of the previous meal at each half substep of a curve."""
    rates = np.zeros(2 * _SUBSTEPS * (points - 1) + 1)
    _add_absorption(
        rates,
        previous[_PREVIOUS_A_MAX],
        previous[_PREVIOUS_T_MAX],
        previous[_PREVIOUS_SHAPE],
        previous[_PREVIOUS_AGE_MIN],
    )
    return rates


@kernel
def _rates(parameters: Array, previous_rates: Array) -> Array:
    """The absorption of both meals at each half substep."""
    rates = previous_rates.copy()
    _add_absorption(rates, parameters[A_MAX], parameters[T_MAX], parameters[SHAPE], 0.0)
    return rates


@kernel
def _integrate(parameters: Array, rates: Array, start_mg_dl: float, curve: Array) -> None:
    """Fill `curve` by classic Runge-Kutta."""
    sensitivity = parameters[SENSITIVITY]
    slope = parameters[SLOPE]
    decay = parameters[DECAY]
    trigger = parameters[TRIGGER]
    insulin = parameters[START_INSULIN]
    glucose = start_mg_dl
    curve[0] = glucose
    for substep in range(_SUBSTEPS * (len(curve) - 1)):
        glucose_rate = insulin_rate = 0.0
        glucose_sum = insulin_sum = 0.0
        for ahead, weight in _RUNGE_KUTTA_STAGES:
            stage_glucose = glucose + ahead * _HALF_SUBSTEP_MIN * glucose_rate
            stage_insulin = insulin + ahead * _HALF_SUBSTEP_MIN * insulin_rate
            glucose_rate = rates[2 * substep + ahead] - sensitivity * stage_glucose * stage_insulin
            insulin_rate = _secretion(stage_glucose, slope, trigger) - decay * stage_insulin
            glucose_sum += weight * glucose_rate
            insulin_sum += weight * insulin_rate
        glucose = min(max(glucose + _SUBSTEP_MIN / 6 * glucose_sum, 0.0), _MAX_GLUCOSE_MG_DL)
        insulin += _SUBSTEP_MIN / 6 * insulin_sum
        curve[substep // _SUBSTEPS + 1] = glucose


@kernel
def solve(parameters: Array, previous: Array, start_mg_dl: float, points: int) -> Array:
    """(points,): glucose every five minutes."""
    curve = np.empty(points)
    _integrate(parameters, _rates(parameters, _previous_rates(previous, points)), start_mg_dl, curve)
    return curve


@kernel
def solve_many(parameters: Array, previous: Array, start_mg_dl: float, points: int) -> Array:
    """(rows, points): a curve for each row of parameters."""
    curves = np.empty((len(parameters), points))
    previous_rates = _previous_rates(previous, points)
    for row in range(len(parameters)):
        _integrate(parameters[row], _rates(parameters[row], previous_rates), start_mg_dl, curves[row])
    return curves


@kernel
def uptake(glucose: Array, parameters: Array) -> Array:
    """The integral of Is G I over a window of measured glucose (equations 26 and 27), for each row of parameters."""
    totals = np.zeros(len(parameters))
    for row in range(len(parameters)):
        sensitivity = parameters[row, SENSITIVITY]
        slope = parameters[row, SLOPE]
        decay = parameters[row, DECAY]
        trigger = parameters[row, TRIGGER]
        insulin = parameters[row, START_INSULIN]
        kept_share = np.exp(-decay * STEP_MIN)
        for step in range(len(glucose) - 1):
            mid_glucose = (glucose[step] + glucose[step + 1]) / 2
            next_insulin = insulin * kept_share + _secretion(mid_glucose, slope, trigger) * (1 - kept_share) / decay
            totals[row] += STEP_MIN * sensitivity * mid_glucose * (insulin + next_insulin) / 2
            insulin = next_insulin
    return totals


@kernel
def fit(glucose: Array, previous: Array, start: Array, free_count: int) -> WindowFit:
    """The parameters that fit a window best. The first `free_count` move, and the rest stay as in `start`."""
    best, best_mse = _descend(glucose, previous, start, free_count)
    for shape in _RESTART_SHAPES:
        if best_mse < _GOOD_RMSE_MG_DL**2:
            break
        found, mse = _descend(glucose, previous, _restart(glucose, start, shape), free_count)
        if mse < best_mse:
            best = found
            best_mse = mse
    return WindowFit(best, float(np.sqrt(best_mse)))


@kernel
def _restart(glucose: Array, start: Array, shape: float) -> Array:
    """Another start for a fit, with the absorption guessed from the window's peak."""
    peak = int(np.argmax(glucose))
    rise_rate = (glucose[peak] - glucose[0]) / (STEP_MIN * max(peak, 1))
    guess = start.copy()
    guess[START_INSULIN] = _RESTART_INSULIN
    guess[A_MAX] = min(_RESTART_RATE_GAIN * rise_rate + _RESTART_EXTRA_RATE, UPPER[A_MAX])
    guess[T_MAX] = min(max(_RESTART_PEAK_SHARE * STEP_MIN * peak, LOWER[T_MAX]), UPPER[T_MAX])
    guess[SHAPE] = shape
    return guess


@kernel
def _descend(glucose: Array, previous: Array, start: Array, free_count: int) -> tuple[Array, float]:
    """The parameters that Levenberg-Marquardt reaches inside the bounds, and their mean squared error.

    Steps are relative, so that one damping suits all parameters.
    """
    points = len(glucose)
    previous_rates = _previous_rates(previous, points)
    parameters = start.copy()
    residuals = _residuals(parameters, _rates(parameters, previous_rates), glucose)
    mse = np.mean(residuals**2)
    damping = 1.0
    for _ in range(_MAX_ITERATIONS):
        units = np.abs(parameters) + _MIN_UNITS
        jacobian = _jacobian(parameters, units[:free_count], previous_rates, glucose, residuals)
        curvature = jacobian @ jacobian.T
        gradient = jacobian @ residuals
        mse_before = mse
        # More damping gives a shorter step, until one lowers the error.
        while damping < _MAX_DAMPING and np.isfinite(curvature).all():
            step = np.linalg.solve(curvature + damping * points * np.eye(free_count), gradient)
            moved = parameters.copy()
            moved[:free_count] -= units[:free_count] * step
            moved = np.minimum(np.maximum(moved, LOWER), UPPER)
            moved_residuals = _residuals(moved, _rates(moved, previous_rates), glucose)
            moved_mse = np.mean(moved_residuals**2)
            if moved_mse < mse:
                parameters = moved
                residuals = moved_residuals
                mse = moved_mse
                damping = max(damping / _DAMPING_FACTOR, _MIN_DAMPING)
                break
            damping *= _DAMPING_FACTOR
        has_gained = mse_before - mse > _MIN_RELATIVE_GAIN * mse_before + _MIN_ABSOLUTE_GAIN
        if not has_gained:
            break
    return parameters, float(mse)


@kernel
def _residuals(parameters: Array, rates: Array, glucose: Array) -> Array:
    curve = np.empty(len(glucose))
    _integrate(parameters, rates, glucose[0], curve)
    curve -= glucose
    return curve


@kernel
def _jacobian(parameters: Array, units: Array, previous_rates: Array, glucose: Array, residuals: Array) -> Array:
    """(free parameters, points): how the curve moves for a unit of each, by finite differences."""
    jacobian = np.empty((len(units), len(glucose)))
    rates = _rates(parameters, previous_rates)
    for index in range(len(units)):
        nudged = parameters.copy()
        nudged[index] += _NUDGE * units[index]
        changes_absorption = A_MAX <= index <= SHAPE
        nudged_rates = _rates(nudged, previous_rates) if changes_absorption else rates
        jacobian[index] = (_residuals(nudged, nudged_rates, glucose) - residuals) / _NUDGE

        # A parameter that the descent would push past its bound is held there.
        gradient = np.sum(jacobian[index] * residuals)
        pushed_below = parameters[index] <= LOWER[index] and gradient > 0
        pushed_above = parameters[index] >= UPPER[index] and gradient < 0
        if pushed_below or pushed_above:
            jacobian[index] = 0
    return jacobian
