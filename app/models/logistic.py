"""The small logistic regression that turns a score into a probability."""

import numpy as np

from app.glucose.history import Array

_NEWTON_STEPS = 25
_ADDED_CURVATURE = 1e-6  # keeps a step solvable where a coefficient has no penalty and the rows say nothing of it


def fit_logistic(x: Array, y: Array, penalty: Array, offset: Array | float = 0.0) -> Array:
    """The coefficients (inputs,) of a ridge logistic regression, by Newton's method.

    `x` is (rows, inputs), with a column of ones if an intercept is wanted. `y` (rows,) says whether each happened.
    `penalty` (inputs,) pulls each coefficient towards zero. `offset` is a fixed part of each row's log odds.
    """
    coefficients = np.zeros(x.shape[1])
    for _ in range(_NEWTON_STEPS):
        chance = sigmoid(offset + x @ coefficients)
        gradient = x.T @ (y - chance) - penalty * coefficients
        curvature = (x.T * chance * (1 - chance)) @ x + np.diag(penalty + _ADDED_CURVATURE)
        coefficients += np.linalg.solve(curvature, gradient)
    return coefficients


def sigmoid(score: Array) -> Array:
    """The probability for some log odds: 1 / (1 + exp(-score)), in a form that cannot overflow."""
    chance: Array = 0.5 + 0.5 * np.tanh(score / 2)
    return chance
