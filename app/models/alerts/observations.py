"""All that the rules are told of a moment. The service and the replay both get it from here."""

from collections.abc import Sequence
from typing import NamedTuple

from app.glucose.history import History
from app.models.forecast import warnings
from app.models.forecast.base import Case, Forecaster, with_rows
from app.models.forecast.curves import BELOW_70, STEP_MIN
from app.models.forecast.outlook import outlook
from app.models.readiness import Moments

LOW_SOON_MIN = 30


class Observation(NamedTuple):
    time_s: float  # of the newest reading
    glucose_mg_dl: float
    chance: float | None = None  # of a reading under 70 mg/dL within LOW_SOON_MIN; None without a forecast
    insulin_brings_low: bool = False  # whether the forecast warns `insulin_without_carbs`
    awaits_forecast: bool = False  # whether one is due and could not be made
    history: History | None = None  # for rules that look back; they read nothing after `position`
    position: int = 0  # of the newest reading in it


def of_readings(moments: Moments) -> list[Observation]:
    """With no forecast, for moments that have too few readings for one or whose rules need none."""
    history = moments.history
    return [
        Observation(history.time_s.item(index), history.glucose_mg_dl.item(index), history=history, position=index)
        for index in moments.last.tolist()
    ]


def with_forecasts(model: Forecaster, cases: Sequence[Case]) -> list[list[Observation]]:
    """For each case, the observation at each of its moments."""
    if not cases:
        return []
    found = outlook(model, cases, LOW_SOON_MIN)
    chances = found.forecasts.p_low[:, LOW_SOON_MIN // STEP_MIN - 1, BELOW_70].tolist()
    insulin_brings_low = (found.warnings & warnings.INSULIN_WITHOUT_CARBS > 0).tolist()
    return [
        [
            observation._replace(chance=chance, insulin_brings_low=by_insulin)
            for observation, chance, by_insulin in zip(
                of_readings(case.moments), chances[rows], insulin_brings_low[rows], strict=True
            )
        ]
        for case, rows in with_rows(cases)
    ]
