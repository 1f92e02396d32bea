"""A worker process. Calibration, training, risks, alerts and deliveries have a queue each, so none waits for others."""

import asyncio
import logging
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from functools import partial

import procrastinate

from app import compiled, periodic
from app.glucose.units import HOUR_S, MINUTE_S
from app.periodic import PeriodicTask
from app.services.alerts import meals, stale_sensors
from app.services.context import Context
from app.services.nightscout import backlog
from app.services.operations import maintenance
from app.services.operations.retention import ReadingExpirer
from app.services.predictions.risk_refresh import RiskRefresher
from app.services.registry import new_versions, outdated_work
from app.store.db.database import UNREACHABLE, Database
from app.store.db.faults import SchemaMismatch
from app.store.events import deliveries
from app.worker.alert_checker import AlertChecker
from app.worker.tasks import queue_app, slots

_MAX_SHUTDOWN_S = 20  # for the jobs that are under way
_HEARTBEATS_TO_STALL = 4  # a worker that misses this many is taken to be dead
_MAX_STALL_CHECK_S = 5
_MAX_WEBHOOKS_AT_ONCE = 1000
_JOB_POLL_S = 0.5
_DELIVERY_POLL_S = 0.2  # where a pooler rules out LISTEN
_ALERT_PAUSE_S = 0.1  # the checks that gather meanwhile cost less together
_THREADS_BESIDE_JOBS = 15  # more than the periodic tasks hold at once, so that an alert never waits for one
_SWITCH_THREADS_S = 0.001  # at Python's 5 ms, each of an alert's many queries would wait that long for a calibration

log = logging.getLogger("glycast.worker")


async def work(context: Context) -> None:
    """Work until SIGTERM or SIGINT, or until the schema changes.

    A calibration under way is finished; a training goes back in the queue.
    """
    sys.setswitchinterval(_SWITCH_THREADS_S)
    job_threads = sum(of_kind.total for of_kind in slots(context.settings).values())
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(job_threads + _THREADS_BESIDE_JOBS))
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    app = queue_app(context, stopping)
    schema_changed = asyncio.Event()

    async def stop_on_new_schema() -> None:
        if await asyncio.to_thread(_has_schema_changed, context.database):
            schema_changed.set()
            stopping.set()

    tasks = [*_periodic_tasks(context, app), PeriodicTask(stop_on_new_schema, pause_s=1)]
    async with app.open_async(), periodic.running(tasks, log):
        log.info("worker started")
        await stopping.wait()
        compiled.stop_waiting()
    log.info("worker stopped")
    if schema_changed.is_set():
        raise SchemaMismatch


def _has_schema_changed(database: Database) -> bool:
    try:
        database.check_schema()
    except UNREACHABLE as error:  # the other tasks log an outage
        return isinstance(error, SchemaMismatch)
    return False


def _periodic_tasks(context: Context, app: procrastinate.App) -> list[PeriodicTask]:
    """The consumers of the queues are among them, since procrastinate's worker ends when it loses the database."""
    stalled_s = context.settings.stalled_job_s
    consume = partial(
        app.run_worker_async,
        install_signal_handlers=False,
        delete_jobs="always",  # the jobs table is the record
        update_heartbeat_interval=stalled_s / _HEARTBEATS_TO_STALL,
        stalled_worker_timeout=stalled_s,
        shutdown_graceful_timeout=_MAX_SHUTDOWN_S,
    )
    # To listen takes a connection, which only deliveries are urgent enough for.
    poll = partial(consume, listen_notify=False, fetch_job_polling_interval=_JOB_POLL_S)
    consumers = [
        PeriodicTask(partial(poll, queues=[kind], concurrency=of_kind.total), pause_s=1)
        for kind, of_kind in slots(context.settings).items()
    ]
    can_listen = not context.database.shares_sessions
    deliver = partial(
        consume, listen_notify=can_listen, fetch_job_polling_interval=1 if can_listen else _DELIVERY_POLL_S
    )
    return [
        *consumers,
        PeriodicTask(partial(deliver, queues=[deliveries.TASK], concurrency=_MAX_WEBHOOKS_AT_ONCE), pause_s=1),
        PeriodicTask.in_thread(context.database.close_spare, pause_s=1),
        PeriodicTask.in_thread(AlertChecker(context).do_round, pause_s=_ALERT_PAUSE_S),
        PeriodicTask.in_thread(partial(stale_sensors.report, context), pause_s=2),
        PeriodicTask.in_thread(partial(meals.check_queued, context), pause_s=1),
        PeriodicTask(partial(_requeue_stalled, app, stalled_s), pause_s=min(stalled_s / 2, _MAX_STALL_CHECK_S)),
        PeriodicTask.in_thread(RiskRefresher(context).refresh_due, pause_s=1),
        PeriodicTask.in_thread(partial(outdated_work.catch_up, context), pause_s=2),
        PeriodicTask.in_thread(new_versions.NewVersionQueuer(context).queue_some, pause_s=new_versions.MIN_PAUSE_S),
        PeriodicTask.in_thread(ReadingExpirer(context).expire_some, pause_s=HOUR_S),
        PeriodicTask.in_thread(partial(backlog.derive_batch, context.database), pause_s=MINUTE_S),
        PeriodicTask.in_thread(partial(maintenance.prune, context), pause_s=HOUR_S),
        PeriodicTask.in_thread(partial(maintenance.make_room, context), pause_s=HOUR_S),
    ]


async def _requeue_stalled(app: procrastinate.App, stalled_s: float) -> None:
    for job in await app.job_manager.get_stalled_jobs(seconds_since_heartbeat=stalled_s):
        assert job.id is not None
        # By its id, since `retry_job` would free the slot of a job that may still be running in this worker.
        await app.job_manager.retry_job_by_id_async(job.id, retry_at=datetime.now(UTC))
