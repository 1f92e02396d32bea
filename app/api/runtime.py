"""The state of one API process, and a request's view of it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Annotated, TypeVar

import anyio
import sqlalchemy as sa
from fastapi import Depends, Request

from app.api.coalescing import Coalescer
from app.api.metrics import Metrics
from app.errors import GlycastError, NotFound, TooMany
from app.services import forecasts
from app.services.context import Answer, Context
from app.services.forecasts import Question, ServedLog
from app.store import patients
from app.store.keys import Caller
from app.store.patients import Patient

Result = TypeVar("Result")
_MOST_WAITING = 64
_MOST_ON_THE_LOOP = 100


class Runtime:
    def __init__(self, context: Context, demo_key: str | None = None) -> None:
        self.context, self.demo_key = context, demo_key
        self.metrics, self.served = Metrics(), ServedLog()
        self.forecasts: Coalescer[tuple[int, Question], Answer | GlycastError] = Coalescer(
            lambda asked, names: self.forecast(*asked, names)
        )
        self._lanes: dict[str, anyio.CapacityLimiter] = defaultdict(
            lambda: anyio.CapacityLimiter(context.settings.max_slow_requests)
        )

    async def forecast(self, tenant_id: int, question: Question, names: list[str]) -> dict[str, Answer | GlycastError]:
        at_s, inputs = await forecasts.gather(self.context, tenant_id, question, names)
        answer = partial(forecasts.answer, self.context, self.served, tenant_id, question, at_s, inputs)
        if question.method.is_slow:
            return await self.slowly("fits", answer)
        if len(inputs) > _MOST_ON_THE_LOOP or (
            inputs and not self.context.registry.at_hand(tenant_id, inputs[0].version)
        ):
            return await self.slowly("batches", answer)
        return answer()  # the usual forecast costs less than a hop to a thread would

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
