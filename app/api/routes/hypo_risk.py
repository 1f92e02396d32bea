"""The risk of a serious low in the next seven days."""

from datetime import datetime
from typing import Any, Literal

from fastapi import APIRouter
from pydantic import BaseModel, Field, FiniteFloat, TypeAdapter

from app.api.params import (
    At,
    Caution,
    Method,
    ModelUsed,
    Name,
    Page,
    Paged,
    PatientId,
    Prediction,
    moment_s,
    shared_moment_s,
)
from app.api.runtime import Called
from app.services import hypo_risk
from app.store.database import to_time

router = APIRouter(prefix="/v1", tags=["predictions"])
_BY_RISK_AND_NAME = TypeAdapter(tuple[FiniteFloat, Name])


class Factor(BaseModel):
    name: str
    text: str
    value: float
    effect: float | None = Field(description="Above 0 raises the risk against a typical patient's; below 0 lowers it.")


class Risk(Prediction):
    at: datetime
    probability: float
    threshold: float = Field(description="Where sensitivity met specificity in training.")
    at_risk: bool
    wear: float = Field(description="The share of the last seven days that readings cover.")
    unit: Literal["mg/dL"]
    outcome: dict[str, float] = Field(description="What this version calls a serious low, and the wear that it needs.")
    factors: list[Factor]


class Ranked(BaseModel):
    patient_id: str
    status: str = Field(description="`ok`, `pending`, or the code of a refusal such as `insufficient_data`.")
    detail: str | None = None
    computed_at: datetime | None
    probability: float | None = None
    threshold: float | None = None
    at_risk: bool | None = None
    wear: float | None = None
    factors: list[Factor] = []
    model: ModelUsed | None = None
    warnings: list[Caution] = []


@router.get("/patients/{id}/hypo-risk", response_model=Risk)
async def get_risk(id: PatientId, call: Called, at: At = None, method: Method = None) -> Any:
    """Of 15 minutes or more under 54 mg/dL. 409 under 70% wear in the last seven days."""

    def answer() -> Any:
        with call.reading(id) as (connection, patient):
            at_s = moment_s("at", at, patient.timezone)
            return hypo_risk.assess(call.context, connection, patient, at_s, method) | {"at": to_time(at_s)}

    return await call.runtime.slowly("risks", answer)


@router.get("/hypo-risk", response_model=Page[Ranked])
async def rank_patients(call: Called, paging: Paged, at: At = None, method: Method = None) -> Any:
    """Highest risk first. Patients without an answer come last, with a null `probability` and the reason."""

    def answer() -> Any:
        at_s, after = None if at is None else shared_moment_s(at), paging.after(_BY_RISK_AND_NAME)
        with call.context.database.snapshot() as connection:
            items = hypo_risk.ranking(call.context, connection, call.caller, at_s, method, after, paging.limit + 1)
        return paging.page(items, lambda item: item["key"], dict)

    return await call.runtime.slowly("reports", answer)
