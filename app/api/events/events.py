"""Events, as a list and as a stream."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial
from typing import Annotated

from fastapi import Depends, Header, Query, Request, Response
from sse_starlette import EventSourceResponse, ServerSentEvent
from starlette.datastructures import Headers

from app.api.concurrency.pools import Pool
from app.api.http.call import Call, CurrentCall
from app.api.http.params import Name, UnitQuery
from app.api.http.routing import Router
from app.api.http.times import PeriodQuery
from app.errors import GlycastError
from app.glucose.itinerary import IN_UTC
from app.glucose.units import Unit
from app.services.events import listing, payloads
from app.services.events.payloads import ID_PATTERN, Event
from app.services.paging import Direction, Page
from app.store.db.database import UNREACHABLE
from app.store.db.periods import Period
from app.store.events import log
from app.store.events.event_types import EventType
from app.store.events.log import EventFilter

router = Router(prefix="/v1", tags=["events"])

Cursor = Annotated[str | None, Query(pattern=ID_PATTERN, description="The id of the last event that was seen.")]
PatientFilter = Annotated[Name | None, Query()]
TypeFilter = Annotated[list[EventType], Query(alias="type", default_factory=list, description="It may be repeated.")]

_EVENTS_AT_ONCE = 500
_CHECK_KEY_EVERY_S = 2
_RECONNECT_AFTER_MS = 1000
_MAX_SEND_S = 30  # a client that reads nothing for this long is dropped, and can resume


@router.get("/events")
def list_events(
    call: CurrentCall,
    period: PeriodQuery,
    types: TypeFilter,
    patient_id: PatientFilter = None,
    cursor: Cursor = None,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    order: Direction = "asc",
    unit: UnitQuery = "mg/dL",
) -> Page[Event]:
    """Oldest first. To poll, pass the id of the last event as `cursor`."""
    wanted = EventFilter(patient_id, types, period.in_zone(IN_UTC))
    listing.check_patient(call.access, wanted)
    with call.transaction() as connection:
        return listing.page(
            connection, call.access, wanted, unit, cursor=cursor, limit=limit, descending=order == "desc"
        )


async def _hold_slot(call: CurrentCall) -> AsyncIterator[None]:
    """FastAPI leaves a dependency when the response has ended, however it ends and even if it never began."""
    with call.runtime.event_feed.slot(call.known_caller):
        yield


@router.get(
    "/events/stream",
    dependencies=[Depends(_hold_slot)],
    response_class=Response,
    responses={200: {"content": {"text/event-stream": {}}}},
)
async def stream_events(
    request: Request,
    call: CurrentCall,
    types: TypeFilter,
    patient_id: PatientFilter = None,
    cursor: Cursor = None,
    last_event_id: Annotated[str | None, Header(pattern=ID_PATTERN, description="It goes before `cursor`.")] = None,
    unit: UnitQuery = "mg/dL",
) -> Response:
    """Server-sent events, from after the given one or else from now. The stream ends when its key does.

    /docs waits for the end of an answer, and so shows nothing here. Watch the stream with `curl -N`.
    """
    wanted = EventFilter(patient_id, types, Period())
    listing.check_patient(call.access, wanted)
    after = last_event_id or cursor
    if after is None:
        after = payloads.id_text(await log.newest_id(call.context.database, call.access.tenant_id))
    return EventSourceResponse(_stream(request, call, wanted, unit, after), sep="\n", send_timeout=_MAX_SEND_S)


async def _stream(
    request: Request, call: Call, wanted: EventFilter, unit: Unit, after: str
) -> AsyncIterator[ServerSentEvent]:
    """It ends if the key is no longer valid or the database is away. A client that resumes then learns which."""

    def next_page(cursor: str) -> Page[Event]:
        with call.transaction() as connection:
            return listing.page(connection, call.access, wanted, unit, cursor=cursor, limit=_EVENTS_AT_ONCE)

    yield ServerSentEvent(id=after, retry=_RECONNECT_AFTER_MS)  # so that it can be resumed before its first event
    with suppress(GlycastError, *UNREACHABLE):
        patient_name = wanted.patient_name or call.access.patient_name
        async with call.runtime.event_feed.following(call.access.tenant_id, patient_name) as news:
            news.set()
            while True:
                with suppress(TimeoutError):
                    await asyncio.wait_for(news.wait(), _CHECK_KEY_EVERY_S)
                events: list[Event] = []
                if news.is_set():
                    news.clear()
                    page = await call.run_in(Pool.QUICK, partial(next_page, after))
                    events = page.items
                    if page.next:
                        news.set()
                await call.runtime.authenticator.caller_of(request.scope, Headers(scope=request.scope))
                for event in events:
                    yield ServerSentEvent(event.model_dump_json(), id=event.id, event=event.type)
                    after = event.id
