"""The state of one API process."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext, suppress
from functools import partial

from cachetools import TTLCache

from app import periodic
from app.api.concurrency.pools import WorkPools
from app.api.events import event_feed
from app.api.events.event_feed import EventFeed
from app.api.gate.authentication import Authenticator
from app.api.operations.metrics import Metrics
from app.api.operations.process_group import ProcessGroup
from app.api.operations.readiness import Readiness
from app.api.predictions.forecast_runner import ForecastRunner
from app.api.records.upload_runner import UploadRunner
from app.caching import SharedCache
from app.glucose.units import HOUR_S, MINUTE_S
from app.periodic import PeriodicTask
from app.services.alerts import delay_monitor
from app.services.context import Context
from app.services.demo.demo_keys import NO_PAGE_KEYS, PageKeys
from app.services.operations import maintenance
from app.services.predictions.served_log import ServedLog
from app.services.reports.accuracy import Scores
from app.store.db.database import UNREACHABLE

_FLUSH_EVERY_S = 1
_CLOCK_CHECK_S = 5
_MAX_SCORES = 1000  # of accuracy reports that are being paged through, at a few kB each
_SCORES_TTL_S = 10 * MINUTE_S

log = logging.getLogger("glycast.api")


class Runtime:
    def __init__(
        self, context: Context, page_keys: PageKeys = NO_PAGE_KEYS, process_group: ProcessGroup | None = None
    ) -> None:
        self.context = context
        self.page_keys = page_keys
        self.process_group = process_group
        self.metrics = Metrics(process_group)
        self.readiness = Readiness(context.database)
        self.served = ServedLog()
        self.accuracy_scores: SharedCache[object, list[Scores]] = SharedCache(TTLCache(_MAX_SCORES, _SCORES_TTL_S))
        self.pools = WorkPools(context.database, context.settings.max_slow_requests)
        self.forecasts = ForecastRunner(context, self.pools, self.served)
        self.authenticator = Authenticator(context.database)
        self.event_feed = EventFeed(context.database)
        self.uploads = UploadRunner(context, self.pools)
        self._made_room_s = time.time()

    @asynccontextmanager
    async def lifespan(self, _app: object) -> AsyncIterator[None]:
        """While the application runs, keep the async pool open and do what goes on between requests."""
        await self.context.database.open_pool()
        tasks = [
            PeriodicTask(self._flush, _FLUSH_EVERY_S),
            PeriodicTask(self._make_room_if_due, _CLOCK_CHECK_S),
            PeriodicTask(self.event_feed.poll, event_feed.POLL_EVERY_S),
            PeriodicTask(self._poll_database, delay_monitor.POLL_EVERY_S),
        ]
        in_group = self.process_group.joined(self._flush_served) if self.process_group else nullcontext()
        async with periodic.running(tasks, log), in_group:
            yield
        await self._flush()
        await self.context.database.close_pool()

    async def flush_all_served(self) -> None:
        """Write the forecasts that this process and the rest of its group have served, so that a report counts them."""
        await self._flush_served()
        if self.process_group is not None:
            await self.process_group.flush_others()

    async def _poll_database(self) -> None:
        """One after the other, so that an idle process needs one connection for them."""
        await self.readiness.poll()
        await self.context.alert_delays.poll(self.context.database)
        self.context.database.close_spare()

    async def _flush(self) -> None:
        await self._flush_served()
        with suppress(*UNREACHABLE):
            await self.authenticator.note_uses()

    async def _flush_served(self) -> None:
        with suppress(*UNREACHABLE):  # they wait for the next flush
            flush = partial(asyncio.to_thread, self.served.flush, self.context.database)
            await self.pools.partition_repairs.retrying(flush)

    async def _make_room_if_due(self) -> None:
        """So that no upload has to wait for its partition, even where no worker runs.

        The hour is the wall clock's, since the event loop's clock stands still while the machine is suspended.
        """
        if time.time() - self._made_room_s >= HOUR_S:
            with suppress(*UNREACHABLE):
                await asyncio.to_thread(maintenance.make_room, self.context)
                self._made_room_s = time.time()
