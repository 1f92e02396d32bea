"""Every error as an RFC 9457 problem document."""

import logging
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

import orjson
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict, Field
from starlette.exceptions import HTTPException
from starlette.responses import Response

from app.errors import BadInput, GlycastError, Unavailable
from app.store.database import UNREACHABLE

MEDIA_TYPE = "application/problem+json"
log = logging.getLogger("glycast.api")


class Problem(BaseModel):
    model_config = ConfigDict(extra="allow")

    type: str
    title: str
    status: int
    code: str = Field(description="Stable; programs should branch on it.", examples=["stale_data"])
    detail: str = Field(description="The cause, and what to do.")


def document(error: GlycastError, status: int | None = None) -> dict[str, Any]:
    status = status or error.status
    head = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status}
    return head | {"code": error.code, "detail": error.detail.encode(errors="replace").decode()} | error.facts


def explain(error: Exception) -> tuple[str, Response]:
    """The code and the response for any exception."""
    status, headers = None, {}
    if isinstance(error, RequestValidationError):
        error = invalid(error.errors())
    elif isinstance(error, HTTPException):
        status, headers = error.status_code, dict(error.headers or {})
        if isinstance(error.__cause__, GlycastError):  # FastAPI wraps whatever is raised while it reads a body
            status, error = None, error.__cause__
        elif status == 400:
            status, error = None, BadInput("invalid_json", "The body is not JSON in UTF-8, or is nested too deeply.")
        else:
            error = GlycastError(HTTPStatus(status).name.lower(), f"{error.detail}. /docs lists the routes.")
    elif isinstance(error, UNREACHABLE):
        log.warning("database unreachable", exc_info=error)
        error = Unavailable("database_unavailable", "The database is out of reach. Send the request again shortly.")
    if not isinstance(error, GlycastError):
        log.error("unhandled error", exc_info=error)
        error = GlycastError("internal_error", "A fault in Glycast. The log has it under this X-Request-Id.")
    if error.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    elif error.status in (429, 503):
        headers["Retry-After"] = str(error.facts.get("retry_after_s", 2))
    body = document(error, status)
    return error.code, Response(orjson.dumps(body), body["status"], headers, MEDIA_TYPE)


def invalid(errors: Sequence[Mapping[str, Any]]) -> BadInput:
    """From pydantic's errors, naming each field and never repeating its value."""
    if errors[0]["type"] == "json_invalid":
        return BadInput("invalid_json", f"The body is not JSON: {errors[0].get('ctx', {}).get('error')}.")
    fields = [
        {
            "field": ".".join(map(str, each["loc"][1:] or each["loc"]))[:80].encode(errors="replace").decode(),
            "reason": each["msg"].removeprefix("Value error, "),
        }
        for each in errors[:10]
    ]
    detail = "; ".join(f"`{each['field']}`: {each['reason']}" for each in fields)
    return BadInput("invalid_request", f"{detail}.", errors=fields)
