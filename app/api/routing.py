"""The router of every module of routes."""

import functools
import inspect
import json
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute

from app.api import large_json, unknown_parameters
from app.api.call import Call
from app.api.lanes import Lane

_MAX_BYTES_PARSED_ON_LOOP = 128 * 1024  # a few milliseconds, whatever the shape


class _JsonRequest(Request):
    async def json(self) -> Any:
        body = await self.body()
        if len(body) <= _MAX_BYTES_PARSED_ON_LOOP:
            return json.loads(body)
        return await Call(self).run_in(Lane.QUICK, functools.partial(large_json.loads, body))


class _Route(APIRoute):
    """Its JSON body, if it is large, is parsed off the event loop."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = unknown_parameters.warning_of_them(self, super().get_route_handler())
        if self.body_field is None:
            return handle

        async def handle_with_body(request: Request) -> Response:
            return await handle(_JsonRequest(request.scope, request.receive))

        return handle_with_body


class Router(APIRouter):
    """A route that takes a `call` and is not async runs in the quick lane, and not in FastAPI's own threads."""

    def __init__(self, **options: Any) -> None:
        super().__init__(route_class=_Route, **options)

    def add_api_route(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        if "call" in inspect.signature(endpoint).parameters and not inspect.iscoroutinefunction(endpoint):
            endpoint = _in_quick_lane(endpoint)
        super().add_api_route(path, endpoint, **options)


def _in_quick_lane(endpoint: Callable[..., object]) -> Callable[..., Awaitable[object]]:
    @functools.wraps(endpoint)
    async def in_lane(*, call: Call, **arguments: object) -> object:
        return await call.run_in(Lane.QUICK, functools.partial(endpoint, call=call, **arguments))

    return in_lane
