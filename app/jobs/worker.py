"""A worker process. Calibration and training have a queue each, so that neither waits for the other."""

import asyncio
import logging
import signal
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import procrastinate

from app.jobs.tasks import queue_app
from app.services import hypo_risk, upkeep
from app.services.context import Context

log = logging.getLogger("glycast.worker")


async def work(context: Context) -> None:
    """Until SIGTERM or SIGINT. A calibration under way is finished; a training goes back in the queue."""
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    app, stalled_s = queue_app(context, stopping), context.settings.stalled_job_s
    consume = partial(
        app.run_worker_async,
        install_signal_handlers=False,
        delete_jobs="always",  # the jobs table is the record
        fetch_job_polling_interval=1,
        update_heartbeat_interval=stalled_s / 4,
        stalled_worker_timeout=stalled_s,
        shutdown_graceful_timeout=20,
    )
    async with app.open_async():
        duties: list[tuple[Callable[[], Awaitable[object]], float]] = [
            (partial(consume, queues=["calibrate"], concurrency=context.settings.worker_concurrency), 1),
            (partial(consume, queues=["train"]), 1),
            (partial(_requeue_stalled, app, stalled_s), min(stalled_s / 2, 5)),
            (partial(asyncio.to_thread, hypo_risk.refresh_due, context), 1),
            (partial(asyncio.to_thread, upkeep.prune, context), 3600),
        ]
        running = [asyncio.create_task(_repeat(*duty, stopping)) for duty in duties]
        log.info("worker started")
        await stopping.wait()
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)
    log.info("worker stopped")


async def _repeat(duty: Callable[[], Awaitable[object]], pause_s: float, stopping: asyncio.Event) -> None:
    """procrastinate's worker ends when it loses the database, so it too is started again."""
    while not stopping.is_set():
        try:
            await duty()
        except Exception:
            log.exception("a duty failed and will be tried again")
        with suppress(TimeoutError):
            await asyncio.wait_for(stopping.wait(), pause_s)


async def _requeue_stalled(app: procrastinate.App, stalled_s: float) -> None:
    for job in await app.job_manager.get_stalled_jobs(seconds_since_heartbeat=stalled_s):
        await app.job_manager.retry_job(job)
