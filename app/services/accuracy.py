"""A patient's forecasts beside what happened: those that were served, and a replay at every reading."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import sqlalchemy as sa

from app.errors import Notice
from app.glucose import error_grid
from app.glucose.history import Array, History
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S, Unit, in_unit
from app.models.forecast.base import (
    CONTEXT_S,
    MAX_HORIZON_MIN,
    STEP_MIN,
    TRUTH_WITHIN_S,
    Case,
    Forecaster,
    spaced_moments,
)
from app.services.context import SIMULATED, Answer, Context
from app.store import calibrations, histories, records, served
from app.store.database import to_time
from app.store.patients import Patient
from app.store.records import Period

LONGEST_S = 92 * DAY_S
_USUAL_S = 14 * DAY_S
_HORIZONS_MIN = (15, 30, 60)
_SLOW_REPLAYS = 24
_TENANT_MODEL = Notice(
    "replay_in_sample",
    "The replay uses a version trained on this tenant's patients, perhaps on these very readings, so it may flatter.",
)


@dataclass(frozen=True, slots=True)
class Request:
    period: Period
    method: str | None
    source: str | None
    horizon_min: int
    level: float
    unit: Unit


@dataclass(frozen=True, slots=True)
class _Made:
    """The forecasts of one source, version and level."""

    source: str
    version: str
    level: float
    at_s: Array
    last_mg_dl: Array
    points: Array  # (n, steps, 3); NaN past the horizon that was asked for


def report(context: Context, connection: sa.Connection, patient: Patient, request: Request) -> Answer:
    start_s, end_s = request.period.recent(records.reading_span(connection, patient.id), _USUAL_S, LONGEST_S)
    history = histories.load(connection, patient, start_s - CONTEXT_S, min(end_s + 2 * HOUR_S, request.period.known_s))
    version, model = context.active(connection, patient.tenant_id, Forecaster, request.method)
    made: list[_Made] = []
    if request.source != "replayed":
        made += _served(connection, patient, model.method, Period(start_s, end_s))
    if request.source != "served":
        made += _replayed(connection, patient, model, version, history, start_s, end_s, request.level)
    horizons = sorted({*_HORIZONS_MIN, request.horizon_min})
    in_sample = request.source != "served" and not context.registry.is_shipped(version)
    pairs = [pair for each in made for pair in _pairs(each, history, request.horizon_min, request.unit)]
    return {
        "from": to_time(start_s),
        "to": to_time(end_s),
        "unit": request.unit,
        "method": model.method,
        "scores": [
            row for each in made for horizon in horizons if (row := _scores(each, history, horizon, request.unit))
        ],
        "horizon": request.horizon_min,
        "items": sorted(pairs, key=lambda pair: pair["key"]),
        "warnings": [_TENANT_MODEL] * in_sample + [SIMULATED] * patient.simulated,
    }


def _served(connection: sa.Connection, patient: Patient, method: str, period: Period) -> Iterator[_Made]:
    # Of several requests on one reading, the one with the longest horizon stands for all.
    rows = sorted(
        served.during(connection, patient.id, method, period), key=lambda row: (row.version, row.level, row.horizon_min)
    )
    for (version, level), group in groupby(rows, lambda row: (row.version, row.level)):
        kept = list({row.last_reading: row for row in group}.values())
        points = np.full((len(kept), MAX_HORIZON_MIN // STEP_MIN, 3), np.nan)
        for index, row in enumerate(kept):
            points[index, : row.horizon_min // STEP_MIN] = served.unpack(row.points)
        at_s, last_mg_dl = np.array([(row.at.timestamp(), row.last_mg_dl) for row in kept]).T
        yield _Made("served", version, level, at_s, last_mg_dl, points)


def _replayed(
    connection: sa.Connection,
    patient: Patient,
    model: Forecaster,
    version: str,
    history: History,
    start_s: float,
    end_s: float,
    level: float,
) -> Iterator[_Made]:
    """Each moment gets the calibration that was in force at it, and none fitted later."""
    moments = spaced_moments(history, start_s, end_s)
    if not len(moments):
        return
    if model.is_slow:
        moments = moments.take(np.unique(np.linspace(0, len(moments) - 1, _SLOW_REPLAYS).astype(int)))
    fitted = calibrations.during(connection, patient.id, model.kind, version, start_s, end_s)
    edges = [0, *moments.at_s.searchsorted([each.data_until_s for each in fitted]), len(moments)]
    points = [
        model.forecast(
            [Case(moments.take(slice(first, min(first + 2000, end))), personal)], MAX_HORIZON_MIN, level
        ).points
        for personal, start, end in zip([None, *(each.weights for each in fitted)], edges, edges[1:], strict=False)
        for first in range(start, end, 2000)  # in parts, to bound the memory
    ]
    yield _Made("replayed", version, level, moments.at_s, moments.glucose_mg_dl, np.concatenate(points))


def _outcomes(made: _Made, history: History, horizon_min: int) -> tuple[Array, Array]:
    return made.points[:, horizon_min // STEP_MIN - 1], history.nearest(
        made.at_s + horizon_min * MINUTE_S, TRUTH_WITHIN_S
    )


def _scores(made: _Made, history: History, horizon_min: int, unit: Unit) -> Answer | None:
    points, actual = _outcomes(made, history, horizon_min)
    known = np.isfinite(actual + points[:, 0])
    if not known.any():
        return None
    (glucose, lower, upper), actual = points[known].T, actual[known]
    return {
        "source": made.source,
        "version": made.version,
        "horizon": horizon_min,
        "level": made.level,
        "count": len(actual),
        "rmse": in_unit(np.mean((glucose - actual) ** 2) ** 0.5, unit),
        "last_value_rmse": in_unit(np.mean((made.last_mg_dl[known] - actual) ** 2) ** 0.5, unit),
        "mae": in_unit(np.abs(glucose - actual).mean(), unit),
        "coverage": round(float(((lower <= actual) & (actual <= upper)).mean()), 4),
        "parkes": dict(zip(error_grid.ZONES, error_grid.zone_shares(actual, glucose).round(4).tolist(), strict=True)),
    }


def _pairs(made: _Made, history: History, horizon_min: int, unit: Unit) -> Iterator[Answer]:
    points, actual = _outcomes(made, history, horizon_min)
    for row in np.flatnonzero(np.isfinite(points[:, 0])):
        at_s = float(made.at_s[row])
        yield {
            "key": (at_s, made.source),
            "source": made.source,
            "version": made.version,
            "level": made.level,
            "at": to_time(at_s),
            "time": to_time(at_s + horizon_min * MINUTE_S),
            **{
                name: in_unit(value, unit)
                for name, value in zip(("glucose", "lower", "upper"), points[row], strict=True)
            },
            "actual": in_unit(actual[row], unit) if np.isfinite(actual[row]) else None,
        }
