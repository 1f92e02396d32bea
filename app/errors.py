"""The errors that a caller can act on. Each has a stable code and an HTTP status."""

from dataclasses import dataclass
from typing import Any, ClassVar


class GlycastError(Exception):
    """`detail` says what to do; `facts` become extra members of the problem document."""

    status: ClassVar[int] = 500

    def __init__(self, code: str, detail: str, **facts: Any) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail
        self.facts = facts

    def __str__(self) -> str:
        return self.detail


class NotStored(GlycastError):
    """Nightscout's API v3 refuses a document with this status."""

    status = 400


class Unauthorized(GlycastError):
    """No key, or one that is unknown, expired or revoked."""

    status = 401


class Forbidden(GlycastError):
    """The key is valid, and may not do this."""

    status = 403


class NotFound(GlycastError):
    """It does not exist, or this key may not see it."""

    status = 404


class Refusal(GlycastError):
    """The stored data is unfit for an answer."""

    status = 409


class TooLarge(GlycastError):
    """The input is past a stated limit."""

    status = 413


class BadInput(GlycastError):
    """The input cannot be read; the detail names the field and the cause."""

    status = 422


class TooMany(GlycastError):
    """A rate limit or the job cap was reached; retry after `Retry-After` seconds."""

    status = 429


class Unavailable(GlycastError):
    """The database or a model is out of reach."""

    status = 503


@dataclass(frozen=True, slots=True)
class Notice:
    """A warning that goes with an answer."""

    code: str
    detail: str
