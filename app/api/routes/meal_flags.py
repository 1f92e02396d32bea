"""When the patient seems to have eaten."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from app.api.params import BY_TIME, Method, Page, Paged, PatientId, Prediction, Spanned
from app.api.runtime import Called
from app.models.meal_detection.base import Sensitivity
from app.services import meal_flags

router = APIRouter(prefix="/v1/patients/{id}", tags=["predictions"])


class Flag(BaseModel):
    detected_at: datetime = Field(description="The reading that raised the flag. Later readings never move it.")
    onset: datetime = Field(description="When the meal seems to have begun.")
    probability: float
    logged: bool = Field(description="Whether a logged meal lies from 120 minutes before the flag to 15 after.")
    personal: bool = Field(description="Whether a calibration was in force at that reading.")


class Flags(Prediction, Page[Flag]):
    sensitivity: Sensitivity


@router.get("/meal-flags", response_model=Flags)
async def list_flags(
    id: PatientId,
    call: Called,
    span: Spanned,
    paging: Paged,
    method: Method = None,
    sensitivity: Annotated[
        Sensitivity, Query(description="Higher misses fewer meals and raises more false flags.")
    ] = "normal",
    unlogged: Annotated[bool, Query(description="Only the flags that no logged meal matches.")] = False,
) -> Any:
    """From glucose alone. The period is at most 400 days, which is also the default."""

    def answer() -> Any:
        after = paging.after(BY_TIME)
        with call.reading(id) as (connection, patient):
            found = meal_flags.listing(
                call.context, connection, patient, span.period(patient.timezone), method, sensitivity
            )
        later = (flag for flag in found["items"] if after is None or flag["detected_at"].timestamp() > after[0])
        wanted = [flag for flag in later if not (unlogged and flag["logged"])]
        return found | paging.page(wanted, lambda flag: (flag["detected_at"].timestamp(), 0), dict)

    return await call.runtime.slowly("meals", answer)
