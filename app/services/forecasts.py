"""Forecasts for one patient or many."""

import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

from app.errors import GlycastError
from app.glucose.units import Unit, in_unit, mg_dl_per
from app.models.base import Weights
from app.models.forecast.base import CONTEXT_S, STEP_MIN, Case, Forecaster
from app.models.readiness import fit_moment
from app.services.context import Answer, Context, provenance
from app.store import histories, served
from app.store.artifacts import Artifact
from app.store.database import Database, to_time
from app.store.histories import ForecastInput
from app.store.served import Served

_MOST_UNWRITTEN = 100_000


@dataclass(frozen=True, slots=True)
class Question:
    method: type[Forecaster]
    at_s: float | None  # None is now; such forecasts are kept for the accuracy record
    horizon_min: int
    level: float
    unit: Unit


class ServedLog:
    """Live forecasts wait here for a moment and are written together, so that a forecast needs no commit."""

    def __init__(self) -> None:
        self._waiting: dict[tuple[object, ...], Served] = {}
        self._adding, self._writing = threading.Lock(), threading.Lock()

    def add(self, forecast: Served) -> None:
        with self._adding:
            if len(self._waiting) < _MOST_UNWRITTEN:
                self._waiting.setdefault(forecast[:5], forecast)

    def flush(self, database: Database) -> None:
        with self._writing:
            with self._adding:
                batch = dict(self._waiting)
            if batch:
                with database.transaction() as connection:
                    served.add(connection, list(batch.values()))
                with self._adding:
                    self._waiting = {key: each for key, each in self._waiting.items() if key not in batch}


async def gather(
    context: Context, tenant_id: int, question: Question, names: list[str]
) -> tuple[float, list[ForecastInput]]:
    """The moment asked about, and the inputs of those of the named patients who exist."""
    method, at_s = question.method.method, time.time() if question.at_s is None else question.at_s
    shipped = context.registry.shipped_version(Forecaster.kind, method)
    return at_s, await histories.forecast_inputs(
        context.database, tenant_id, names, method, shipped, at_s - CONTEXT_S, at_s
    )


def answer(
    context: Context, log: ServedLog, tenant_id: int, question: Question, at_s: float, inputs: Sequence[ForecastInput]
) -> dict[str, Answer | GlycastError]:
    """Each patient's forecast, or their refusal. All who are fit go through the model at once."""
    results: dict[str, Answer | GlycastError] = {}
    fit: list[tuple[ForecastInput, Case]] = []
    for each in inputs:
        try:
            personal = each.personal_version and _opened(
                each.personal_version, each.personal_manifest, each.personal_arrays
            )
            fit.append((each, Case(fit_moment(each.history, at_s), personal or None)))
        except GlycastError as error:
            results[each.name] = error
    if not fit:
        return results
    version = inputs[0].version
    model = _model(context, tenant_id, version)
    forecasts = model.forecast([case for _, case in fit], question.horizon_min, question.level)

    unit, at = question.unit, to_time(at_s)
    steps = [(m, to_time(at_s + 60 * m)) for m in range(STEP_MIN, question.horizon_min + 1, STEP_MIN)]
    shown = (forecasts.points / mg_dl_per(unit)).round(2 if unit == "mmol/L" else 1).tolist()
    chances = forecasts.p_low[:, -1].round(4).tolist()
    for row, (each, case) in enumerate(fit):
        last_s, last_mg_dl = float(each.history.time_s[-1]), float(each.history.glucose_mg_dl[-1])
        results[each.name] = {
            "at": at,
            "unit": unit,
            "horizon": question.horizon_min,
            "level": question.level,
            "last_reading": {"time": to_time(last_s), "glucose": in_unit(last_mg_dl, unit)},
            "points": [
                {"minutes": minutes, "time": time, "glucose": glucose, "lower": lower, "upper": upper}
                for (minutes, time), (glucose, lower, upper) in zip(steps, shown[row], strict=True)
            ],
            "p_below_70": chances[row][0],
            "p_below_54": chances[row][1],
            "parameters": forecasts.parameters and forecasts.parameters[row],
            **provenance(model, version, each.personal_version, case.moments.notices(), simulated=each.simulated),
        }
        if question.at_s is None:
            asked = (question.level, question.horizon_min, at_s)
            points = served.pack(forecasts.points[row])
            log.add(Served(each.patient_id, model.method, last_s, *asked, version, last_mg_dl, points))
    return results


def _model(context: Context, tenant_id: int, version: str) -> Forecaster:
    loaded = context.registry.at_hand(tenant_id, version)
    if loaded is None:
        with context.database.transaction() as connection:
            loaded = context.registry.load(connection, tenant_id, version)
    return cast(Forecaster, loaded.model)


@lru_cache(maxsize=4096)
def _opened(version: str, manifest: str, arrays: bytes) -> Weights:
    return Artifact.parse(manifest, arrays, version).weights()
