"""Patients, and the export of all that is theirs."""

import tempfile
from collections.abc import Iterator
from typing import IO, Annotated, Literal

from fastapi import Query, Request
from fastapi.responses import StreamingResponse
from pydantic import Field

from app.api.call import CurrentCall
from app.api.lanes import Lane
from app.api.params import Body, PageQuery, PatientId, Timezone, UnitQuery, example
from app.api.routing import Router
from app.api.times import PeriodQuery
from app.glucose.history import Condition
from app.services import audit, patients
from app.services.export import as_csv, as_json
from app.services.paging import BY_NAME, Page
from app.services.patients import PatientOut
from app.settings import MB
from app.store.patients import Details

router = Router(prefix="/v1/patients", tags=["patients"])

_EXPORT_WRITERS = {"json": as_json.write, "csv": as_csv.write}
_EXPORT_MEDIA_TYPES = {"json": "application/json", "csv": "text/csv"}
_MAX_EXPORT_IN_MEMORY = 4 * MB


class PatientIn(Body):
    model_config = example({"timezone": "Europe/Berlin", "condition": "type1", "weight_kg": 70})

    timezone: Timezone
    condition: Condition | None = None
    weight_kg: float | None = Field(None, ge=2, le=500, strict=True)


@router.get("")
def list_patients(call: CurrentCall, page: PageQuery) -> Page[PatientOut]:
    with call.transaction() as connection:
        return patients.listing(connection, call.access, page.in_order(BY_NAME))


@router.put("/{id}")
def put_patient(id: PatientId, body: PatientIn, call: CurrentCall) -> PatientOut:
    """Make a patient, or replace their details. Their records stay."""
    with call.transaction() as connection:
        return patients.put(connection, call.access, id, Details(body.timezone, body.condition, body.weight_kg))


@router.get("/{id}")
def get_patient(id: PatientId, call: CurrentCall) -> PatientOut:
    return patients.shown(call.patient(id))


@router.delete("/{id}", status_code=204)
def delete_patient(id: PatientId, call: CurrentCall) -> None:
    """Erase the patient with their records, calibrations, jobs and keys."""
    with call.write_patient(id) as (connection, patient):
        patients.delete(connection, patient)
        audit.record_erasure(connection, call.known_caller.actor, patient)


@router.get("/{id}/export", responses={200: {"content": {"text/csv": {}}}})
async def export_patient(
    id: PatientId,
    request: Request,
    call: CurrentCall,
    period: PeriodQuery,
    unit: UnitQuery = "mg/dL",
    format: Annotated[Literal["json", "csv"] | None, Query(description="Or send `Accept: text/csv`.")] = None,
) -> StreamingResponse:
    """All of the patient's data. `POST imports` reads either form back."""
    if format is None:
        format = "csv" if request.headers.get("accept", "").startswith("text/csv") else "json"
    write = _EXPORT_WRITERS[format]

    def write_whole_file() -> IO[bytes]:
        """No byte is sent before the last is written, so that a 200 is never a cut-off file."""
        file = tempfile.SpooledTemporaryFile(_MAX_EXPORT_IN_MEMORY)  # noqa: SIM115  closed by _chunks
        with call.read_patient(id) as (connection, patient):
            write(connection, patient, period.in_zone(patient.timezone), unit, file)
            audit.record_export(connection, call.known_caller.actor, patient, format)
        return file

    file = await call.run_in(Lane.FILES, write_whole_file)
    headers = {"Content-Disposition": f'attachment; filename="glycast.{format}"', "Content-Length": str(file.tell())}
    return StreamingResponse(_chunks(file), headers=headers, media_type=_EXPORT_MEDIA_TYPES[format])


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        while chunk := file.read(MB):
            yield chunk
