"""Every error as an RFC 9457 problem document."""

import logging
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any, TypedDict

import orjson
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict, Field
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.responses import Response

from app.errors import BadInput, GlycastError
from app.store.db import faults
from app.store.db.database import UNREACHABLE

MEDIA_TYPE = "application/problem+json"
MAX_FIELD_ERRORS = 10
_MAX_FIELD_NAME_LENGTH = 80
_DEFAULT_RETRY_AFTER_S = 2

log = logging.getLogger("glycast.api")


class Problem(BaseModel):
    model_config = ConfigDict(extra="allow")

    type: str
    title: str
    status: int
    code: str = Field(description="Stable; programs should branch on it.", examples=["stale_data"])
    detail: str = Field(description="The cause, and what to do.")


class _FieldError(TypedDict):
    field: str
    reason: str


class ProblemResponse(Response):
    def __init__(self, problem: Problem, headers: Mapping[str, str] | None) -> None:
        super().__init__(orjson.dumps(problem.model_dump()), problem.status, headers, MEDIA_TYPE)
        self.code = problem.code


def problem_of(error: GlycastError, status: int | None = None) -> Problem:
    status = status or error.status
    return Problem(
        type="about:blank",
        title=HTTPStatus(status).phrase,
        status=status,
        code=error.code,
        detail=_writable(error.detail),
        **error.facts,
    )


def is_hang_up(error: Exception) -> bool:
    """Whether the client went away, so that there is no one to answer."""
    return isinstance(error, ClientDisconnect) or isinstance(error.__cause__, ClientDisconnect)


def explain(error: Exception) -> ProblemResponse:
    """The response for any exception."""
    if isinstance(error, HTTPException):
        if isinstance(error.__cause__, GlycastError):  # FastAPI wraps whatever is raised while it reads a body
            return _response(error.__cause__)
        if error.status_code == HTTPStatus.BAD_REQUEST:
            return _response(unreadable_json())
        return _routing_response(error)
    if isinstance(error, GlycastError):
        return _response(error)
    if isinstance(error, RequestValidationError):
        return _response(invalid(error.errors()))
    if isinstance(error, UNREACHABLE):
        log.warning("database unreachable", exc_info=error)
        return _response(faults.problem_of(error))
    log.error("unhandled error", exc_info=error)
    return _response(GlycastError("internal_error", "A fault in Glycast. The log has it under this X-Request-Id."))


def unreadable_json() -> BadInput:
    return BadInput("invalid_json", "The body is not JSON in UTF-8, or is nested too deeply.")


def broken_json(cause: str) -> BadInput:
    return BadInput("invalid_json", f"The body is not JSON: {cause}.")


def invalid(errors: Sequence[Mapping[str, Any]]) -> BadInput:
    """The error for what pydantic refused. It names each field, and never repeats its value."""
    first = errors[0]
    if first["type"] == "json_invalid":
        return broken_json(first.get("ctx", {}).get("error"))
    fields = [_field_error(error) for error in errors[:MAX_FIELD_ERRORS]]
    detail = "; ".join(f"`{each['field']}`: {each['reason']}" for each in fields)
    return BadInput("invalid_request", f"{detail}.", errors=fields)


def _field_error(error: Mapping[str, Any]) -> _FieldError:
    # A location starts with "body" or "query", which is shown only if nothing follows it.
    location = error["loc"][1:] or error["loc"]
    name = ".".join(map(str, location))[:_MAX_FIELD_NAME_LENGTH]
    return _FieldError(field=_writable(name), reason=error["msg"].removeprefix("Value error, "))


def _response(error: GlycastError) -> ProblemResponse:
    headers = {}
    if error.status == HTTPStatus.UNAUTHORIZED:
        headers["WWW-Authenticate"] = "Bearer"
    elif error.status in (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE):
        headers["Retry-After"] = str(error.facts.get("retry_after_s", _DEFAULT_RETRY_AFTER_S))
    return ProblemResponse(problem_of(error), headers)


def _routing_response(error: HTTPException) -> ProblemResponse:
    """For the framework's own errors, such as an unknown path or method."""
    code = HTTPStatus(error.status_code).name.lower()
    problem = problem_of(GlycastError(code, f"{error.detail}. /docs lists the routes."), error.status_code)
    return ProblemResponse(problem, error.headers)


def _writable(text: str) -> str:
    """Text from a request can hold a lone surrogate, which UTF-8 cannot."""
    return text.encode(errors="replace").decode()
