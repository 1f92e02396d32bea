"""The Nightscout v1 protocol, as far as xDrip+, Loop and Juggluco use it. The key names the patient.

The gate strips a path's `.json` and trailing slash. Uploaders insist on exactly 200, and on a reply as long
as what they sent.
"""

import io
import re
import time
from collections.abc import Callable
from typing import Annotated, Any

import anyio
import orjson
from fastapi import APIRouter, Path, Query, Request, Response

from app.api.params import moment_s
from app.api.routes.records import MAX_BATCH
from app.api.runtime import Call, Called
from app.errors import BadInput, TooLarge, Unauthorized
from app.ingest.formats.nightscout import ID_PATTERN
from app.ingest.opening import containers
from app.services import nightscout
from app.settings import MB
from app.store.database import to_time
from app.store.records import Period

router = APIRouter(prefix="/api/v1", tags=["nightscout"])
Count = Annotated[int, Query(ge=1, description="No more than 50,000 are given.")]
_PROTOCOL_VERSION = "15.0.7"  # xDrip+ turns features off below certain versions
_TIME_FILTER = re.compile(r"find\[(date|dateString|sysTime|created_at|mills)\](?:\[\$(gte?|lte?|eq)\])?")


def _body(example: dict[str, Any]) -> dict[str, Any]:
    schema = {"anyOf": [{"type": "object"}, {"type": "array", "items": {"type": "object"}}]}
    return {
        "requestBody": {"required": True, "content": {"application/json": {"schema": schema, "example": [example]}}}
    }


def _patient_name(call: Call) -> str:
    if call.caller.patient_name is None:
        raise Unauthorized(
            "patient_key_needed", "Use a patient's key: `glycast keys create --tenant NAME --patient ID`."
        )
    return call.caller.patient_name


def _documents(body: bytes, limit: int) -> list[dict[str, Any]]:
    if body.startswith(b"\x1f\x8b"):
        with containers.gunzipped(io.BytesIO(body), limit) as plain:
            body = plain.read()
    try:
        sent = orjson.loads(body)
        orjson.dumps([sent])  # it is sent back, and the writer's limit on nesting is the lower one
    except (ValueError, TypeError):
        raise BadInput("invalid_json", "The body is not JSON in UTF-8, or is nested too deeply.") from None
    documents = sent if isinstance(sent, list) else [sent]
    if len(documents) > MAX_BATCH:
        raise TooLarge("too_many_records", f"One request takes at most {MAX_BATCH:,} records.")
    if not all(isinstance(each, dict) for each in documents):
        raise BadInput("invalid_request", "The body must be a JSON object, or a list of them.")
    return documents


async def _write(request: Request, call: Call, store: Callable[..., list[dict[str, Any]]]) -> Response:
    name, body = _patient_name(call), await request.body()

    def write() -> bytes:
        documents = _documents(body, call.context.settings.max_body_mb * MB)
        with call.writing(name) as (connection, patient):
            return orjson.dumps(store(connection, patient, documents, time.time()))

    return Response(await anyio.to_thread.run_sync(write), media_type="application/json")


def _period(request: Request, timezone: str) -> Period:
    start_s = end_s = None
    for key, value in request.query_params.multi_items():
        if found := _TIME_FILTER.fullmatch(key):
            is_epoch = re.fullmatch(r"\d{1,13}(\.\d+)?", value)
            bound_s, operator = (
                min(float(value) / 1000, 7e9) if is_epoch else moment_s(key, value, timezone),
                found[2] or "eq",
            )
            nudge_s = 0.0005 if operator in ("gt", "lt") else 0
            start_s = start_s if operator.startswith("l") else bound_s + nudge_s
            end_s = end_s if operator.startswith("g") else bound_s - nudge_s
    return Period(start_s, end_s)


@router.get("/status")
async def nightscout_status() -> dict[str, Any]:
    """Needs no key."""
    now_s = time.time()
    clock = {"serverTime": to_time(now_s), "serverTimeEpoch": round(now_s * 1000)}
    server = {"status": "ok", "name": "glycast", "version": _PROTOCOL_VERSION, "apiEnabled": True}
    return server | clock | {"careportalEnabled": True, "settings": {"units": "mg/dl"}}


