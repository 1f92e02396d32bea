"""Three curves that settle at a voltage K, as scikit-learn estimators, after Lange 2021 (glucose_ts).

With no `priors` the fit is by maximum likelihood. With them it is by maximum a posteriori. The parameters are:

    A   The voltage that the curve comes from.
    K   The voltage at which it settles.
    B   Its rate, in 1/min.
    M   The time of its rise, in minutes. The logistic is halfway then.
    nu  Its asymmetry. At 1 the generalised logistic is the logistic.

The public names here, with their parameters and attributes, are a released interface.
"""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
from scipy.optimize import OptimizeResult, least_squares
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from app.errors import BadInput, Refusal
from app.glucose.history import Array
from app.models.sensor.traces import point_noise_v

_BOUNDS = {"B": (1e-3, 1e3), "nu": (0.05, 20.0)}  # both must be positive for a curve to settle at K
_UNBOUNDED = (-np.inf, np.inf)
_NO_PRIOR = (0.0, np.inf)  # a mean and a deviation that pull nowhere
_COST_TOLERANCE = 1e-6  # the solver stops when a step lowers the cost by less than this share
_MAX_EVALUATIONS = 400

# Residuals are divided by the noise, so even a perfect trace is given a little, as a share of its range.
_ADDED_NOISE_BEFORE_FIT = 1e-6
_ADDED_NOISE_AFTER_FIT = 1e-9
_ADDED_RANGE = 1e-9  # keeps the range of a flat trace, or of its times, above zero


