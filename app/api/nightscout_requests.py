"""Read the bodies and the `find[...]` filters of Nightscout's protocol."""

import io
import re

import orjson
from starlette.datastructures import QueryParams

from app.api import problems
from app.api.times import moment_s
from app.errors import BadInput, TooLarge
from app.ingest.formats.nightscout_treatments import ID_PATTERN
from app.ingest.opening import containers
from app.services.batches import MAX_BATCH
from app.services.nightscout.documents import Document
from app.services.nightscout.reading import TreatmentFilter
from app.store.periods import Period

_GZIP_MAGIC = b"\x1f\x8b"
_TIME_FILTER = re.compile(r"find\[(date|dateString|sysTime|created_at|mills)\](\[\$(?P<operator>gte?|lte?|eq)\])?")
_MILLISECONDS = re.compile(r"\d{1,13}(\.\d+)?")
_MAX_TIME_S = 7e9  # the year 2191, which stands for any later bound
_HALF_MILLISECOND_S = 0.0005  # times are stored to the millisecond, so this much leaves a bound itself out
_NAME_FILTERS = ("find[_id]", "find[uuid]", "find[identifier]", "find[syncIdentifier]")


def documents_in(body: bytes, max_bytes: int) -> list[Document]:
    """A body is one document or a list of them, and may be gzipped."""
    if body.startswith(_GZIP_MAGIC):
        with containers.gunzipped(io.BytesIO(body), max_bytes) as plain:
            body = plain.read()
    try:
        sent = orjson.loads(body)
        orjson.dumps([sent])  # it is sent back, and the writer's limit on nesting is the lower one
    except (ValueError, TypeError):
        raise problems.unreadable_json() from None
    documents = sent if isinstance(sent, list) else [sent]
    if len(documents) > MAX_BATCH:
        raise TooLarge("too_many_records", f"One request takes at most {MAX_BATCH:,} records.")
    if not all(isinstance(document, dict) for document in documents):
        raise BadInput("invalid_request", "The body must be a JSON object, or a list of them.")
    return documents


def entries_filter(query: QueryParams, timezone: str) -> Period | None:
    """None if nothing can match: sensor readings are the only type of entry that is kept."""
    if query.get("find[type]", "sgv") != "sgv":
        return None
    return _period(query, timezone)


def treatments_filter(query: QueryParams, timezone: str) -> TreatmentFilter | None:
    """None if nothing can match, because the id is not one that is ever stored."""
    source_name = next((query[name] for name in _NAME_FILTERS if name in query), None)
    if source_name is not None and not re.fullmatch(ID_PATTERN, source_name):
        return None
    return TreatmentFilter(_period(query, timezone), source_name, query.get("find[eventType]"))


def _period(query: QueryParams, timezone: str) -> Period:
    start_s = None
    end_s = None
    for name, value in query.multi_items():
        time_filter = _TIME_FILTER.fullmatch(name)
        if time_filter is None:
            continue
        bound_s = _bound_s(name, value, timezone)
        match time_filter["operator"]:
            case "gt":
                start_s = bound_s + _HALF_MILLISECOND_S
            case "gte":
                start_s = bound_s
            case "lt":
                end_s = bound_s - _HALF_MILLISECOND_S
            case "lte":
                end_s = bound_s
            case _:
                start_s = end_s = bound_s
    return Period(start_s, end_s)


def _bound_s(name: str, value: str, timezone: str) -> float:
    if _MILLISECONDS.fullmatch(value):
        return min(float(value) / 1000, _MAX_TIME_S)
    return moment_s(name, value, timezone)
