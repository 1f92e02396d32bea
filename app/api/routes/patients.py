"""Patients, and the export of all that is theirs."""

import tempfile
from collections.abc import Iterator
from datetime import datetime
from typing import IO, Annotated, Any, Literal

from fastapi import APIRouter, Query, Request
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field

from app.api.params import BY_NAME, Body, Page, Paged, PatientId, Spanned, Timezone, UnitQuery, example
from app.api.runtime import Called
from app.glucose.history import Condition
from app.services import export, jobs
from app.settings import MB
from app.store import patients

router = APIRouter(prefix="/v1/patients", tags=["patients"])


class PatientIn(Body):
    model_config = example({"timezone": "Europe/Berlin", "condition": "type1", "weight_kg": 70})

    timezone: Timezone
    condition: Condition | None = None
    weight_kg: float | None = Field(None, ge=2, le=500, strict=True)


class PatientOut(BaseModel):
    id: str
    timezone: str
    condition: Condition | None
    weight_kg: float | None
    simulated: bool
    created_at: datetime


@router.get("", response_model=Page[PatientOut])
def list_patients(call: Called, paging: Paged) -> Any:
    with call.context.database.transaction() as connection:
        found = patients.page(connection, call.caller, paging.after(BY_NAME), paging.limit + 1)
    return paging.page(found, lambda patient: patient.name, export.patient_item)


@router.put("/{id}", response_model=PatientOut)
def put_patient(id: PatientId, body: PatientIn, call: Called) -> Any:
    """Make a patient, or replace their details. Their records stay."""
    with call.context.database.transaction() as connection:
        patient, changed = patients.put(connection, call.caller, id, **body.model_dump())
        if changed:
            jobs.calibrate_if_due(connection, patient, float("-inf"))
    return export.patient_item(patient)


@router.get("/{id}", response_model=PatientOut)
def get_patient(id: PatientId, call: Called) -> Any:
    return export.patient_item(call.patient(id))


@router.delete("/{id}", status_code=204)
def delete_patient(id: PatientId, call: Called) -> None:
    """Erase the patient with their records, calibrations, jobs and keys."""
    with call.writing(id) as (connection, patient):
        patients.delete(connection, patient)


@router.get("/{id}/export", responses={200: {"content": {"text/csv": {}}}})
async def export_patient(
    id: PatientId,
    request: Request,
    call: Called,
    span: Spanned,
    unit: UnitQuery = "mg/dL",
    format: Annotated[Literal["json", "csv"] | None, Query(description="Or send `Accept: text/csv`.")] = None,
) -> StreamingResponse:
    """All of the patient's data. `POST imports` reads either form back."""
    format = format or ("csv" if request.headers.get("accept", "").startswith("text/csv") else "json")

    def write() -> IO[bytes]:
        # Whole before the first byte is sent, so that a 200 is never a cut-off file.
        file = tempfile.SpooledTemporaryFile(4 * MB)  # noqa: SIM115  closed by _chunks
        with call.reading(id) as (connection, patient):
            writer = export.write_csv if format == "csv" else export.write_json
            writer(connection, patient, span.period(patient.timezone), unit, file)
        return file

    file = await call.runtime.slowly("files", write)
    headers = {"Content-Disposition": f'attachment; filename="glycast.{format}"', "Content-Length": str(file.tell())}
    return StreamingResponse(_chunks(file), 200, headers, "text/csv" if format == "csv" else "application/json")


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        while chunk := file.read(MB):
            yield chunk
