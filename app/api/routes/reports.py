"""Looking back over a period: the consensus measures, and how right the forecasts were."""

from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field, TypeAdapter

from app.api.params import Caution, Method, Page, Paged, PatientId, Spanned, UnitQuery
from app.api.runtime import Called
from app.glucose.units import Unit
from app.models.forecast.base import MAX_HORIZON_MIN, STEP_MIN
from app.services import accuracy, summary

router = APIRouter(prefix="/v1/patients/{id}", tags=["reports"])
Source = Literal["served", "replayed"]
_BY_TIME_AND_SOURCE = TypeAdapter(tuple[float, str])


class OverPeriod(BaseModel):
    start: datetime = Field(alias="from")
    to: datetime
    unit: Unit
    warnings: list[Caution]


class Ranges(BaseModel):
    """Shares of the time worn: under 54, 54 to 69, 70 to 180, 181 to 250 and over 250 mg/dL."""

    very_low: float
    low: float
    in_range: float
    high: float
    very_high: float


class Episodes(BaseModel):
    count: int
    minutes: int


class Hour(BaseModel):
    hour: int = Field(description="In the patient's time zone.")
    p5: float
    p25: float
    p50: float
    p75: float
    p95: float


class Summary(OverPeriod):
    timezone: str
    readings: int
    wear: float = Field(description="The share of the period that readings cover.")
    mean: float
    sd: float
    gmi_percent: float
    cv_percent: float
    time_in_ranges: Ranges
    lbgi: float
    hbgi: float
    episodes: dict[Literal["below_54", "below_70", "above_180", "above_250"], Episodes]
    time_of_day: list[Hour]


class Origin(BaseModel):
    source: Source = Field(description="Served live at the time, or replayed now from the readings up to then.")
    version: str
    level: float


class Scores(Origin):
    horizon: int
    count: int
    rmse: float
    last_value_rmse: float
    mae: float
    coverage: float
    parkes: dict[str, float] = Field(description="The share in each zone, A to E.")


class Pair(Origin):
    at: datetime
    time: datetime
    glucose: float
    lower: float
    upper: float
    actual: float | None = Field(description="The reading within 2.5 minutes of `time`, if there is one.")


class Accuracy(OverPeriod, Page[Pair]):
    method: str
    horizon: int
    scores: list[Scores]


@router.get("/summary", response_model=Summary)
async def get_summary(id: PatientId, call: Called, span: Spanned, unit: UnitQuery = "mg/dL") -> Any:
    """Weighted by time and not by rows. The default period is the whole record."""

    def answer() -> Any:
        with call.reading(id) as (connection, patient):
            return summary.summarise(connection, patient, span.period(patient.timezone), unit)

    return await call.runtime.slowly("reports", answer)


@router.get("/accuracy", response_model=Accuracy)
async def get_accuracy(
    id: PatientId,
    call: Called,
    span: Spanned,
    paging: Paged,
    method: Method = None,
    source: Source | None = None,
    horizon: Annotated[
        int, Query(ge=STEP_MIN, le=MAX_HORIZON_MIN, multiple_of=STEP_MIN, description="Of `items`.")
    ] = 15,
    level: Annotated[float, Query(ge=0.5, le=0.99, description="Of the replay's band.")] = 0.95,
    unit: UnitQuery = "mg/dL",
) -> Any:
    """Scores by source, version and horizon, and each forecast beside what happened.

    The default period is the 14 days up to the newest reading; the longest is 92 days.
    """

    def answer() -> Any:
        after = paging.after(_BY_TIME_AND_SOURCE)
        call.runtime.served.flush(call.context.database)
        with call.reading(id) as (connection, patient):
            request = accuracy.Request(span.period(patient.timezone), method, source, horizon, level, unit)
            report = accuracy.report(call.context, connection, patient, request)
        pairs = [pair for pair in report["items"] if after is None or pair["key"] > after]
        return report | paging.page(pairs, lambda pair: pair["key"], dict)

    return await call.runtime.slowly("reports", answer)
