"""The short-term forecast, for one patient or for many.

These are the busiest routes. They make their own `Call`, since a dependency has a cost at each request, and they
write their answers with orjson, past FastAPI's validation.
"""

from dataclasses import dataclass
from typing import Annotated, cast

import orjson
from fastapi import Query, Request, Response
from pydantic import BaseModel, Field

from app.api import problems, times
from app.api.call import Call
from app.api.params import (
    DEFAULT_HORIZON_MIN,
    DEFAULT_LEVEL,
    MAX_LEVEL,
    MAX_METHOD_LENGTH,
    MIN_LEVEL,
    Body,
    Name,
    PatientId,
    UnitName,
    example,
)
from app.api.routing import Router
from app.errors import GlycastError
from app.models import catalog
from app.models.forecast.base import Forecaster
from app.models.forecast.curves import MAX_HORIZON_MIN, STEP_MIN
from app.services.forecasts import Forecast, Question

router = Router(prefix="/v1", tags=["predictions"])
MAX_PATIENTS = 1000


class ForecastQuery(BaseModel):
    at: str | None = Field(None, description="Replay this moment (ISO 8601). The default is now.")
    horizon: int = Field(
        DEFAULT_HORIZON_MIN,
        ge=STEP_MIN,
        le=MAX_HORIZON_MIN,
        multiple_of=STEP_MIN,
        description="In minutes; some methods reach only 60.",
    )
    level: float = Field(
        DEFAULT_LEVEL, ge=MIN_LEVEL, le=MAX_LEVEL, description="The share of outcomes that the band holds."
    )
    method: str | None = Field(None, max_length=MAX_METHOD_LENGTH, description=", ".join(catalog.METHODS["forecast"]))
    unit: UnitName = "mg/dL"


class BatchIn(ForecastQuery, Body):
    model_config = example({"patient_ids": ["simulated"], "horizon": 30})

    patient_ids: list[Name] = Field(min_length=1, max_length=MAX_PATIENTS)


@dataclass
class BatchItem:
    patient_id: str
    forecast: Forecast | None
    problem: problems.Problem | None


@dataclass
class Batch:
    items: list[BatchItem]


@router.get("/patients/{id}/forecast", response_model=Forecast)
async def get_forecast(id: PatientId, query: Annotated[ForecastQuery, Query()], request: Request) -> Response:
    """Glucose every 5 minutes up to the horizon. 409 if the readings are stale or too few.

    `glucose`, its band and the chances of a low are what most likely happens, which includes what people usually
    do, such as treating a low. `if_no_action` is what happens if nobody eats or doses.
    """
    call = Call(request)
    timezone = "UTC"
    if query.at is not None and times.is_local("at", query.at):  # only then is the patient worth a query
        patient = await call.find_patient(id)
        timezone = patient.timezone
    method = _method(query)
    at_s = None if query.at is None else times.moment_s("at", query.at, timezone)
    outcome = await call.runtime.forecasts.one(call.access, _question(query, method, at_s), id)
    if isinstance(outcome, GlycastError):
        raise outcome
    return _json_response(outcome)


@router.post("/forecasts", response_model=Batch)
async def batch_forecast(body: BatchIn, request: Request) -> Response:
    """Forecasts in the order asked. An unknown or unfit patient gets a `problem` in their place."""
    call = Call(request)
    question = _question(body, _method(body), times.shared_moment_s(body.at))
    outcomes = await call.runtime.forecasts.many(call.access, question, body.patient_ids)
    items = []
    for name, outcome in zip(body.patient_ids, outcomes, strict=True):
        if isinstance(outcome, GlycastError):
            call.runtime.metrics.count_problem(outcome.code)
            items.append(BatchItem(name, forecast=None, problem=problems.problem_of(outcome)))
        else:
            items.append(BatchItem(name, forecast=outcome, problem=None))
    return _json_response(Batch(items))


def _method(query: ForecastQuery) -> type[Forecaster]:
    return cast(type[Forecaster], catalog.method_class(Forecaster.kind, query.method))


def _question(query: ForecastQuery, method: type[Forecaster], at_s: float | None) -> Question:
    return Question(method, at_s, query.horizon, query.level, query.unit)


def _json_response(answer: Forecast | Batch) -> Response:
    """orjson knows dataclasses, and asks `default` only for a batch's problems."""
    content = orjson.dumps(answer, default=problems.Problem.model_dump, option=orjson.OPT_UTC_Z)
    return Response(content, media_type="application/json")
