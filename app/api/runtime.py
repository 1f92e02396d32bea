"""The state of one API process, and a request's view of it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, TypeVar

import anyio
import sqlalchemy as sa
from fastapi import Depends, Request

from app.api.metrics import Metrics
from app.errors import NotFound, TooMany
from app.services.context import Context
from app.services.forecasts import ServedLog
from app.store import patients
from app.store.keys import Caller
from app.store.patients import Patient

Result = TypeVar("Result")
_MOST_WAITING = 64


class Runtime:
    def __init__(self, context: Context, demo_key: str | None = None) -> None:
        self.context, self.demo_key = context, demo_key
        self.metrics, self.served = Metrics(), ServedLog()
        self._lanes: dict[str, anyio.CapacityLimiter] = defaultdict(
            lambda: anyio.CapacityLimiter(context.settings.max_slow_requests)
        )

    async def slowly(self, lane: str, work: Callable[[], Result]) -> Result:
        """Run heavy work off the event loop, a few at a time in each lane."""
        limiter = self._lanes[lane]
        if limiter.statistics().tasks_waiting >= _MOST_WAITING:
            raise TooMany("busy", "Too many slow requests are waiting. Try again shortly.", retry_after_s=5)
        return await anyio.to_thread.run_sync(work, limiter=limiter)


class Call:
    def __init__(self, request: Request) -> None:
        self.runtime: Runtime = request.app.state.runtime
        self.context = self.runtime.context
        self.caller: Caller = request.scope["caller"]

    @contextmanager
    def reading(self, name: str) -> Iterator[tuple[sa.Connection, Patient]]:
        with self.context.database.snapshot() as connection:
            yield connection, patients.get(connection, self.caller, name)

    @contextmanager
    def writing(self, name: str) -> Iterator[tuple[sa.Connection, Patient]]:
        with self.context.database.transaction() as connection:
            yield connection, patients.get(connection, self.caller, name, lock=True)

    def patient(self, name: str) -> Patient:
        with self.reading(name) as (_, patient):
            return patient

    @property
    def tenant_id(self) -> int:
        """For what belongs to the tenant as a whole, which a patient's key may not see."""
        if self.caller.patient_name is not None:
            raise NotFound("not_found", "A patient's key does not reach this. Use the tenant's key.")
        return self.caller.tenant_id


async def _call(request: Request) -> Call:
    return Call(request)


Called = Annotated[Call, Depends(_call)]
