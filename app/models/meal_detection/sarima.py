"""Method `sarima`: O'Callaghan et al. 2020. A meal is a run of positive one-step surprises in log glucose.

statsmodels fits the model. What is kept is the autocovariance of the differenced series, from which the
surprises of any window follow exactly, with no statsmodels in the API.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from app.errors import Refusal
from app.glucose.history import Array, History
from app.glucose.sampling import SEEN_S
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S
from app.models.base import Training, Weights, require
from app.models.meal_detection.base import Detector
from app.models.meal_detection.rises import LAGS, Rises

SEASON = 4
ORDERS = ((0, 2, 2), (1, 1, 1), (0, 1, 1), (2, 0, 1))  # p, q and Q; the paper's is the first. d and D are 1
_DIFFERENCED = LAGS - 1 - SEASON
_RUN = 6  # a surprise counts for half an hour, if all since were positive too


def differenced(log_glucose: Array) -> Array:
    """Along the last axis, oldest first. In percent, which suits the optimiser."""
    change = np.diff(log_glucose) * 100
    return np.asarray(change[..., SEASON:] - change[..., :-SEASON])


def surprises(autocovariance: Array, series: Array) -> Array:
    """Each value's standardised error as predicted from those before it in its row."""
    apart = np.abs(np.subtract.outer(np.arange(series.shape[1]), np.arange(series.shape[1])))
    return np.asarray(series @ np.linalg.inv(np.linalg.cholesky(autocovariance[apart])).T)


def _series(history: History, span_s: float) -> Array:
    """The end of a record in five-minute steps, with gaps as NaN rather than dropped."""
    grid = np.arange(history.time_s[-1] - span_s, history.time_s[-1] + 1, 5 * MINUTE_S)
    return differenced(np.log(history.interpolated(grid, SEEN_S)))


def search(series: Array) -> Weights:
    """The order with the lowest AIC."""
    from statsmodels.tsa.arima_process import arma_acovf
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    require(int((np.abs(series) > 0).sum()), 150, "changing readings")
    fits = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of starting values and slow convergence; the AIC judges the result
        for p, q, seasonal_q in ORDERS:
            model = SARIMAX(series, order=(p, 0, q), seasonal_order=(0, 0, seasonal_q, SEASON), concentrate_scale=True)
            try:
                fit = model.fit(disp=False, maxiter=20, cov_type="none")
                covariance = arma_acovf(fit.polynomial_reduced_ar, fit.polynomial_reduced_ma, _DIFFERENCED, fit.scale)
                if np.isfinite(surprises(covariance, np.ones((1, _DIFFERENCED))) + fit.aic).all():
                    fits[fit.aic] = Weights(
                        {"autocovariance": covariance}, {"order": f"({p},1,{q})(0,1,{seasonal_q},{SEASON})"}
                    )
            except (np.linalg.LinAlgError, ValueError):
                continue
    if not fits:
        raise Refusal("fit_failed", "No SARIMA order fits these readings.")
    return fits[min(fits)]


class Sarima(Detector):
    method = "sarima"
    calibrates_weekly = True

    def scores(self, rises: Rises, personal: Weights | None = None) -> Array:
        series = differenced(np.log(rises.lags[:, ::-1].astype(np.float64)))
        latest = surprises((personal or self.weights).arrays["autocovariance"], series)[:, : -_RUN - 1 : -1]
        return np.asarray((latest * np.cumprod(latest > 0, axis=1)).sum(1))

    def _calibrate_scores(self, history: History, rises: Rises) -> Weights:
        """Scaled to the population's size of surprise, so that the thresholds stay comparable."""
        own = search(_series(history, 2 * DAY_S))
        unit = np.eye(_DIFFERENCED)[-1:]
        ours, theirs = (surprises(each.arrays["autocovariance"], unit)[0, -1] for each in (own, self.weights))
        return Weights({"autocovariance": own.arrays["autocovariance"] * (ours / theirs) ** 2}, own.settings)

    @classmethod
    def _fit_scores(cls, records: Sequence[tuple[History, Rises]], training: Training) -> dict[str, Array]:
        gap = np.full(3 * SEASON, np.nan)
        return search(
            np.concatenate([np.append(_series(history, 12 * HOUR_S), gap) for history, _ in records[:60]])
        ).arrays
