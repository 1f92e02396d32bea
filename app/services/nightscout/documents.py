"""Nightscout's documents, as JSON."""

import hashlib
from typing import Any, NotRequired, TypedDict

# As an uploader sent it. Each is sent back, with whatever fields it has.
Document = dict[str, Any]

ID_LENGTH = 24  # the hexadecimal digits of a MongoDB id, which uploaders expect


class SgvEntry(TypedDict):
    _id: str
    date: int  # milliseconds since 1970
    dateString: str
    sysTime: str
    utcOffset: int
    type: str
    sgv: int  # mg/dL
    direction: str
    device: str


class Treatment(TypedDict):
    _id: str
    created_at: str
    carbs: float | None
    insulin: float | None
    # Uploaders look for their own key under one of these three.
    identifier: NotRequired[str]
    uuid: NotRequired[str]
    syncIdentifier: NotRequired[str]
    eventType: NotRequired[str]
    foodType: NotRequired[str | None]


def derived_id(basis: object) -> str:
    """An `_id` for what has none stored. The same basis always gives the same one."""
    return hashlib.sha256(ascii(basis).encode()).hexdigest()[:ID_LENGTH]
