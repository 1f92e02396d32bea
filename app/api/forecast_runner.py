"""Decide where a forecast is computed: together with others on the event loop, or in a lane."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from app.api.coalescing import Coalescer
from app.api.lanes import Lane, Lanes
from app.errors import BadInput
from app.services import forecasts
from app.services.context import Context
from app.services.forecasts import Outcome, Question
from app.services.served_log import ServedLog
from app.store import patients
from app.store.access import Access

_MAX_PATIENTS_ON_THE_LOOP = 100
_MAX_PATIENTS_OF_SLOW_METHOD = 20


class _Group(NamedTuple):
    """Requests that agree in these share a query and a pass through the model, whichever keys they carry."""

    tenant_id: int
    question: Question


class ForecastRunner:
    def __init__(self, context: Context, lanes: Lanes, served: ServedLog) -> None:
        self._context = context
        self._lanes = lanes
        self._served = served
        self._coalescer: Coalescer[_Group, str, Outcome] = Coalescer(self._compute)

    async def one(self, access: Access, question: Question, name: str) -> Outcome:
        if not access.sees(name):
            return patients.not_found(name)
        group = _Group(access.tenant_id, question)
        if question.method.is_slow:  # in a shared round, each would wait for the fits of all the others
            outcomes = await self._compute(group, [name])
            outcome = outcomes.get(name)
        else:
            outcome = await self._coalescer.ask(group, name)
        return outcome or patients.not_found(name)

    async def many(self, access: Access, question: Question, names: Sequence[str]) -> list[Outcome]:
        """An outcome for each name, in the same order."""
        if question.method.is_slow and len(names) > _MAX_PATIENTS_OF_SLOW_METHOD:
            detail = f"`patient_ids`: this method takes at most {_MAX_PATIENTS_OF_SLOW_METHOD} at once."
            raise BadInput("invalid_request", detail)
        visible_names = [name for name in set(names) if access.sees(name)]
        outcomes = await self._compute(_Group(access.tenant_id, question), visible_names)
        return [outcomes.get(name) or patients.not_found(name) for name in names]

    async def _compute(self, group: _Group, names: list[str]) -> dict[str, Outcome]:
        async with self._lanes.async_query(group.tenant_id):
            gathered = await forecasts.gather(self._context, group.tenant_id, group.question, names)
        answer = partial(forecasts.answer, self._context, self._served, gathered)
        if group.question.method.is_slow:
            return await self._lanes.run(Lane.FITS, group.tenant_id, answer)
        if len(gathered.patients) > _MAX_PATIENTS_ON_THE_LOOP or forecasts.needs_loading(self._context, gathered):
            return await self._lanes.run(Lane.BATCHES, group.tenant_id, answer)
        return answer()  # the usual forecast costs less than a hop to a thread would
