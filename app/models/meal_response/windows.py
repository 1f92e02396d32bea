"""Steps 1 to 5 of Fonnegra 2020: clean a record, cut it into windows, fit them, and correct the logged carbs.

Cleaning looks into the future, so it shapes only what is learned from the past, and never a prediction.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from joblib import Parallel, cpu_count, delayed

from app.glucose.history import Array, History, nearest_index
from app.glucose.units import HOUR_S, MINUTE_S
from app.models.meal_response import equations
from app.models.meal_response.equations import ABSORPTION, COMMON, LOWER, METABOLIC, NO_MEAL, STEP_MIN, UPPER

DRAWS = 500
LOGGED_SD_G = 20.0
_STEP_S = STEP_MIN * MINUTE_S
_SMOOTHED = 7  # points in the centred half hour
_POINTS = (7, 73)  # a window lasts from half an hour to six
_FARTHEST_VALLEY_S = 90 * MINUTE_S
_MOST_ROUNDS, _SETTLED_MG_DL = 4, 0.05
_WORST_FIT_MG_DL = 20.0
_VOLUME_DL_KG, _BIOAVAILABLE, _USUAL_WEIGHT_KG = 1.8, 0.74, 70.0
_ALL_ABSORBED_MIN = 1440.0  # the integral to infinity diverges as `a` nears 0


class Window(NamedTuple):
    start_s: float
    glucose: Array
    logged_s: float
    nutrients: Array


class Fitted(NamedTuple):
    windows: list[Window]
    skipped: int
    free_errors: Array  # of every window, with all eight parameters free
    metabolic: Array  # the modes, and the spreads: of the logarithm for the first three
    parameters: Array  # (windows, 8), with the metabolic ones fixed
    errors: Array
    corrected_g: Array  # (windows, 2): the carbs and their standard deviation


def _cleaned(history: History) -> Iterator[tuple[Array, Array]]:
    """Each stretch with no gap over an hour: splined to five minutes, then a centred half-hour mean."""
    from scipy.interpolate import CubicSpline

    for rows in np.split(np.arange(len(history)), np.flatnonzero(np.diff(history.time_s) > HOUR_S) + 1):
        # One reading in each step, or a scan a minute after a record would throw the spline about.
        rows = rows[np.diff(history.time_s[rows], prepend=-np.inf) > 0.5 * MINUTE_S]
        rows = rows[np.unique(history.time_s[rows] // (0.8 * _STEP_S), return_index=True)[1]]
        grid = np.arange(history.time_s[rows[0]], history.time_s[rows[-1]], _STEP_S) if len(rows) >= 4 else rows[:0]
        if len(grid) >= 2 * _SMOOTHED:
            values = CubicSpline(history.time_s[rows], history.glucose_mg_dl[rows])(grid)
            yield grid[_SMOOTHED // 2 : -(_SMOOTHED // 2)], np.convolve(values, np.ones(_SMOOTHED) / _SMOOTHED, "valid")


def cut(history: History) -> list[Window]:
    """From the valley nearest to each meal to the next valley. Meals in one valley are one."""
    windows = []
    for time_s, glucose in _cleaned(history):
        valleys = np.flatnonzero((glucose[:-2] >= glucose[1:-1]) & (glucose[1:-1] < glucose[2:])) + 1
        meals = history.between(time_s[0], time_s[-1]).meals
        if len(valleys) < 2 or not len(meals):
            continue
        nearest = nearest_index(time_s[valleys], meals[:, 0])
        nearest[np.abs(time_s[valleys][nearest] - meals[:, 0]) > _FARTHEST_VALLEY_S] = len(valleys) - 1
        for valley in np.unique(nearest[nearest < len(valleys) - 1]):
            entries, (start, end) = meals[nearest == valley], valleys[valley : valley + 2]
            totals = np.where(np.isfinite(entries).any(0), np.nansum(entries, 0), np.nan)
            windows.append(Window(time_s[start], glucose[start : end + 1], entries[0, 0], totals[1:]))
    return windows


def _fit_in_rounds(windows: Sequence[Window], start: Array, free: int) -> tuple[Array, Array]:
    """Algorithm 4.1: each round takes the previous meal's absorption from the round before, so it runs in parallel."""
    parameters, errors = np.tile(start, (len(windows), 1)), np.full(len(windows), np.inf)
    previous, since_min = np.tile(NO_MEAL, (len(windows), 1)), np.diff([each.start_s for each in windows]) / MINUTE_S
    parts = np.array_split(np.arange(len(windows)), min(cpu_count(), 4))

    def fit_part(rows: Array) -> list[tuple[Array, float]]:
        return [equations.fit(windows[row].glucose, previous[row], start, free) for row in rows]

    with Parallel(len(parts), prefer="threads") as parallel:  # the kernels release the GIL
        for _ in range(_MOST_ROUNDS):
            found = [each for part in parallel(map(delayed(fit_part), parts)) for each in part]
            before, (parameters, errors) = errors, (np.array(column) for column in zip(*found, strict=True))
            if np.median(np.abs(errors - before)) < _SETTLED_MG_DL:
                break
            previous[1:] = np.column_stack([parameters[:-1, ABSORPTION], since_min])
            previous[1:][~(errors[:-1] < _WORST_FIT_MG_DL) | (since_min > _ALL_ABSORBED_MIN)] = NO_MEAL
    return parameters, errors


