"""Decide where a forecast is computed: together with others on the event loop, or in a pool."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

from app import compiled
from app.api.concurrency.batching import Batcher
from app.api.concurrency.pools import Pool, WorkPools
from app.compiled import NotCompiled
from app.errors import BadInput, GlycastError
from app.services.context import Context
from app.services.predictions import forecasts, present
from app.services.predictions.forecasts import ForecastBatch, ForecastRequest, ForecastResult
from app.services.predictions.present import Present
from app.services.predictions.served_log import ServedLog
from app.store.auth.access import Access
from app.store.patients import patients

Result = TypeVar("Result")

_MAX_PATIENTS_ON_THE_LOOP = 100
_MAX_PATIENTS_OF_SLOW_METHOD = 20


class _BatchKey(NamedTuple):
    """Requests that agree in these share a query and a pass through the model, whichever keys they carry."""

    tenant_id: int
    question: ForecastRequest


class ForecastRunner:
    def __init__(self, context: Context, pools: WorkPools, served: ServedLog) -> None:
        self._context = context
        self._pools = pools
        self._served = served
        self._batcher: Batcher[_BatchKey, str, ForecastResult] = Batcher(self._compute)
        self._present_batcher: Batcher[_BatchKey, str, Present] = Batcher(self._compute_present)

    async def one(self, access: Access, question: ForecastRequest, name: str) -> ForecastResult:
        return await self._ask(self._batcher, access, question, name) or patients.not_found(name)

    async def present(self, access: Access, question: ForecastRequest, name: str) -> Present:
        found = await self._ask(self._present_batcher, access, question, name)
        if found is None:
            raise patients.not_found(name)
        return found

    async def many(self, access: Access, question: ForecastRequest, names: Sequence[str]) -> list[ForecastResult]:
        """An outcome for each name, in the same order."""
        if question.method.is_slow and len(names) > _MAX_PATIENTS_OF_SLOW_METHOD:
            detail = f"`patient_ids`: this method takes at most {_MAX_PATIENTS_OF_SLOW_METHOD} at once."
            raise BadInput("invalid_request", detail)
        visible_names = [name for name in set(names) if access.sees(name)]
        outcomes = await self._compute(_BatchKey(access.tenant_id, question), visible_names)
        if outcomes:
            await self._note_use(access, question)
        return [outcomes.get(name) or patients.not_found(name) for name in names]

    async def _ask(
        self, batcher: Batcher[_BatchKey, str, Result], access: Access, question: ForecastRequest, name: str
    ) -> Result | None:
        """None for a patient who does not exist, or may not be seen."""
        if not access.sees(name):
            return None
        # In a shared batch of a slow method, each would wait for the fits of all the others.
        ask = batcher.ask_alone if question.method.is_slow else batcher.ask
        found = await ask(_BatchKey(access.tenant_id, question), name)
        if found is not None:
            await self._note_use(access, question)
        return found

    async def _note_use(self, access: Access, question: ForecastRequest) -> None:
        if self._context.asked_methods.is_due(access, question.method):
            note = partial(self._context.note_use, access, question.method, question.method.method)
            await self._pools.run(Pool.QUICK, access.tenant_id, note)

    async def _compute(self, group: _BatchKey, names: list[str]) -> dict[str, ForecastResult]:
        async with self._pools.async_query(group.tenant_id):
            batch = await forecasts.gather(self._context, group.tenant_id, group.question, names)
        return await self._run(forecasts.answer, batch)

    async def _compute_present(self, group: _BatchKey, names: list[str]) -> dict[str, Present]:
        async with self._pools.async_query(group.tenant_id):
            batch = await forecasts.gather(self._context, group.tenant_id, group.question, names)
            batch = await present.with_old_readings(self._context, batch)
        return await self._run(present.answer, batch)

    async def _run(self, work: Callable[[Context, ServedLog, ForecastBatch], Result], batch: ForecastBatch) -> Result:
        answer = partial(work, self._context, self._served, batch)
        if batch.question.method.is_slow:
            return await self._pools.run(Pool.FITS, batch.tenant_id, answer)
        if len(batch.patients) <= _MAX_PATIENTS_ON_THE_LOOP and await self._load_model(batch):
            with suppress(NotCompiled), compiled.without_interpreting():
                return answer()  # the usual forecast costs less than a hop to a thread would
            answer = partial(_interpreted, answer)
        return await self._pools.run(Pool.BATCHES, batch.tenant_id, answer)

    async def _load_model(self, batch: ForecastBatch) -> bool:
        """In a pool, if it is not loaded yet. False if that fails: the answer meets the same error and tells of it."""
        if not forecasts.needs_loading(self._context, batch):
            return True
        load = partial(self._context.model_of, batch.tenant_id, batch.version)
        try:
            await self._pools.run(Pool.BATCHES, batch.tenant_id, load)
        except GlycastError:
            return False
        return True


def _interpreted(answer: Callable[[], Result]) -> Result:
    """Plain Python is too slow for the event loop, but quicker than a wait for the compiler."""
    with compiled.without_waiting():
        return answer()
