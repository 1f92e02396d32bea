"""The glucose and insulin equations of Fonnegra 2020, and their fit to one window."""

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array

# Table 1: the common value, the least and the most. The first four belong to a meal, the rest to a person.
TABLE = {
    "I0": (30.0, 0.0, 140.0),  # pmol/L
    "Amax": (0.472, 0.0, 10.0),  # mg/dL a minute
    "tmax": (60.0, 10.0, 180.0),  # min
    "a": (0.159, 0.0, 10.0),
    "Is": (1.58e-4, 1e-5, 1e-3),  # L/(pmol min)
    "Islope": (0.158, 0.01, 1.0),  # dL/mg
    "Idecay": (0.0208, 0.001, 0.1),  # 1/min
    "Gact": (86.4, 40.0, 100.0),  # mg/dL
}
COMMON, LOWER, UPPER = np.array(list(TABLE.values())).T.copy()
ABSORPTION, METABOLIC = slice(1, 4), slice(4, 8)
NO_MEAL = np.array([0.0, 60.0, 1.0, 0.0])  # as `previous`: Amax, tmax, a, and the minutes since that meal
STEP_MIN = 5.0
_SUBSTEPS = 2


@kernel
def _sharpness(a: float) -> float:
    """s(a) = 2 + W(2 (e^a - 2) / e^2), with Lambert's W by Newton's method."""
    z = 2 * (np.exp(a) - 2) / np.e**2
    w = np.log1p(z)
    for _ in range(30):
        step = (w - z * np.exp(-w)) / (1 + w)
        w -= step
        if abs(step) < 1e-13:
            break
    return float(2 + w)


@kernel
def add_absorption(rates: Array, a_max: float, t_max: float, a: float, start_min: float, step_min: float) -> None:
    """Add equation 10 at even steps. Written with e^-x, since e^x overflows as t nears 0."""
    if a_max <= 0:
        return
    s, offset = _sharpness(a), np.exp(a) - 2
    gain = a_max * t_max**2 * s * np.exp(s) / 2
    for i in range(len(rates)):
        t = start_min + i * step_min
        if t > 0:
            fading = np.exp(-s * t_max / t)
            rates[i] += gain * fading / (t * t * (1 + offset * fading))


@kernel
def absorbed(a_max: float, t_max: float, a: float, minutes: float) -> float:
    """The integral of equation 10 from 0, in closed form."""
    s, offset = _sharpness(a), np.exp(a) - 2
    fading = np.exp(-s * t_max / minutes)
    share = np.log1p(offset * fading) / offset if abs(offset) > 1e-9 else fading
    return float(a_max * t_max * np.exp(s) / 2 * share)


@kernel
def secretion(glucose: float, slope: float, trigger: float) -> float:
    drive = slope * (glucose - trigger)
    return float(drive if drive > 1 else np.exp(drive - 1))


@kernel
def _rates(parameters: Array, previous: Array, points: int) -> Array:
    half_step = STEP_MIN / _SUBSTEPS / 2
    rates = np.zeros(2 * _SUBSTEPS * (points - 1) + 1)
    add_absorption(rates, parameters[1], parameters[2], parameters[3], 0.0, half_step)
    add_absorption(rates, previous[0], previous[1], previous[2], previous[3], half_step)
    return rates