class SettlingCurve(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A curve from the voltage A to the voltage K. A subclass gives its `names` and its `progress`.

    `priors` maps a parameter's name to a Gaussian's mean and standard deviation. `noise_sd` is that of a voltage; left
    out, it is estimated from the residuals.

    After `fit`, `params_` maps each name to its value, and `covariance_` is their covariance in the order of `names`.
    `final_voltage_` is K, `final_voltage_sd_` is its standard deviation, and `noise_sd_` is that of a voltage.
    """

    names: ClassVar[tuple[str, ...]]  # A, K, and then the parameters of the shape

    def __init__(self, priors: Mapping[str, tuple[float, float]] | None = None, noise_sd: float | None = None) -> None:
        self.priors = priors
        self.noise_sd = noise_sd

    @staticmethod
    def progress(t: Array, *shape: float) -> tuple[Array, Array]:
        """The share of the way from A to K that is done at each time, and its derivative."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any) -> Self:
        """`X` is the time in minutes, as a vector or as one column, and `y` the voltage at each."""
        minutes = _times(X)
        voltages = np.asarray(y, float)
        self._check_points(minutes, voltages)
        self._check_priors()

        values = self._first_guess(minutes, voltages)
        noise_sd = self._noise_before_fit(minutes, voltages)
        # The priors' weight depends on the noise, so a noise that is estimated takes a second round.
        rounds = 2 if self.priors and not self.noise_sd else 1
        for _ in range(rounds):
            assumed_noise_sd = noise_sd
            solution = self._solve(minutes, voltages, values, assumed_noise_sd)
            values = solution.x
            noise_sd = self._noise_after_fit(minutes, voltages, values)
        if not solution.success or not np.isfinite(solution.jac).all():
            raise Refusal("no_convergence", "The curve does not converge on this trace. Send more of it.")

        # The first rows are the points', which are weighed again by the noise that was found. The rest are the priors'.
        row_weights = np.ones(len(solution.jac))
        row_weights[: len(minutes)] = assumed_noise_sd / noise_sd
        self.covariance_ = _covariance(solution.jac * row_weights[:, None])
        self.params_ = dict(zip(self.names, values.tolist(), strict=True))
        self.noise_sd_ = noise_sd
        self.n_features_in_ = 1
        self.final_voltage_ = self.params_["K"]
        final = self.names.index("K")
        self.final_voltage_sd_ = float(np.sqrt(abs(self.covariance_[final, final])))
        return self

    def predict(self, X: Any) -> Array:
        """The voltage at each time."""
        check_is_fitted(self)
        return self._voltage(_times(X), self.params_.values())

    def time_derivative(self, X: Any) -> Array:
        """The slope at each time, in volts a minute."""
        check_is_fitted(self)
        start_v, final_v, *shape = self.params_.values()
        _, done_per_min = self.progress(_times(X), *shape)
        return np.asarray((final_v - start_v) * done_per_min)

    def _voltage(self, minutes: Array, values: Iterable[float]) -> Array:
        start_v, final_v, *shape = values
        done, _ = self.progress(minutes, *shape)
        return np.asarray(start_v + (final_v - start_v) * done)

    def _check_points(self, minutes: Array, voltages: Array) -> None:
        needed = len(self.names)
        if voltages.shape != minutes.shape or len(minutes) <= needed or not np.isfinite([minutes, voltages]).all():
            raise BadInput("too_few_points", f"The fit needs over {needed} times, each with a finite voltage.")

    def _check_priors(self) -> None:
        for name, (_, sd) in self._priors_by_name().items():
            if name not in self.names or not sd > 0:
                raise BadInput("bad_prior", f"{name} is not one of {self.names}, or its deviation is not positive.")

    def _priors_by_name(self) -> dict[str, tuple[float, float]]:
        return dict(self.priors or {})

    def _first_guess(self, minutes: Array, voltages: Array) -> Array:
        """A and K start at the ends of the trace. The shape starts at its priors, or else fills the trace's time."""
        duration_min = np.ptp(minutes) + _ADDED_RANGE
        guess = {
            "A": voltages[minutes.argmin()],
            "K": voltages[minutes.argmax()],
            "B": 3 / duration_min,  # an exponential is 95% done after three time constants
            "M": minutes.min() + duration_min / 3,
            "nu": 1.0,
        }
        for name, (mean, _) in self._priors_by_name().items():
            if name not in ("A", "K"):
                guess[name] = mean
        return np.array([guess[name] for name in self.names])

    def _noise_before_fit(self, minutes: Array, voltages: Array) -> float:
        if self.noise_sd:
            return self.noise_sd
        return point_noise_v(voltages[minutes.argsort()]) + _ADDED_NOISE_BEFORE_FIT * _range_v(voltages)

    def _noise_after_fit(self, minutes: Array, voltages: Array, values: Array) -> float:
        if self.noise_sd:
            return self.noise_sd
        squares = np.sum((self._voltage(minutes, values) - voltages) ** 2)
        degrees_of_freedom = len(minutes) - len(self.names)
        return float(np.sqrt(squares / degrees_of_freedom)) + _ADDED_NOISE_AFTER_FIT * _range_v(voltages)

    def _solve(self, minutes: Array, voltages: Array, start: Array, noise_sd: float) -> OptimizeResult:
        """Least squares over a residual for each point and one for each prior, all in standard deviations."""
        priors = self._priors_by_name()
        prior_mean, prior_sd = np.array([priors.get(name, _NO_PRIOR) for name in self.names], float).T
        lower, upper = np.array([_BOUNDS.get(name, _UNBOUNDED) for name in self.names]).T

        def residuals(values: Array) -> Array:
            of_points = (self._voltage(minutes, values) - voltages) / noise_sd
            of_priors = (values - prior_mean) / prior_sd
            return np.concatenate([of_points, of_priors])

        return least_squares(
            residuals,
            start.clip(lower, upper),
            bounds=(lower, upper),
            x_scale="jac",
            ftol=_COST_TOLERANCE,
            max_nfev=_MAX_EVALUATIONS,
        )


def _covariance(jacobian: Array) -> Array:
    """The inverse of J'J. The columns are scaled first, since the curves are ill-conditioned."""
    norms = np.linalg.norm(jacobian, axis=0) + 1e-300  # never zero, even for a parameter without effect
    information = (jacobian / norms).T @ (jacobian / norms)
    covariance: Array = np.linalg.pinv(information, hermitian=True) / norms / norms[:, None]
    return covariance


def _range_v(voltages: Array) -> float:
    range_v: float = np.ptp(voltages) + _ADDED_RANGE
    return range_v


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
        rate = shape[0]
        left = np.exp(-rate * t)
        return 1 - left, rate * left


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
        done = np.exp(-np.logaddexp(0, -rate * (t - middle)) / nu)  # the power, in a form that cannot overflow
        return done, rate / nu * done * expit(-rate * (t - middle))


FAMILIES: dict[str, type[SettlingCurve]] = {
    "exponential": ExponentialDecay,
    "logistic": Logistic,
    "generalized_logistic": GeneralizedLogistic,
}
