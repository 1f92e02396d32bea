"""Wait for the compiler on the event loop, where a request holds no permit, thread or connection."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from app.compiled import NotCompiled

Result = TypeVar("Result")


async def retrying(attempt: Callable[[], Awaitable[Result]]) -> Result:
    """Make the attempt, and again whenever a kernel that it lacked has been compiled."""
    while True:
        try:
            return await attempt()
        except NotCompiled as missing:
            if missing.ready is None:
                raise
            ready = asyncio.wrap_future(missing.ready)
        await asyncio.shield(ready)  # others may wait for it too
