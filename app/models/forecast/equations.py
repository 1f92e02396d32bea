"""The five difference equations of Burgos et al. 2019, on a one-minute step."""

from typing import NamedTuple

import numpy as np

from app.compiled import vector_kernel
from app.glucose.history import Array

C = 5000 / 9  # mg kg / (dL g): 1000 mg a gram over 1.8 dL/kg. The paper's 50/9 leaves 60 g at 5 mg/dL

# The paper's six parameters, then the part of the starting state that no log gives.
BOUNDS = {
    "a_g": (1 / 90, 1 / 15),  # 1/min
    "K_g": (0.05, 0.7),
    "S_g0": (0.001, 0.015),  # 1/min
    "U_endo": (0.0, 2.0),  # mg/dL a minute
    "a_x": (1 / 120, 1 / 30),  # 1/min
    "K_x": (0.001, 0.015),  # kg/mU
    "G_start": (0.902, 1.098),  # of the window's first reading
    "U_unlogged": (0.0, 0.2),  # g/min
    "V_unlogged": (-0.003, 0.005),  # g/min^2
    "X_unlogged": (0.0, 0.01),  # 1/min
}
LOWER, UPPER = np.array(list(BOUNDS.values())).T.copy()
_GRID = 64


class Inputs(NamedTuple):
    """What drives the equations from the start of a window on."""

    first_mg_dl: float
    weight_kg: float
    carbs: Array  # g in each minute
    insulin: Array  # mU in each minute
    carried: Array  # (_GRID, 4): U, V, X and X1 that earlier entries leave, for unit gains, by a_g and a_x


def carried_states(carbs: Array, insulin: Array, weight_kg: float) -> Array:
    """From the minutes before a window, in closed form. A grid spares each particle from running them again."""
    a_g, a_x = (np.linspace(LOWER[index], UPPER[index], _GRID)[:, None] for index in (0, 4))

    def lagged(rate: Array, amounts: Array) -> tuple[Array, Array]:
        """Two equal first-order lags after unit impulses: the second one's level, and the first one's."""
        steps = len(amounts) - 1 - np.flatnonzero(amounts)
        first = rate * (1 - rate) ** steps * amounts[amounts != 0]
        return (first * steps * rate / (1 - rate)).sum(1), first.sum(1)

    (u, gut), (x, x1) = lagged(a_g, carbs), lagged(a_x, insulin / weight_kg)
    return np.column_stack([u, a_g[:, 0] * (gut - u), x, x1])


@vector_kernel
def _carried(table: Array, column: int, parameter: int, value: float) -> float:
    position = (value - LOWER[parameter]) / (UPPER[parameter] - LOWER[parameter]) * (_GRID - 1)
    row = max(min(int(position), _GRID - 2), 0)
    return float(table[row, column] + (position - row) * (table[row + 1, column] - table[row, column]))


@vector_kernel
def run(parameters: Array, inputs: Inputs, minutes: int) -> Array:
    """Glucose (minutes + 1, n) for parameters (10, n). The inner loop is over particles, which vectorises."""
    count = parameters.shape[1]
    a_g, k_g, s_g0, u_endo, a_x, k_x = (
        parameters[0],
        parameters[1],
        parameters[2],
        parameters[3],
        parameters[4],
        parameters[5],
    )
    glucose, u, v, x, x1 = (
        np.empty((minutes + 1, count)),
        np.empty(count),
        np.empty(count),
        np.empty(count),
        np.empty(count),
    )
    for p in range(count):
        glucose[0, p] = parameters[6, p] * inputs.first_mg_dl
        u[p] = k_g[p] * _carried(inputs.carried, 0, 0, a_g[p]) + parameters[7, p]
        v[p] = k_g[p] * _carried(inputs.carried, 1, 0, a_g[p]) + parameters[8, p]
        x[p] = k_x[p] * _carried(inputs.carried, 2, 4, a_x[p]) + parameters[9, p]
        x1[p] = k_x[p] * _carried(inputs.carried, 3, 4, a_x[p]) + parameters[9, p]
    for t in range(minutes):
        carbs, insulin, now, after = inputs.carbs[t], inputs.insulin[t] / inputs.weight_kg, glucose[t], glucose[t + 1]
        for p in range(count):
            after[p] = now[p] - x[p] * now[p] - s_g0[p] * now[p] + u_endo[p] + C * u[p] / inputs.weight_kg
        for p in range(count):
            u[p], v[p] = u[p] + v[p], v[p] - 2 * a_g[p] * v[p] + a_g[p] ** 2 * (k_g[p] * carbs - u[p])
        for p in range(count):
            x[p], x1[p] = x[p] + a_x[p] * (x1[p] - x[p]), x1[p] + a_x[p] * (k_x[p] * insulin - x1[p])
    return glucose
