"""One person's forecasts beside what happened."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from app.evaluation.forecast.logs import RmseRatios, rmse_ratios
from app.evaluation.forecast.safety import Safety, safety_of
from app.evaluation.people import Person
from app.evaluation.replay import calibrated
from app.evaluation.tables import mean
from app.glucose.history import Array
from app.glucose.units import DAY_S, WEEK_S
from app.models.base import Weights
from app.models.forecast.base import Case, Forecaster
from app.models.forecast.baselines import Ar2
from app.models.forecast.curves import GLUCOSE, LOWER, STEP_MIN, UPPER, minutes_up_to, read_off
from app.models.forecast.outcomes import lowest_ahead, outcomes
from app.models.readiness import Moments, ready_moments

HORIZONS_MIN = (15, 30, 60, 120)
LEVELS = (0.5, 0.8, 0.95)
LOW_HORIZON_MIN = 30  # at which the chances of a low are scored

_MIN_MOMENTS = 24
# A method that fits at each request is scored on a sample, and calibrated twice.
_SLOW_SAMPLE = 30
_SLOW_CALIBRATED_AFTER_S = np.array([2 * DAY_S, 4 * WEEK_S])


class BandScores(NamedTuple):
    """Each array has a value for each known outcome."""

    held: Array
    width: Array
    interval_score: Array  # the width, and a penalty for a miss that is steeper at a higher level


@dataclass(frozen=True, slots=True)
class AtHorizon:
    """The moments of a trial that have a reading at one horizon. All values are in mg/dL."""

    now: Array
    truth: Array
    centre: Array
    bands: dict[float, Array]  # (n, 2) for each of LEVELS
    ar2: Array

    def rmse(self, forecast: Array) -> float:
        return float(np.sqrt(mean((forecast - self.truth) ** 2)))

    def band_scores(self, level: float = 0.95, band: Array | None = None) -> BandScores:
        """Of the method's own band, unless another is given."""
        lower, upper = (self.bands[level] if band is None else band).T
        miss = np.maximum(lower - self.truth, 0) + np.maximum(self.truth - upper, 0)
        return BandScores(miss == 0, upper - lower, upper - lower + 2 / (1 - level) * miss)


@dataclass(frozen=True, slots=True)
class Lows:
    """The moments of a trial whose next half hour was seen."""

    at_s: Array
    now: Array
    p_low: Array  # (n, 2)
    ar2_lowest: Array
    lowest: Array


@dataclass(frozen=True, slots=True)
class ForecastTrial:
    person: Person
    sampled: bool
    refused: float  # the share of scorable moments
    horizons: dict[int, AtHorizon]  # those that the version reaches and that have an outcome
    lows: Lows
    safety: Safety | None  # None for a sample
    rmse_ratios: RmseRatios | None  # with the log over without; None for a sample, or a person with no log


def trial(model: Forecaster, person: Person) -> ForecastTrial | None:
    history = person.history
    first_outcome = outcomes(history, history.time_s, np.array(HORIZONS_MIN[:1]))[:, 0]
    scorable_s = history.time_s[np.isfinite(first_outcome)]
    moments = ready_moments(history, scorable_s)
    if len(moments) < _MIN_MOMENTS:
        return None
    refused = 1 - len(moments) / len(scorable_s)
    if model.is_slow:
        sample = np.random.default_rng(len(history)).permutation(len(moments))[:_SLOW_SAMPLE]
        moments = moments.take(np.sort(sample))

    reached_min = [minutes for minutes in HORIZONS_MIN if minutes <= model.reach_min]
    times_s = history.time_s[0] + _SLOW_CALIBRATED_AFTER_S if model.is_slow else None
    runs = list(calibrated(model, history, moments.at_s, times_s))
    points, p_low = _replay(model, moments, runs, reached_min)
    ar2 = Ar2.centre(moments, minutes_up_to(reached_min[-1]))
    truth = outcomes(history, moments.at_s, np.array(reached_min))
    horizons = {}
    for column, minutes in enumerate(reached_min):
        known = np.isfinite(truth[:, column])
        if not known.any():
            continue
        horizons[minutes] = AtHorizon(
            now=moments.glucose_mg_dl[known],
            truth=truth[known, column],
            centre=points[LEVELS[0]][known, column, GLUCOSE],
            bands={level: points[level][known, column][:, [LOWER, UPPER]] for level in LEVELS},
            ar2=ar2[known, _step(minutes)],
        )

    lowest = lowest_ahead(history, moments.at_s, np.array([LOW_HORIZON_MIN]))[:, 0]
    seen = np.isfinite(lowest)
    ar2_lowest = ar2[seen, : _step(LOW_HORIZON_MIN) + 1].min(1)
    lows = Lows(moments.at_s[seen], moments.glucose_mg_dl[seen], p_low[seen], ar2_lowest, lowest[seen])
    safety = None if model.is_slow else safety_of(model, moments, runs)
    ratios = None if model.is_slow else rmse_ratios(model, history, moments, runs)
    return ForecastTrial(person, model.is_slow, refused, horizons, lows, safety, ratios)


def _step(minutes: int) -> int:
    return minutes // STEP_MIN - 1


def _replay(
    model: Forecaster, moments: Moments, runs: list[tuple[slice, Weights | None]], horizons_min: list[int]
) -> tuple[dict[float, Array], Array]:
    """The points (n, horizons, 3) of each level, and the chances (n, 2) of a low."""
    steps = [_step(minutes) for minutes in horizons_min]
    points = {level: np.empty((len(moments), len(steps), 3), np.float32) for level in LEVELS}
    p_low = np.empty((len(moments), 2))
    for rows, calibration in runs:
        curves = model.curves([Case(moments.take(rows), calibration)])
        for level in LEVELS:
            forecasts = read_off(curves, model.leads_min, moments.age_s[rows], horizons_min[-1], level)
            points[level][rows] = forecasts.points[:, steps]
            p_low[rows] = forecasts.p_low[:, _step(LOW_HORIZON_MIN)]
    return points, p_low
