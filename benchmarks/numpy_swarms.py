"""The procedure of app.models.forecast.swarms in plain NumPy, vectorised over particles, as the baseline."""

import numpy as np

from app.glucose.history import Array
from app.models.forecast import swarms
from app.models.forecast.equations import LOWER, UPPER, C, Inputs


def run(parameters: Array, inputs: Inputs, minutes: int) -> Array:
    a_g, k_g, s_g0, u_endo, a_x, k_x, g_start, u0, v0, x0 = parameters

    def carried(column: int, index: int) -> Array:
        return np.interp(
            parameters[index], np.linspace(LOWER[index], UPPER[index], len(inputs.carried)), inputs.carried[:, column]
        )

    u, v, x, x1 = k_g * carried(0, 0) + u0, k_g * carried(1, 0) + v0, k_x * carried(2, 4) + x0, k_x * carried(3, 4) + x0
    glucose = [g_start * inputs.first_mg_dl]
    for t in range(minutes):
        glucose.append(glucose[-1] * (1 - x - s_g0) + u_endo + C / inputs.weight_kg * u)
        u, v = u + v, v - 2 * a_g * v + a_g**2 * (k_g * inputs.carbs[t] - u)
        x, x1 = x + a_x * (x1 - x), x1 + a_x * (k_x * inputs.insulin[t] / inputs.weight_kg - x1)
    return np.array(glucose)


def fit(inputs: Inputs, minutes: Array, readings: Array, prior: Array) -> Array:
    rng, (low, high), tried = np.random.default_rng(0), np.outer(swarms.SENSOR_95, readings), []
    shape = (swarms.PARTICLES, len(LOWER))
    for _ in range(swarms.RUNS):
        position, speed, own_best, own_loss = (
            np.zeros(shape),
            np.zeros(shape),
            np.zeros(shape),
            np.full(shape[0], np.inf),
        )
        for iteration in range(swarms.ITERATIONS):
            pulls = rng.random(shape) * (own_best - position) + rng.random(shape) * (
                own_best[own_loss.argmin()] - position
            )
            afresh = (rng.random((shape[0], 1)) < swarms.RESTART) | (iteration == 0)
            speed = np.where(afresh, 0, swarms.INERTIA * speed + swarms.PULL * pulls)
            position = np.where(afresh, rng.normal(*prior, shape), position + speed).clip(LOWER, UPPER)
            outputs = run(position.T, inputs, minutes[-1])[minutes].T
            loss = np.maximum(np.maximum(low - outputs, outputs - high), 0).sum(1)
            own_best, own_loss = np.where((loss <= own_loss)[:, None], position, own_best), np.minimum(loss, own_loss)
            tried.append((position, outputs, loss))
    parameters, outputs, loss = map(np.concatenate, zip(*tried, strict=True))
    eligible = loss < swarms.CUT_OFF_A_READING * len(readings)
    return parameters[eligible][_choose(outputs[eligible], np.array([readings, low, high]), rng)].T


def _choose(outputs: Array, wanted: Array, rng: np.random.Generator) -> Array:
    subsets = np.zeros((swarms.CHOOSERS, swarms.CHOSEN), int)
    own_best, own_loss = subsets.copy(), np.full(len(subsets), np.inf)
    for iteration in range(swarms.ROUNDS):
        leader = own_best[own_loss.argmin()]
        for index, subset in enumerate(subsets):
            restart = iteration == 0 or rng.random() < swarms.RESTART
            pool = len(outputs) if restart else np.unique([subset, own_best[index], leader])
            subset[:] = rng.choice(pool, swarms.CHOSEN, replace=False)
            if not restart and rng.random() < swarms.MUTATION:
                fresh = np.setdiff1d(rng.integers(len(outputs), size=swarms.MUTATED), subset)
                subset[: len(fresh)] = fresh
        curves = outputs[subsets]
        found = np.array([curves.mean(1), *np.percentile(curves, [2.5, 97.5], axis=1)])
        loss = np.linalg.norm(found - wanted[:, None], axis=-1).sum(0)
        own_best, own_loss = np.where((loss < own_loss)[:, None], subsets, own_best), np.minimum(loss, own_loss)
    return own_best[own_loss.argmin()]
