"""Whether this process can do its job. It tries a write, so it also notices faults that no one has foreseen."""

import asyncio
import logging

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from app.api.concurrency.batching import Batcher
from app.errors import Unavailable
from app.store.db import faults, servers
from app.store.db.database import Database

_MAX_WAIT_S = 10  # longer than it takes to name a fault; a migration holds the check up for as long as it lasts

log = logging.getLogger("glycast.database")


class Readiness:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._batcher: Batcher[None, None, Unavailable] = Batcher(self._try_write)  # anyone may ask, and at any rate
        self._fault_code: str | None = None

    async def require(self) -> None:
        if problem := await self._check():
            raise Unavailable(problem.code, problem.detail)

    async def poll(self) -> None:
        """So that a process that is not asked also leaves a former primary, and notices a migration."""
        await self._check()

    def metric(self) -> Metric:
        metric = GaugeMetricFamily("glycast_database_fault", "1 while it keeps writes from committing", labels=["code"])
        for code in faults.CODES:
            metric.add_metric([code], code == self._fault_code)
        return metric

    async def _check(self) -> Unavailable | None:
        try:
            problem = await asyncio.wait_for(self._batcher.ask(None, None), _MAX_WAIT_S)
        except TimeoutError as error:
            problem = faults.problem_of(error)
        code = problem.code if problem else None
        if code != self._fault_code:
            self._fault_code = code
            if problem:
                log.error("not ready. %s", problem.detail, extra={"fields": {"code": code}})
            else:
                log.info("ready again")
        return problem

    async def _try_write(self, *_: object) -> dict[None, Unavailable]:
        try:
            await self._database.check_writable()
        except servers.ERRORS as error:
            return {None: faults.problem_of(error)}
        return {}