@kernel
def _integrate(parameters: Array, rates: Array, start_mg_dl: float, curve: Array) -> None:
    """Classic Runge-Kutta. `rates` holds the absorption at each half step."""
    sensitivity, slope, decay, trigger = parameters[4], parameters[5], parameters[6], parameters[7]
    g, i, h = start_mg_dl, parameters[0], STEP_MIN / _SUBSTEPS
    curve[0] = g
    for step in range(_SUBSTEPS * (len(curve) - 1)):
        dg = di = sum_g = sum_i = 0.0
        for ahead, weight in ((0, 1), (1, 2), (1, 2), (2, 1)):
            at_g, at_i = g + ahead * h / 2 * dg, i + ahead * h / 2 * di
            dg = rates[2 * step + ahead] - sensitivity * at_g * at_i
            di = secretion(at_g, slope, trigger) - decay * at_i
            sum_g, sum_i = sum_g + weight * dg, sum_i + weight * di
        g, i = min(max(g + h / 6 * sum_g, 0.0), 2000.0), i + h / 6 * sum_i
        curve[step // _SUBSTEPS + 1] = g


@kernel
def solve(parameters: Array, previous: Array, start_mg_dl: float, points: int) -> Array:
    """Glucose every five minutes."""
    curve = np.empty(points)
    _integrate(parameters, _rates(parameters, previous, points), start_mg_dl, curve)
    return curve


@kernel
def solve_many(parameters: Array, previous: Array, start_mg_dl: float, points: int) -> Array:
    curves, carried = np.empty((len(parameters), points)), _rates(np.zeros(4), previous, points)
    for row in range(len(parameters)):
        rates = carried.copy()
        add_absorption(rates, parameters[row, 1], parameters[row, 2], parameters[row, 3], 0.0, STEP_MIN / _SUBSTEPS / 2)
        _integrate(parameters[row], rates, start_mg_dl, curves[row])
    return curves


@kernel
def fit(glucose: Array, previous: Array, start: Array, free: int) -> tuple[Array, float]:
    """The first `free` parameters that fit a window best, and the RMSE. A poor fit is tried from other starts."""
    best, least = _descend(glucose, previous, start, free)
    peak = int(np.argmax(glucose))
    for sharpness in (1.0, 5.0):
        if least < 0.5**2:
            break
        other = start.copy()
        other[0], other[3] = 5.0, sharpness
        other[1] = min(2 * (glucose[peak] - glucose[0]) / (STEP_MIN * max(peak, 1)) + 0.2, UPPER[1])
        other[2] = min(max(0.7 * STEP_MIN * peak, LOWER[2]), UPPER[2])
        found, error = _descend(glucose, previous, other, free)
        if error < least:
            best, least = found, error
    return best, float(np.sqrt(least))


@kernel
def _descend(glucose: Array, previous: Array, start: Array, free: int) -> tuple[Array, float]:
    """Levenberg-Marquardt inside the bounds. Steps are relative, so that one damping suits all parameters."""
    points, parameters, damping = len(glucose), start.copy(), 1.0
    residual = solve(parameters, previous, glucose[0], points) - glucose
    error, slopes, nudged = np.mean(residual**2), np.zeros((free, points)), np.empty(points)
    for _ in range(60):
        unit, rates = np.abs(parameters) + 0.05 * (UPPER - LOWER), _rates(parameters, previous, points)
        for k in range(free):
            trial = parameters.copy()
            trial[k] += 1e-6 * unit[k]
            _integrate(trial, _rates(trial, previous, points) if 1 <= k <= 3 else rates, glucose[0], nudged)
            slopes[k] = (nudged - glucose - residual) / 1e-6
            pull = np.sum(slopes[k] * residual)
            if (parameters[k] <= LOWER[k] and pull > 0) or (parameters[k] >= UPPER[k] and pull < 0):
                slopes[k] = 0  # held at its bound
        normal, gradient, before = slopes @ slopes.T, slopes @ residual, error
        while damping < 1e9 and np.isfinite(normal).all():
            trial = parameters.copy()
            trial[:free] -= unit[:free] * np.linalg.solve(normal + damping * points * np.eye(free), gradient)
            trial = np.minimum(np.maximum(trial, LOWER), UPPER)
            missed = solve(trial, previous, glucose[0], points) - glucose
            if np.mean(missed**2) < error:
                parameters, residual, error, damping = trial, missed, np.mean(missed**2), max(damping / 4, 1e-7)
                break
            damping *= 4
        if not before - error > 1e-4 * before + 1e-6:
            break
    return parameters, float(error)


@kernel
def uptake(glucose: Array, insulin_start: float, metabolic: Array) -> Array:
    """The integral of Is G I over a window of measured glucose (equations 26 and 27), for each row of parameters."""
    totals = np.zeros(len(metabolic))
    for row in range(len(metabolic)):
        sensitivity, slope, decay, trigger = metabolic[row]
        insulin, kept = insulin_start, np.exp(-decay * STEP_MIN)
        for step in range(len(glucose) - 1):
            middle = (glucose[step] + glucose[step + 1]) / 2
            after = insulin * kept + secretion(middle, slope, trigger) * (1 - kept) / decay
            totals[row] += STEP_MIN * sensitivity * middle * (insulin + after) / 2
            insulin = after
    return totals
