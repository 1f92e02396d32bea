"""All that a request does with a thread or a connection, it does in a pool, behind a fair semaphore.

The pools bound the threads and the connections of the process, so no request waits for either anywhere else.
"""

import math
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from enum import Enum, auto
from functools import partial
from typing import TypeVar

import anyio

from app import compiled
from app.api.concurrency import kernel_waits
from app.api.concurrency.lock_waits import LockWaits
from app.api.concurrency.partition_repairs import PartitionRepairs
from app.api.concurrency.semaphore import FairSemaphore
from app.store.db.database import Database

Result = TypeVar("Result")

_MAX_SLOW_WAITING = 64  # of one tenant's requests in one pool
_MAX_QUICK_WAITING = 10_000


class Pool(Enum):
    """Each sort of slow request has its own, so that it cannot starve another."""

    QUICK = auto()  # all that is not named below
    FITS = auto()  # forecasts of a slow method, and sensors' estimates
    BATCHES = auto()  # forecasts of many patients, or by a model that has yet to be loaded or compiled
    FILES = auto()  # imports, exports and experiments
    MEALS = auto()  # meal forecasts and meal flags
    RISKS = auto()  # one patient's risk
    REPORTS = auto()  # summaries, accuracy, and a ranking that is not stored


class WorkPools:
    def __init__(self, database: Database, slow_permits: int) -> None:
        self._semaphores = {
            pool: FairSemaphore(permits=slow_permits, reserved_permits=1, max_waiting=_MAX_SLOW_WAITING)
            for pool in Pool
        }
        self._semaphores[Pool.QUICK] = FairSemaphore(permits=6, reserved_permits=4, max_waiting=_MAX_QUICK_WAITING)
        # These leave two connections of the async pool for the look-ups of keys, which belong to no tenant yet.
        self._async_semaphore = FairSemaphore(permits=4, reserved_permits=2, max_waiting=_MAX_QUICK_WAITING)
        self._lock_waits = LockWaits(database)
        self.partition_repairs = PartitionRepairs(database)
        self._threads = anyio.CapacityLimiter(math.inf)

    async def run(self, pool: Pool, tenant_id: int, work: Callable[[], Result]) -> Result:
        """Do work in a thread. If its patient is locked, or a partition or a kernel is missing, it is done again."""
        attempt = partial(self._run_when_free, pool, tenant_id, work)
        return await kernel_waits.retrying(partial(self.partition_repairs.retrying, attempt))

    def async_query(self, tenant_id: int) -> AbstractAsyncContextManager[None]:
        """The permit for a query on the event loop."""
        return self._async_semaphore.acquire(tenant_id)

    async def _run_when_free(self, pool: Pool, tenant_id: int, work: Callable[[], Result]) -> Result:
        if pool is Pool.QUICK:
            return await self._lock_waits.retrying(partial(self._in_quick_pool, tenant_id, work))
        # Slow work keeps its permit while it waits for a lock, since it may hold a whole file in memory.
        async with self._semaphores[pool].acquire(tenant_id):
            with compiled.without_interpreting():
                return await self._lock_waits.retrying(partial(self._in_thread, work))

    async def _in_quick_pool(self, tenant_id: int, work: Callable[[], Result]) -> Result:
        async with self._semaphores[Pool.QUICK].acquire(tenant_id):
            return await self._in_thread(work)

    async def _in_thread(self, work: Callable[[], Result]) -> Result:
        return await anyio.to_thread.run_sync(work, limiter=self._threads)
