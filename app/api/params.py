"""Parameters and schemas that many routes share."""

import base64
import time
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Generic, TypeVar
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from fastapi import Depends, Path, Query
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter

from app.errors import BadInput
from app.glucose.units import Unit
from app.ingest.parsing import times, values
from app.ingest.settling import clock
from app.store.patients import NAME_PATTERN
from app.store.records import Period

Item = TypeVar("Item")
Key = TypeVar("Key")
_DATE_LENGTH = len("2026-03-14")
_ZONES = {name.lower(): name for name in available_timezones() - {"localtime", "Factory"}}


def _zone(name: str) -> str:
    if name.lower() not in _ZONES:
        raise ValueError("not an IANA time zone, such as Europe/Berlin or UTC")
    return _ZONES[name.lower()]


def _unit(given: Any) -> Any:
    return {"mg/dl": "mg/dL", "mmol/l": "mmol/L"}.get(values.fold(given), given)


Timezone = Annotated[str, AfterValidator(_zone)]
UnitName = Annotated[Unit, BeforeValidator(_unit)]
Name = Annotated[str, Field(pattern=NAME_PATTERN)]
RowId = Annotated[int, Path(ge=1, le=2**63 - 1, examples=[1])]
PatientId = Annotated[str, Path(pattern=NAME_PATTERN, description="Chosen by the client.", examples=["simulated"])]
UnitQuery = Annotated[UnitName, Query(description="The unit of glucose in the answer.")]
At = Annotated[str | None, Query(description="Replay this moment (ISO 8601). The default is now.")]
Method = Annotated[str | None, Query(max_length=40, description="The default is the method that scores best.")]


class Body(BaseModel):
    """A field that is not known is refused, so that a misspelt one is never lost in silence."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def example(body: dict[str, Any]) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [body]})


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: str | None = Field(description="Pass it as `cursor` for the next page; null on the last.")


class ModelUsed(BaseModel):
    kind: str
    method: str
    version: str
    personal: bool
    personal_version: str | None


class Caution(BaseModel):
    code: str
    detail: str


class Prediction(BaseModel):
    model: ModelUsed
    warnings: list[Caution]


def stamp_of(field: str, text: str) -> times.Stamp:
    """A date alone is its midnight."""
    try:
        return times.iso_in_query(f"{text}T00:00" if len(text) == _DATE_LENGTH else text)
    except ValueError as error:
        raise BadInput("invalid_request", f"`{field}`: {error}.") from None


def moment_s(field: str, text: str | None, timezone: str) -> float:
    """Seconds since 1970 of a time in a request, or of now."""
    if text is None:
        return time.time()
    seconds, _, in_utc = stamp_of(field, text)
    return seconds if in_utc else float(clock.instants(np.array([seconds]), ZoneInfo(timezone))[0][0])


def shared_moment_s(at: str) -> float:
    """An `at` that is to hold for many patients."""
    seconds, _, in_utc = stamp_of("at", at)
    if not in_utc:
        raise BadInput(
            "invalid_request", "`at` needs an offset here, such as Z, since patients have different time zones."
        )
    return seconds


class Span:
    def __init__(self, start: str | None, end: str | None, at: str | None = None) -> None:
        self.start, self.end, self.at = start, end, at

    def period(self, timezone: str) -> Period:
        whole_day = self.end is not None and len(self.end) == _DATE_LENGTH
        start_s, end_s, at_s = (
            None if text is None else moment_s(field, text, timezone)
            for field, text in (
                ("from", self.start),
                ("to", f"{self.end}T23:59:59.999" if whole_day else self.end),
                ("at", self.at),
            )
        )
        if start_s is not None and end_s is not None and start_s > end_s:
            raise BadInput("invalid_request", "`from` is later than `to`.")
        if at_s is None:
            return Period(start_s, end_s)
        return Period(start_s, at_s if end_s is None else min(end_s, at_s), at_s)


class Paging:
    """A cursor is the sort key of the last item given."""

    def __init__(self, limit: int, cursor: str | None) -> None:
        self.limit, self._cursor = limit, cursor

    def after(self, key: TypeAdapter[Key]) -> Key | None:
        try:
            return key.validate_json(base64.urlsafe_b64decode(self._cursor + "==")) if self._cursor else None
        except ValueError:
            raise BadInput("invalid_request", "`cursor` is not the `next` of an earlier page of this list.") from None

    def page(self, rows: Sequence[Item], key: Callable[[Item], Any], item: Callable[[Item], Any]) -> dict[str, Any]:
        """From up to one row more than the limit."""
        cursor = None
        if len(rows) > self.limit:
            cursor = base64.urlsafe_b64encode(_ANY.dump_json(key(rows[self.limit - 1]))).decode().rstrip("=")
        return {"items": [item(row) for row in rows[: self.limit]], "next": cursor}


_ANY: TypeAdapter[Any] = TypeAdapter(Any)
_Id = Annotated[int, Field(ge=0, lt=2**63)]
_Seconds = Annotated[float, Field(gt=-3e9, lt=8e9)]
BY_NAME: TypeAdapter[str] = TypeAdapter(Name)
BY_ID: TypeAdapter[int] = TypeAdapter(_Id)
BY_TIME: TypeAdapter[tuple[float, int]] = TypeAdapter(tuple[_Seconds, _Id])


async def _span(
    start: Annotated[str | None, Query(alias="from", description="ISO 8601, included.")] = None,
    end: Annotated[
        str | None, Query(alias="to", description="ISO 8601, included. A date alone is all of that day.")
    ] = None,
    at: Annotated[str | None, Query(description="End the period here at the latest.")] = None,
) -> Span:
    return Span(start, end, at)


async def _paging(
    limit: Annotated[int, Query(ge=1, le=10_000)] = 1000, cursor: Annotated[str | None, Query(max_length=400)] = None
) -> Paging:
    return Paging(limit, cursor)


Spanned = Annotated[Span, Depends(_span)]
Paged = Annotated[Paging, Depends(_paging)]
