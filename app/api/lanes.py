"""Heavy work runs off the event loop, a few requests at a time in each lane, so that one sort cannot starve another."""

from collections import defaultdict
from collections.abc import Callable
from enum import Enum, auto
from typing import TypeVar

import anyio

from app.errors import TooMany

Result = TypeVar("Result")

_MAX_WAITING = 64  # in one lane
_RETRY_AFTER_S = 5


class Lane(Enum):
    FITS = auto()  # forecasts of a slow method, and sensors' estimates
    BATCHES = auto()  # forecasts of many patients, or by a model that has yet to be loaded
    FILES = auto()  # imports, exports and experiments
    MEALS = auto()  # meal forecasts and meal flags
    RISKS = auto()  # one patient's risk
    REPORTS = auto()  # summaries, accuracy and the ranking


class Lanes:
    def __init__(self, threads_per_lane: int) -> None:
        # A limiter is made on first use, since it belongs to the running event loop.
        self._limiters: dict[Lane, anyio.CapacityLimiter] = defaultdict(lambda: anyio.CapacityLimiter(threads_per_lane))

    async def run(self, lane: Lane, work: Callable[[], Result]) -> Result:
        limiter = self._limiters[lane]
        if limiter.statistics().tasks_waiting >= _MAX_WAITING:
            raise TooMany(
                "busy", "Too many slow requests are waiting. Try again shortly.", retry_after_s=_RETRY_AFTER_S
            )
        return await anyio.to_thread.run_sync(work, limiter=limiter)
