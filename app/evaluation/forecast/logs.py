"""What logging by_person: each person's RMSE with their log, over that of the same record replayed without it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from app.evaluation.replay import calibrated
from app.evaluation.tables import ScoreTable, mean
from app.glucose.history import Array, History
from app.glucose.units import DAY_S, WEEK_S
from app.models.base import Weights
from app.models.forecast.base import Case, Forecaster
from app.models.forecast.curves import GLUCOSE, STEP_MIN
from app.models.forecast.outcomes import outcomes
from app.models.readiness import Moments

_HORIZONS_MIN = np.array([15, 60])
_PERIODS_S = {"First three days": (0.0, 3 * DAY_S), "After a week": (WEEK_S, np.inf)}  # from the first reading
_MIN_OUTCOMES = 72  # six hours of a 5-minute sensor; a ratio on fewer tells of one meal and not of a person

RmseRatios = dict[str, Array]  # for each period with enough outcomes, the ratio at each horizon
Runs = Iterable[tuple[slice, Weights | None]]


def rmse_ratios(model: Forecaster, history: History, moments: Moments, runs: Runs) -> RmseRatios | None:
    """`runs` hold the calibrations with the log. The replay without it is calibrated without it too."""
    if not len(history.meals) + len(history.boluses) + len(history.rates):
        return None
    unlogged = history.without_logs()
    unlogged_runs = calibrated(model, unlogged, moments.at_s)
    truth = outcomes(history, moments.at_s, _HORIZONS_MIN)
    with_log = _centres(model, moments, runs) - truth
    without_log = _centres(model, replace(moments, history=unlogged), unlogged_runs) - truth

    since_s = moments.at_s - history.time_s[0]
    own = {}
    for period, (start_s, end_s) in _PERIODS_S.items():
        counted = (since_s >= start_s) & (since_s < end_s) & np.isfinite(truth).all(axis=1)
        if counted.sum() >= _MIN_OUTCOMES:
            own[period] = _rmse(with_log[counted]) / _rmse(without_log[counted])
    return own


def _centres(model: Forecaster, moments: Moments, runs: Runs) -> Array:
    """(n, horizons) in mg/dL."""
    centres = np.empty((len(moments), len(_HORIZONS_MIN)))
    for rows, calibration in runs:
        forecasts = model.forecast([Case(moments.take(rows), calibration)], int(_HORIZONS_MIN[-1]))
        centres[rows] = forecasts.points[:, _HORIZONS_MIN // STEP_MIN - 1, GLUCOSE]
    return centres


def _rmse(errors: Array) -> Array:
    rmse: Array = np.sqrt(np.mean(errors**2, axis=0))
    return rmse


def log_tables(method: str, by_person: Sequence[tuple[str, RmseRatios]]) -> list[ScoreTable]:
    """From each person's cohort and ratios. There is no table if nobody logs."""
    if not any(own for _, own in by_person):
        return []
    figures = [f"{figure} at {minutes} min" for minutes in _HORIZONS_MIN for figure in ("Mean", "Worst")]
    table = ScoreTable(f"RMSE of {method} with the log, over that without", ("Period", "Cohort", "People", *figures))
    for period in _PERIODS_S:
        ratios = [(cohort, own[period]) for cohort, own in by_person if period in own]
        for name in sorted({cohort for cohort, _ in ratios}):
            table.add(period, name, *_cells([ratio for cohort, ratio in ratios if cohort == name]))
        if ratios:
            table.add(period, "Everyone", *_cells([ratio for _, ratio in ratios]))
    return [table]


def _cells(ratios: Sequence[Array]) -> list[str]:
    figures = [figure for at_horizon in np.transpose(ratios) for figure in (mean(at_horizon), at_horizon.max())]
    return [str(len(ratios)), *(f"{figure:.3f}" for figure in figures)]
