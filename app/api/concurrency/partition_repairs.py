"""Add a partition that a request has found missing, as after a long pause of upkeep, and do the request again."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from app.api.concurrency.batching import Batcher
from app.store.db import faults, partitions
from app.store.db.database import UNREACHABLE, Database

Result = TypeVar("Result")


class PartitionRepairs:
    """All who miss a partition at once share one repair, and so one thread and one connection."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._batcher: Batcher[None, str, None] = Batcher(self._repair)

    async def retrying(self, attempt: Callable[[], Awaitable[Result]]) -> Result:
        """An upload may write to several tables, each of which is repaired once at most."""
        repaired = set()
        while True:
            try:
                return await attempt()
            except UNREACHABLE as error:
                fault = faults.cause_of(error)
                if not isinstance(fault, faults.PartitionMissing) or fault.table_name in repaired:
                    raise
            repaired.add(fault.table_name)
            await self._batcher.ask(None, fault.table_name)

    async def _repair(self, _group: None, table_names: list[str]) -> dict[str, None]:
        await asyncio.to_thread(partitions.repair, self._database, table_names)
        return {}