def distributions(metabolic: Array) -> Array:
    """The mode and the spread of each parameter: log-normal for the three rates, and normal for Gact."""
    values = np.column_stack([np.log(metabolic[:, :3]), metabolic[:, 3]])
    spread = values.std(0) + 1e-3
    # Fits pile up on a bound when a window says little of a parameter, and that is no mode.
    inside = (metabolic > LOWER[METABOLIC]) & (metabolic < UPPER[METABOLIC])
    density = (np.exp(-0.5 * ((values[:, None] - values[None, :500]) / (0.3 * spread)) ** 2) * inside[:500]).sum(1)
    return np.array([metabolic[density.argmax(0), np.arange(4)], spread])


def draw(metabolic: Array, rng: np.random.Generator) -> Array:
    (mode, spread), normal = metabolic, rng.standard_normal((DRAWS, 4))
    draws = np.column_stack([mode[:3] * np.exp(spread[:3] * normal[:, :3]), mode[3] + spread[3] * normal[:, 3]])
    return draws.clip(LOWER[METABOLIC], UPPER[METABOLIC])


def corrected_carbs(window: Window, parameters: Array, draws: Array, weight_kg: float) -> tuple[float, float]:
    """Equations 27, 34 and 35: the mass balance's carbs and the logged ones, each weighted by the other's variance."""
    _, t_max, a = parameters[ABSORPTION]
    seen, whole = (
        equations.absorbed(1.0, t_max, a, end) for end in (STEP_MIN * (len(window.glucose) - 1), _ALL_ABSORBED_MIN)
    )
    taken_up = equations.uptake(window.glucose, parameters[0], np.vstack([parameters[METABOLIC], draws]))
    grams = _VOLUME_DL_KG * weight_kg / (_BIOAVAILABLE * max(seen / whole, 1e-3)) / 1000
    model_g = grams * (window.glucose[-1] - window.glucose[0] + taken_up)
    variance = model_g[1:].var()
    trust = LOGGED_SD_G**2 / (variance + LOGGED_SD_G**2)
    return max(trust * model_g[0] + (1 - trust) * window.nutrients[0], 0.0), float(np.sqrt(variance * trust))


def fit_record(history: History, most: int) -> Fitted | None:
    """The newest windows of a record. One that is too short, too long or will not fit is skipped and counted."""
    every = cut(history)[-most:]
    windows = [each for each in every if _POINTS[0] <= len(each.glucose) <= _POINTS[1]]
    if not windows:
        return None
    free, free_errors = _fit_in_rounds(windows, COMMON, len(COMMON))
    if not (good := free_errors < _WORST_FIT_MG_DL).any():
        return None
    metabolic = distributions(free[good][:, METABOLIC])
    parameters, errors = _fit_in_rounds(windows, np.concatenate([COMMON[:4], metabolic[0]]), 4)
    rows = np.flatnonzero(errors < _WORST_FIT_MG_DL)
    draws, weight_kg = draw(metabolic, np.random.default_rng(0)), history.weight_kg or _USUAL_WEIGHT_KG
    corrected = np.array([corrected_carbs(windows[row], parameters[row], draws, weight_kg) for row in rows]).reshape(
        -1, 2
    )
    kept = [windows[row] for row in rows]
    return Fitted(kept, len(every) - len(kept), free_errors, metabolic, parameters[rows], errors[rows], corrected)
