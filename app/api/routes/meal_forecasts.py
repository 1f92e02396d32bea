"""The curve of a meal that has not been eaten yet."""

from typing import Any

import numpy as np
from fastapi import APIRouter
from pydantic import Field

from app.api.params import Body, PatientId, UnitName, UnitQuery, example, moment_s
from app.api.routes.forecasts import Curve
from app.api.runtime import Called
from app.glucose.history import NUTRIENTS
from app.models import catalog
from app.services import meal_forecasts

router = APIRouter(prefix="/v1/patients/{id}", tags=["predictions"])


class PlannedMeal(Body):
    """There is no field for a dose: Glycast gives no dosing advice."""

    model_config = example({"carbs_g": 60, "protein_g": 25, "fat_g": 15})

    carbs_g: float = Field(ge=0, le=500, strict=True)
    protein_g: float | None = Field(None, ge=0, le=500, strict=True)
    fat_g: float | None = Field(None, ge=0, le=500, strict=True)
    fiber_g: float | None = Field(None, ge=0, le=200, strict=True)
    calories: float | None = Field(None, ge=0, le=8000, strict=True)
    at: str | None = Field(None, description="Replay this moment (ISO 8601). The default is now.")
    level: float = Field(0.95, ge=0.5, le=0.99)
    method: str | None = Field(None, max_length=40, description=", ".join(catalog.METHODS["meal_response"]))
    unit: UnitName | None = None


class MealForecast(Curve):
    peak: float
    minutes_to_peak: int
    iauc_2h: float = Field(description="The area above the current glucose over two hours, in the unit times minutes.")
    p_above_180: float = Field(description="Of passing 180 mg/dL within three hours.")
    meals_learned: int = Field(description="How many of the patient's own meals shaped the curve.")


@router.post("/meal-forecast", response_model=MealForecast)
async def forecast_meal(id: PatientId, body: PlannedMeal, call: Called, unit: UnitQuery = "mg/dL") -> Any:
    """Three hours of glucose if this meal is eaten now, starting from `last_reading`. Nothing is stored."""

    def answer() -> Any:
        nutrients = np.array([getattr(body, name) for name in NUTRIENTS], float)
        with call.reading(id) as (connection, patient):
            at_s = moment_s("at", body.at, patient.timezone)
            return meal_forecasts.forecast(
                call.context,
                connection,
                patient,
                nutrients,
                at_s=at_s,
                level=body.level,
                method=body.method,
                unit=body.unit or unit,
            )

    return await call.runtime.slowly("meals", answer)
