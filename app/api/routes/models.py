"""Model versions, and what was fitted to a patient."""

from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Path
from pydantic import BaseModel, Field, TypeAdapter

from app.api.params import Body, Name, Page, Paged, PatientId, Spanned
from app.api.runtime import Called
from app.services import calibration, versions

router = APIRouter(prefix="/v1", tags=["models"])
Kind = Literal["forecast", "meal_response", "hypo_risk", "meal_detection", "sensor"]
_BY_KIND_AND_AGE = TypeAdapter(tuple[str, str, str])


class Version(BaseModel):
    kind: Kind
    method: str
    version: str
    created_at: datetime
    active: bool
    shipped: bool
    manifest: dict[str, Any]


class Activation(Body):
    version: Name = Field(description="One that GET /v1/models lists.")


class Calibration(BaseModel):
    kind: Kind
    method: str
    version: str = Field(description="The active version, which the calibration adjusts.")
    personal: bool
    personal_version: str | None
    data_until: datetime | None = Field(description="It applies to moments from this one on.")
    created_at: datetime | None
    detail: str | None
    parameters: dict[str, Any]


class Calibrations(Page[Calibration]):
    unit: Literal["mg/dL"] = "mg/dL"


@router.get("/models", response_model=Page[Version])
def list_versions(call: Called, paging: Paged, kind: Kind | None = None) -> Any:
    """The shipped versions and the tenant's own, by kind and then oldest first."""

    def key(item: dict[str, Any]) -> tuple[str, str, str]:
        return item["kind"], item["created_at"], item["version"]

    after = paging.after(_BY_KIND_AND_AGE) or ("", "", "")
    with call.context.database.transaction() as connection:
        items = versions.listing(call.context, connection, call.tenant_id)
    wanted = [item for item in items if kind in (None, item["kind"]) and key(item) > after]
    return paging.page(sorted(wanted, key=key), key, dict)


@router.post("/models/{kind}/activate", response_model=Version)
def activate_version(kind: Annotated[Kind, Path(examples=["forecast"])], body: Activation, call: Called) -> Any:
    """It answers for its method from the next request on, on every replica. An older one is the rollback."""
    with call.context.database.transaction() as connection:
        return versions.activate(call.context, connection, call.tenant_id, kind, body.version)


@router.get("/patients/{id}/calibration", response_model=Calibrations)
def get_calibration(id: PatientId, call: Called, span: Spanned) -> Any:
    """For each method that adapts to a patient, the newest calibration in the period."""
    with call.reading(id) as (connection, patient):
        items = calibration.describe(call.context, connection, patient, span.period(patient.timezone))
    return {"items": items, "next": None}
