"""The curve of a meal that has not been eaten yet."""

from fastapi import APIRouter
from pydantic import Field

from app.api import times
from app.api.call import CurrentCall
from app.api.lanes import Lane
from app.api.params import (
    DEFAULT_LEVEL,
    MAX_LEVEL,
    MAX_METHOD_LENGTH,
    MIN_LEVEL,
    Body,
    PatientId,
    UnitName,
    UnitQuery,
    example,
)
from app.models import catalog
from app.models.meal_response.planning import Insulin
from app.models.physiology.action import Absorption
from app.services import meal_forecasts
from app.services.meal_forecasts import MealForecast, Question
from app.services.nutrients import Nutrients

router = APIRouter(prefix="/v1/patients/{id}", tags=["predictions"])


class PlannedMeal(Body):
    """There is no field for a dose: Glycast gives no dosing advice."""

    model_config = example({"carbs_g": 60, "protein_g": 25, "fat_g": 15})

    carbs_g: float = Field(ge=0, le=500, strict=True)
    protein_g: float | None = Field(None, ge=0, le=500, strict=True)
    fat_g: float | None = Field(None, ge=0, le=500, strict=True)
    fiber_g: float | None = Field(None, ge=0, le=200, strict=True)
    calories: float | None = Field(None, ge=0, le=8000, strict=True)
    insulin: Insulin | None = Field(
        None,
        description="`usual` assumes the patient's usual dosing, and `logged` no dose beyond those logged. "
        "The default is `logged` under 70 mg/dL, and `usual` otherwise.",
    )
    absorption: Absorption | None = Field(
        None,
        description="`fast` for juice, `slow` for pizza. The default is `medium`, which at a low begins with sugar.",
    )
    at: str | None = Field(None, description="Replay this moment (ISO 8601). The default is now.")
    level: float = Field(DEFAULT_LEVEL, ge=MIN_LEVEL, le=MAX_LEVEL)
    method: str | None = Field(
        None, max_length=MAX_METHOD_LENGTH, description=", ".join(catalog.METHODS["meal_response"])
    )
    unit: UnitName | None = None


@router.post("/meal-forecast")
async def forecast_meal(id: PatientId, body: PlannedMeal, call: CurrentCall, unit: UnitQuery = "mg/dL") -> MealForecast:
    """Three hours of glucose if this meal is eaten now, starting from `last_reading`. Nothing is stored."""

    def answer() -> MealForecast:
        with call.read_patient(id) as (connection, patient):
            question = Question(
                nutrients=Nutrients(body.carbs_g, body.protein_g, body.fat_g, body.fiber_g, body.calories),
                insulin=body.insulin,
                absorption=body.absorption,
                at_s=times.moment_s("at", body.at, patient.timezone),
                level=body.level,
                method=body.method,
                unit=body.unit or unit,
            )
            return meal_forecasts.forecast(call.context, connection, patient, question)

    return await call.run_in(Lane.MEALS, answer)
