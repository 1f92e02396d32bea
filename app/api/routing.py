"""The router of every module of routes."""

import functools
import inspect
from collections.abc import Awaitable, Callable
from typing import Any

from fastapi import APIRouter

from app.api.call import Call
from app.api.lanes import Lane


class Router(APIRouter):
    """A route that takes a `call` and is not async runs in the quick lane, and not in FastAPI's own threads."""

    def add_api_route(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        if "call" in inspect.signature(endpoint).parameters and not inspect.iscoroutinefunction(endpoint):
            endpoint = _in_quick_lane(endpoint)
        super().add_api_route(path, endpoint, **options)


def _in_quick_lane(endpoint: Callable[..., object]) -> Callable[..., Awaitable[object]]:
    @functools.wraps(endpoint)
    async def in_lane(*, call: Call, **arguments: object) -> object:
        return await call.run_in(Lane.QUICK, functools.partial(endpoint, call=call, **arguments))

    return in_lane
