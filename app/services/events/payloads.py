"""An event as clients get it, which is the same in a list, in the stream and by webhook."""

from datetime import datetime
from typing import Annotated, Any, Literal, NotRequired, cast

import pydantic_core
from pydantic import Field, WithJsonSchema
from typing_extensions import TypedDict

from app.errors import Notice
from app.glucose import faults
from app.glucose.sentences import sentence_in
from app.glucose.units import Unit, in_unit, rate_in_unit
from app.models.trend import Trend
from app.services.answers import Answer
from app.store.events.event_types import SentType
from app.store.events.log import NewEvent

ID_PATTERN = r"^evt_[0-9]{1,18}$"
_GLUCOSE_FIELDS = ("glucose", "limit")
# What stands in for the fields that an event of release 0.2.0 lacks, by the first part of its type.
_LATER_FIELDS: dict[str, dict[str, Any]] = {
    "glucose": {"trend": None, "rate_per_min": None, "repeat": False},
    "readings": {"repeat": False},
}
# Of an event's warnings only these can name glucose. Each is always the same, so its code gives it in any unit.
_FAULT_SENTENCES = {notice.code: notice.detail for notice in faults.NOTICES.values()}
# Clients that were generated from release 0.2.0 fail on a null here, so `shown` leaves one out.
_EPISODE_SCHEMA = {"type": "string", "enum": ["low", "high"], "title": "Episode"}


class EventData(TypedDict):
    """Which fields an event has depends on its type."""

    patient_id: str | None
    # glucose.*
    time: NotRequired[datetime]
    glucose: NotRequired[float]
    unit: NotRequired[Unit]
    trend: NotRequired[Trend | None]
    rate_per_min: NotRequired[float | None]
    repeat: NotRequired[bool]
    limit: NotRequired[float]
    chance: NotRequired[float | None]
    cause: NotRequired[Literal["chance", "insulin"]]
    episode: NotRequired[Annotated[Literal["low", "high"] | None, WithJsonSchema(_EPISODE_SCHEMA)]]
    warnings: NotRequired[list[Notice]]
    # readings.stale, with `repeat` and `episode`
    last_reading_at: NotRequired[datetime | None]
    minutes: NotRequired[int]
    # meal.detected
    detected_at: NotRequired[datetime]
    onset: NotRequired[datetime]
    probability: NotRequired[float]
    # risk.changed, with `probability`
    at_risk: NotRequired[bool]
    threshold: NotRequired[float]
    # job.finished
    job_id: NotRequired[int]
    kind: NotRequired[str]
    status: NotRequired[str]
    code: NotRequired[str | None]
    automatic: NotRequired[bool]
    # webhook.test
    webhook_id: NotRequired[int]


class Event(Answer):
    id: str = Field(
        description="Also a `cursor`, a `Last-Event-ID` and the `webhook-id`.", examples=["evt_000000000042"]
    )
    type: SentType
    timestamp: datetime
    data: EventData


def new_event(tenant_id: int, patient_id: int | None, event_type: SentType, data: EventData) -> NewEvent:
    """Glucose in `data` is in mg/dL."""
    return NewEvent(tenant_id, patient_id, event_type, pydantic_core.to_jsonable_python(data))


def shown(event_id: int, event_type: str, created_at: datetime, data: dict[str, Any], unit: Unit) -> Event:
    data = _LATER_FIELDS.get(event_type.partition(".")[0], {}) | data
    if data.get("episode") is None:
        data.pop("episode", None)
    if data.get("rate_per_min") is not None:
        data = data | {"rate_per_min": rate_in_unit(data["rate_per_min"], unit)}
    if "glucose" in data:
        data = data | {name: in_unit(data[name], unit) for name in _GLUCOSE_FIELDS if name in data} | {"unit": unit}
    if data.get("warnings"):
        data = data | {"warnings": [_warning_in(Notice(**each), unit) for each in data["warnings"]]}
    return Event(id=id_text(event_id), type=event_type, timestamp=created_at, data=cast(EventData, data))


def _warning_in(stored: Notice, unit: Unit) -> Notice:
    return Notice(stored.code, sentence_in(_FAULT_SENTENCES.get(stored.code, stored.detail), unit))


def id_text(event_id: int) -> str:
    """Padded, so that ids sort as text in the order of their events."""
    return f"evt_{event_id:012d}"


def id_number(text: str) -> int:
    """Of a text that fits ID_PATTERN."""
    return int(text.removeprefix("evt_"))
