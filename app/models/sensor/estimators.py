"""Three curves that settle at a voltage K, as scikit-learn estimators.

With no `priors` the fit is by maximum likelihood. With them it is by maximum a posteriori.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from app.errors import BadInput, Refusal
from app.glucose.history import Array

_BOUNDS = {"B": (1e-3, 1e3), "nu": (0.05, 20.0)}


class SettlingCurve(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """`priors` maps a parameter's name to a Gaussian's mean and standard deviation. `noise_sd` is that of a
    voltage; left out, it is estimated from the residuals.

    After `fit`: `params_`, `covariance_`, `noise_sd_`, `final_voltage_` and `final_voltage_sd_`.
    """

    names: ClassVar[tuple[str, ...]]

    def __init__(self, priors: Mapping[str, tuple[float, float]] | None = None, noise_sd: float | None = None) -> None:
        self.priors = priors
        self.noise_sd = noise_sd

    @staticmethod
    def progress(t: Array, *shape: float) -> tuple[Array, Array]:
        """The share of the way from A to K that is done at each time, and its derivative."""
        raise NotImplementedError

    def _voltage(self, t: Array, values: Any) -> Array:
        start, end, *shape = values
        return np.asarray(start + (end - start) * self.progress(t, *shape)[0])

    def fit(self, X: Any, y: Any) -> Self:
        """`X` is the time in minutes, as a vector or as one column."""
        t, y = _times(X), np.asarray(y, float)
        if y.shape != t.shape or len(t) <= len(self.names) or not np.isfinite([t, y]).all():
            raise BadInput("too_few_points", f"The fit needs over {len(self.names)} times, each with a finite voltage.")
        priors = dict(self.priors or {})
        if unknown := [name for name, (_, sd) in priors.items() if name not in self.names or not sd > 0]:
            raise BadInput("bad_prior", f"{unknown[0]} is not one of {self.names}, or its deviation is not positive.")
        mean, sd = np.array([priors.get(name, (0.0, np.inf)) for name in self.names], float).T
        bounds = np.array([_BOUNDS.get(name, (-np.inf, np.inf)) for name in self.names]).T
        duration, swing = np.ptp(t) + 1e-9, np.ptp(y) + 1e-9
        guess = {"A": y[t.argmin()], "K": y[t.argmax()], "B": 3 / duration, "M": t.min() + duration / 3, "nu": 1.0}
        values = np.array(
            [guess[name] if name in ("A", "K") or name not in priors else priors[name][0] for name in self.names]
        )
        noise = self.noise_sd or float(np.std(np.diff(y[t.argsort()], 2))) / 6**0.5 + 1e-6 * swing

        def residuals(values: Array) -> Array:
            return np.concatenate([(self._voltage(t, values) - y) / noise, (values - mean) / sd])

        for _ in range(2 if priors and not self.noise_sd else 1):  # the priors' weight depends on the noise found
            weighted_by = noise
            result = least_squares(
                residuals, values.clip(*bounds), bounds=bounds, x_scale="jac", ftol=1e-6, max_nfev=400
            )
            values, squares = result.x, np.sum((self._voltage(t, result.x) - y) ** 2)
            noise = self.noise_sd or float(np.sqrt(squares / (len(t) - len(self.names)))) + 1e-9 * swing
        if not result.success or not np.isfinite(result.jac).all():
            raise Refusal("no_convergence", "The curve does not converge on this trace. Send more of it.")
        jacobian = result.jac * np.where(np.arange(len(result.jac)) < len(t), weighted_by / noise, 1)[:, None]
        size = (
            np.linalg.norm(jacobian, axis=0) + 1e-300
        )  # columns are scaled first, since the curves are ill-conditioned
        self.covariance_ = (
            np.linalg.pinv((jacobian / size).T @ (jacobian / size), hermitian=True) / size / size[:, None]
        )
        self.params_ = dict(zip(self.names, values.tolist(), strict=True))
        self.noise_sd_, self.n_features_in_ = noise, 1
        self.final_voltage_, self.final_voltage_sd_ = self.params_["K"], float(np.sqrt(abs(self.covariance_[1, 1])))
        return self

    def predict(self, X: Any) -> Array:
        check_is_fitted(self)
        return self._voltage(_times(X), self.params_.values())

    def time_derivative(self, X: Any) -> Array:
        """In volts a minute."""
        check_is_fitted(self)
        start, end, *shape = self.params_.values()
        return np.asarray((end - start) * self.progress(_times(X), *shape)[1])


def _times(X: Any) -> Array:
    times = np.asarray(X, float)
    if times.ndim > 1 and times.shape[1:] != (1,):
        raise BadInput("invalid_request", "X is the time: a vector, or a table of one column.")
    return times.reshape(-1)


class ExponentialDecay(SettlingCurve):
    """V = K + (A - K) exp(-B t)"""

    names = ("A", "K", "B")

    @staticmethod
    def progress(t: Array, *shape: float) -> tuple[Array, Array]:
        left = np.exp(-shape[0] * t)
        return 1 - left, shape[0] * left


class Logistic(SettlingCurve):
    """V = A + (K - A) / (1 + exp(-B (t - M)))"""

    names = ("A", "K", "B", "M")

    @staticmethod
    def progress(t: Array, *shape: float) -> tuple[Array, Array]:
        rate, middle = shape
        done = expit(rate * (t - middle))
        return done, rate * done * (1 - done)


class GeneralizedLogistic(SettlingCurve):
    """V = A + (K - A) / (1 + exp(-B (t - M))) ^ (1 / nu)"""

    names = ("A", "K", "B", "M", "nu")

    @staticmethod
    def progress(t: Array, *shape: float) -> tuple[Array, Array]:
        rate, middle, nu = shape
        done = np.exp(-np.logaddexp(0, -rate * (t - middle)) / nu)
        return done, rate / nu * done * expit(-rate * (t - middle))


FAMILIES: dict[str, type[SettlingCurve]] = {
    "exponential": ExponentialDecay,
    "logistic": Logistic,
    "generalized_logistic": GeneralizedLogistic,
}
