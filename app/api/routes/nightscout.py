"""The Nightscout v1 protocol, as far as xDrip+, Loop and Juggluco use it. The key names the patient.

The gate strips a path's `.json` and trailing slash. Uploaders insist on exactly 200, and on a reply as long
as what they sent. The shapes of the answers are Nightscout's to define, so /docs shows them as plain objects.
"""

import time
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Annotated, TypedDict

import anyio
import orjson
from fastapi import APIRouter, Path, Query, Request, Response

from app.api import nightscout_requests, openapi
from app.api.call import Call, CurrentCall
from app.ingest.formats.nightscout_treatments import ID_PATTERN
from app.services.nightscout import reading, writing
from app.services.nightscout.documents import Document, SgvEntry, Treatment
from app.settings import MB
from app.store.database import Connection, to_time
from app.store.patients import Patient

router = APIRouter(prefix="/api/v1", tags=["nightscout"])

Count = Annotated[int, Query(ge=1, description="No more than 50,000 are given.")]
TreatmentId = Annotated[str, Path(pattern=f"^{ID_PATTERN}$", examples=["5f1e2d3c4b5a697887960504"])]
# It takes the documents that were sent and the time now, and returns a reply to each.
_Writer = Callable[[Connection, Patient, Sequence[Document], float], list[Document]]

_PROTOCOL_VERSION = "15.0.7"  # xDrip+ turns features off below certain versions


class Status(TypedDict):
    status: str
    name: str
    version: str
    apiEnabled: bool
    serverTime: datetime
    serverTimeEpoch: int
    careportalEnabled: bool
    settings: dict[str, str]


class Permissions(TypedDict):
    canRead: bool
    canWrite: bool
    isAdmin: bool
    message: str


class Verification(TypedDict):
    status: int
    message: Permissions


class DeleteResult(TypedDict):
    acknowledged: bool
    deletedCount: int


def _described_body(example: Document) -> openapi.Node:
    schema = {"anyOf": [{"type": "object"}, {"type": "array", "items": {"type": "object"}}]}
    content = {"application/json": {"schema": schema, "example": [example]}}
    return {"requestBody": {"required": True, "content": content}}


_ENTRIES_BODY = _described_body({"type": "sgv", "sgv": 104, "date": 1741941000000})
_TREATMENTS_BODY = _described_body({"eventType": "Carb Correction", "created_at": "2025-03-14T12:30:00Z", "carbs": 45})


@router.get("/status", response_model=Document)
async def nightscout_status() -> Status:
    """Needs no key."""
    now_s = time.time()
    return Status(
        status="ok",
        name="glycast",
        version=_PROTOCOL_VERSION,
        apiEnabled=True,
        serverTime=to_time(now_s),
        serverTimeEpoch=round(now_s * 1000),
        careportalEnabled=True,
        settings={"units": "mg/dl"},
    )


@router.get("/verifyauth", response_model=Document)
async def nightscout_verify(call: CurrentCall) -> Verification:
    """Answers 200 also when it refuses, as Nightscout does."""
    allowed = call.caller is not None and call.access.is_one_patient
    message = "OK" if allowed else "UNAUTHORIZED"
    permissions = Permissions(canRead=allowed, canWrite=allowed, isAdmin=False, message=message)
    return Verification(status=200, message=permissions)


@router.get("/experiments/test")
def nightscout_test(call: CurrentCall) -> dict[str, str]:
    call.patient(call.access.require_patient())
    return {"status": "ok"}


@router.post("/entries", openapi_extra=_ENTRIES_BODY)
async def nightscout_add_entries(request: Request, call: CurrentCall) -> Response:
    """An entry that was not stored comes back with the reason in `notStored`."""
    return await _write(request, call, writing.add_entries)


@router.get("/entries", response_model=list[Document])
@router.get("/entries/sgv", response_model=list[Document], include_in_schema=False)
def nightscout_entries(request: Request, call: CurrentCall, count: Count = 10) -> list[SgvEntry]:
    """Newest first. Takes filters such as `find[date][$gte]=`."""
    with call.read_patient(call.access.require_patient()) as (connection, patient):
        period = nightscout_requests.entries_filter(request.query_params, patient.timezone)
        return [] if period is None else reading.entries(connection, patient, period, count)


@router.get("/entries/current", response_model=list[Document])
def nightscout_current(request: Request, call: CurrentCall) -> list[SgvEntry]:
    return nightscout_entries(request, call, count=1)


@router.post("/treatments", openapi_extra=_TREATMENTS_BODY)
@router.put("/treatments", openapi_extra=_TREATMENTS_BODY, name="nightscout_change_treatments")
async def nightscout_add_treatments(request: Request, call: CurrentCall) -> Response:
    """Carbs and insulin are kept; other treatments are acknowledged and dropped."""
    return await _write(request, call, writing.put_treatments)


@router.get("/treatments", response_model=list[Document])
def nightscout_treatments(request: Request, call: CurrentCall, count: Count = 100) -> list[Treatment]:
    """Newest first. Takes `find[uuid]=`, `find[_id]=` and `find[created_at][$gte]=`."""
    with call.read_patient(call.access.require_patient()) as (connection, patient):
        wanted = nightscout_requests.treatments_filter(request.query_params, patient.timezone)
        return [] if wanted is None else reading.treatments(connection, patient, wanted, count)


@router.delete("/treatments/{treatment_id}", response_model=Document)
def nightscout_delete_treatment(treatment_id: TreatmentId, call: CurrentCall) -> DeleteResult:
    with call.write_patient(call.access.require_patient()) as (connection, patient):
        return DeleteResult(acknowledged=True, deletedCount=writing.delete_treatment(connection, patient, treatment_id))


async def _acknowledge(request: Request, call: CurrentCall) -> Response:
    """Uploaders stall unless these succeed, but Glycast has no use for them."""
    if request.method == "GET":
        call.access.require_patient()
        return Response(b"[]", media_type="application/json")
    return await _write(request, call, writing.acknowledge)


for _collection in ("devicestatus", "activity", "profile"):
    router.add_api_route(f"/{_collection}", _acknowledge, methods=["GET", "POST", "PUT"], include_in_schema=False)


async def _write(request: Request, call: Call, writer: _Writer) -> Response:
    patient_name = call.access.require_patient()
    body = await request.body()

    def write() -> bytes:
        documents = nightscout_requests.documents_in(body, call.context.settings.max_body_mb * MB)
        with call.write_patient(patient_name) as (connection, patient):
            return orjson.dumps(writer(connection, patient, documents, time.time()))

    return Response(await anyio.to_thread.run_sync(write), media_type="application/json")
