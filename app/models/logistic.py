"""The small logistic regression that turns a score into a probability."""

import numpy as np

from app.glucose.history import Array


def logistic(x: Array, y: Array, penalty: Array, offset: Array | float = 0.0) -> Array:
    """Ridge logistic regression by Newton's method."""
    coefficients = np.zeros(x.shape[1])
    for _ in range(25):
        p = sigmoid(offset + x @ coefficients)
        curvature = (x.T * p * (1 - p)) @ x + np.diag(penalty + 1e-6)
        coefficients += np.linalg.solve(curvature, x.T @ (y - p) - penalty * coefficients)
    return coefficients


def sigmoid(score: Array) -> Array:
    chance: Array = 0.5 + 0.5 * np.tanh(score / 2)
    return chance
