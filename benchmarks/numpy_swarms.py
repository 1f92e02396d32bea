"""The procedure of app.models.forecast.swarms in plain NumPy, vectorised over particles, as the baseline."""

import numpy as np

from app.glucose.history import Array
from app.models.forecast import swarms
from app.models.forecast.equations import A_G, A_X, LOWER, SENSOR_LOWER, SENSOR_UPPER, UPPER, C, Drivers, grid

_A_G_GRID = grid(A_G)
_A_X_GRID = grid(A_X)


def run(parameters: Array, inputs: Drivers, minutes: int) -> Array:
    """Glucose (minutes + 1, particles) for parameters (PARAMETERS, particles)."""
    a_g, k_g, s_g0, u_endo, a_x, k_x, g_start, u_unlogged, v_unlogged, x_unlogged = parameters
    u = k_g * np.interp(a_g, _A_G_GRID, inputs.carried.u) + u_unlogged
    v = k_g * np.interp(a_g, _A_G_GRID, inputs.carried.v) + v_unlogged
    x = k_x * np.interp(a_x, _A_X_GRID, inputs.carried.x) + x_unlogged
    x1 = k_x * np.interp(a_x, _A_X_GRID, inputs.carried.x1) + x_unlogged
    glucose = [g_start * inputs.first_mg_dl]
    for minute in range(minutes):
        glucose.append(glucose[-1] * (1 - x - s_g0) + u_endo + C / inputs.weight_kg * u)
        next_u = u + v
        v = v - 2 * a_g * v + a_g**2 * (k_g * inputs.carbs_g[minute] - u)
        u = next_u
        x = x + a_x * (x1 - x)
        x1 = x1 + a_x * (k_x * inputs.insulin_mu[minute] / inputs.weight_kg - x1)
    return np.array(glucose)


def fit(inputs: Drivers, minutes: Array, readings: Array, prior: Array) -> Array:
    """The (PARAMETERS, ENSEMBLE_SIZE) parameters that the two swarms choose."""
    rng = np.random.default_rng(0)
    parameters, curves, losses = _search(inputs, minutes, readings, prior, rng)
    eligible = losses < swarms.MAX_LOSS_PER_READING_MG_DL * len(readings)
    chosen = _choose(curves[eligible], readings, rng)
    return parameters[eligible][chosen].T


def _search(
    inputs: Drivers, minutes: Array, readings: Array, prior: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The first swarm: the parameters, the curve and the loss of every evaluation."""
    prior_mean, prior_sd = prior
    lower = SENSOR_LOWER * readings
    upper = SENSOR_UPPER * readings
    shape = (swarms.SEARCH_PARTICLES, len(LOWER))
    all_positions = []
    all_curves = []
    all_losses = []
    for _ in range(swarms.SEARCH_RUNS):
        position = np.zeros(shape)
        speed = np.zeros(shape)
        own_best = np.zeros(shape)
        own_loss = np.full(swarms.SEARCH_PARTICLES, np.inf)
        for iteration in range(swarms.SEARCH_ITERATIONS):
            leaders_best = own_best[own_loss.argmin()]
            pull = rng.random(shape) * (own_best - position) + rng.random(shape) * (leaders_best - position)
            restart = (rng.random((swarms.SEARCH_PARTICLES, 1)) < swarms.RESTART_CHANCE) | (iteration == 0)
            speed = np.where(restart, 0, swarms.INERTIA * speed + swarms.PULL * pull)
            position = np.where(restart, rng.normal(prior_mean, prior_sd, shape), position + speed).clip(LOWER, UPPER)

            curves = run(position.T, inputs, minutes[-1])[minutes].T
            losses = np.maximum(np.maximum(lower - curves, curves - upper), 0).sum(axis=1)
            own_best = np.where((losses <= own_loss)[:, None], position, own_best)
            own_loss = np.minimum(losses, own_loss)

            all_positions.append(position)
            all_curves.append(curves)
            all_losses.append(losses)
    return np.concatenate(all_positions), np.concatenate(all_curves), np.concatenate(all_losses)


def _choose(curves: Array, readings: Array, rng: np.random.Generator) -> Array:
    """The second swarm: the rows of `curves` that it chooses."""
    wanted = np.array([readings, SENSOR_LOWER * readings, SENSOR_UPPER * readings])
    subsets = np.zeros((swarms.CHOICE_PARTICLES, swarms.ENSEMBLE_SIZE), int)
    own_best = subsets.copy()
    own_loss = np.full(len(subsets), np.inf)
    for iteration in range(swarms.CHOICE_ITERATIONS):
        leaders_best = own_best[own_loss.argmin()]
        for index, subset in enumerate(subsets):
            if iteration == 0 or rng.random() < swarms.RESTART_CHANCE:
                subset[:] = rng.choice(len(curves), swarms.ENSEMBLE_SIZE, replace=False)
                continue
            pool = np.unique([subset, own_best[index], leaders_best])
            subset[:] = rng.choice(pool, swarms.ENSEMBLE_SIZE, replace=False)
            if rng.random() < swarms.MUTATION_CHANCE:
                fresh = np.setdiff1d(rng.integers(len(curves), size=swarms.MUTATED_MEMBERS), subset)
                subset[: len(fresh)] = fresh

        members = curves[subsets]
        found = np.array([members.mean(axis=1), *np.percentile(members, [2.5, 97.5], axis=1)])
        losses = np.linalg.norm(found - wanted[:, None], axis=-1).sum(axis=0)
        own_best = np.where((losses < own_loss)[:, None], subsets, own_best)
        own_loss = np.minimum(losses, own_loss)
    return own_best[own_loss.argmin()]
