"""The short-term forecast, for one patient or for many."""

from datetime import datetime
from typing import Annotated, Any, cast

import anyio
import orjson
from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field

from app.api import problems
from app.api.params import Body, Name, PatientId, Prediction, UnitName, example, moment_s, shared_moment_s, stamp_of
from app.api.runtime import Call
from app.errors import BadInput, GlycastError
from app.glucose.units import Unit
from app.models import catalog
from app.models.forecast.base import MAX_HORIZON_MIN, STEP_MIN, Forecaster
from app.services.forecasts import Question
from app.store import patients

router = APIRouter(prefix="/v1", tags=["predictions"])
MAX_PATIENTS = 1000
_MAX_SLOW_PATIENTS = 20


class ForecastQuery(BaseModel):
    at: str | None = Field(None, description="Replay this moment (ISO 8601). The default is now.")
    horizon: int = Field(15, ge=STEP_MIN, le=MAX_HORIZON_MIN, multiple_of=STEP_MIN, description="In minutes.")
    level: float = Field(0.95, ge=0.5, le=0.99, description="The share of outcomes that the band holds.")
    method: str | None = Field(None, max_length=40, description=", ".join(catalog.METHODS["forecast"]))
    unit: UnitName = "mg/dL"


class BatchIn(ForecastQuery, Body):
    model_config = example({"patient_ids": ["simulated"], "horizon": 30})

    patient_ids: list[Name] = Field(min_length=1, max_length=MAX_PATIENTS)


class Point(BaseModel):
    minutes: int
    time: datetime
    glucose: float
    lower: float
    upper: float


class LastReading(BaseModel):
    time: datetime
    glucose: float


class Curve(Prediction):
    at: datetime
    unit: Unit
    level: float
    last_reading: LastReading
    points: list[Point]


class Forecast(Curve):
    horizon: int
    p_below_70: float = Field(description="Of a reading under 70 mg/dL within the horizon.")
    p_below_54: float
    parameters: dict[str, Any] | None = Field(description="What `physiological` fitted, with its spread.")


class BatchItem(BaseModel):
    patient_id: str
    forecast: Forecast | None
    problem: problems.Problem | None


class Batch(BaseModel):
    items: list[BatchItem]


def _question(query: ForecastQuery, timezone: str) -> Question:
    method = cast(type[Forecaster], catalog.method_class(Forecaster.kind, query.method))
    at_s = None if query.at is None else moment_s("at", query.at, timezone)
    return Question(method, at_s, query.horizon, query.level, query.unit)


def _is_local(at: str | None) -> bool:
    return at is not None and not stamp_of("at", at)[2]


def _json(content: Any) -> Response:
    return Response(orjson.dumps(content, option=orjson.OPT_UTC_Z), media_type="application/json")


@router.get("/patients/{id}/forecast", response_model=Forecast)
async def get_forecast(id: PatientId, query: Annotated[ForecastQuery, Query()], request: Request) -> Response:
    """Where glucose will be every 5 minutes up to the horizon. 409 if the readings are stale or too few."""
    call = Call(request)
    timezone = (await anyio.to_thread.run_sync(call.patient, id)).timezone if _is_local(query.at) else "UTC"
    question, tenant_id, result = _question(query, timezone), call.caller.tenant_id, None
    if call.caller.sees(id) and question.method.is_slow:
        result = (await call.runtime.forecast(tenant_id, question, [id])).get(id)
    elif call.caller.sees(id):
        result = await call.runtime.forecasts.ask((tenant_id, question), id)
    if result is None:
        raise patients.missing(id)
    if isinstance(result, GlycastError):
        raise result
    return _json(result)


@router.post("/forecasts", response_model=Batch)
async def batch_forecast(body: BatchIn, request: Request) -> Response:
    """Forecasts in the order asked. An unknown or unfit patient gets a `problem` in their place."""
    call, question = Call(request), _question(body, "UTC")
    if body.at is not None:
        shared_moment_s(body.at)
    if question.method.is_slow and len(body.patient_ids) > _MAX_SLOW_PATIENTS:
        raise BadInput("invalid_request", f"`patient_ids`: this method takes at most {_MAX_SLOW_PATIENTS} at once.")
    results = await call.runtime.forecast(
        call.caller.tenant_id, question, list(filter(call.caller.sees, set(body.patient_ids)))
    )

    def item(name: str, result: Any) -> dict[str, Any]:
        if isinstance(result, GlycastError):
            call.runtime.metrics.refused(result.code)
            return {"patient_id": name, "forecast": None, "problem": problems.document(result)}
        return {"patient_id": name, "forecast": result, "problem": None}

    return _json({"items": [item(name, results.get(name) or patients.missing(name)) for name in body.patient_ids]})