@router.get("/verifyauth")
async def nightscout_verify(request: Request) -> dict[str, Any]:
    """Answers 200 also when it refuses, as Nightscout does."""
    allowed = request.scope["caller"] is not None and request.scope["caller"].patient_name is not None
    verdict = {
        "canRead": allowed,
        "canWrite": allowed,
        "isAdmin": False,
        "message": "OK" if allowed else "UNAUTHORIZED",
    }
    return {"status": 200, "message": verdict}


@router.get("/experiments/test")
def nightscout_test(call: Called) -> dict[str, str]:
    call.patient(_patient_name(call))
    return {"status": "ok"}


@router.post("/entries", openapi_extra=_body({"type": "sgv", "sgv": 104, "date": 1741941000000}))
async def nightscout_add_entries(request: Request, call: Called) -> Response:
    """An entry that was not stored comes back with the reason in `notStored`."""
    return await _write(request, call, nightscout.add_entries)


@router.get("/entries")
@router.get("/entries/sgv", include_in_schema=False)
def nightscout_entries(request: Request, call: Called, count: Count = 10) -> list[dict[str, Any]]:
    """Newest first. Takes filters such as `find[date][$gte]=`."""
    with call.reading(_patient_name(call)) as (connection, patient):
        if request.query_params.get("find[type]", "sgv") != "sgv":
            return []
        return nightscout.entries(connection, patient, _period(request, patient.timezone), min(count, MAX_BATCH))


@router.get("/entries/current")
def nightscout_current(request: Request, call: Called) -> list[dict[str, Any]]:
    return nightscout_entries(request, call, 1)


_TREATMENT = _body({"eventType": "Carb Correction", "created_at": "2025-03-14T12:30:00Z", "carbs": 45})


@router.post("/treatments", openapi_extra=_TREATMENT)
@router.put("/treatments", openapi_extra=_TREATMENT, name="nightscout_change_treatments")
async def nightscout_add_treatments(request: Request, call: Called) -> Response:
    """Carbs and insulin are kept; other treatments are acknowledged and dropped."""
    return await _write(request, call, nightscout.put_treatments)


@router.get("/treatments")
def nightscout_treatments(request: Request, call: Called, count: Count = 100) -> list[dict[str, Any]]:
    """Newest first. Takes `find[uuid]=`, `find[_id]=` and `find[created_at][$gte]=`."""
    asked = (request.query_params.get(f"find[{key}]") for key in ("_id", "uuid", "identifier", "syncIdentifier"))
    name = next((each for each in asked if each is not None), None)
    with call.reading(_patient_name(call)) as (connection, patient):
        if name is not None and not re.fullmatch(ID_PATTERN, name):
            return []
        found = nightscout.treatments(
            connection, patient, _period(request, patient.timezone), name, min(count, MAX_BATCH)
        )
    return [each for each in found if request.query_params.get("find[eventType]") in (None, each["eventType"])]


@router.delete("/treatments/{treatment_id}")
def nightscout_delete_treatment(
    treatment_id: Annotated[str, Path(pattern=f"^{ID_PATTERN}$", examples=["5f1e2d3c4b5a697887960504"])], call: Called
) -> dict[str, Any]:
    with call.writing(_patient_name(call)) as (connection, patient):
        return {"acknowledged": True, "deletedCount": nightscout.delete_treatment(connection, patient, treatment_id)}


async def _acknowledge(request: Request, call: Called) -> Response:
    """Uploaders stall unless these succeed, but Glycast has no use for them."""
    if request.method == "GET":
        _patient_name(call)
        return Response(b"[]", media_type="application/json")
    return await _write(
        request, call, lambda _connection, _patient, sent, _now: [{"_id": "0" * 24} | each for each in sent]
    )


for _collection in ("devicestatus", "activity", "profile"):
    router.add_api_route(f"/{_collection}", _acknowledge, methods=["GET", "POST", "PUT"], include_in_schema=False)
