"""The queue's tasks. Each carries only the id of a job or of a webhook."""

import asyncio
import os
import sys
from contextlib import suppress

import procrastinate

from app.services.context import Context
from app.services.jobs import attempts
from app.services.registry import calibration, training
from app.services.sensors import sensor_calibration
from app.settings import Settings
from app.store.db.database import UNREACHABLE
from app.store.events import deliveries
from app.store.jobs.jobs import Job
from app.worker import outages
from app.worker.scheduler import FairJobManager, JobSlots
from app.worker.webhook_sender import WebhookSender

_RETRY = procrastinate.RetryStrategy(wait=2)  # without end: a job counts its own attempts
_SPARE_CALIBRATIONS = 3


class Interrupted(Exception):
    """The training process ended before its job did."""


def work_for(job: Job) -> attempts.Work:
    if job.kind == "train":
        return training.train
    if job.sensor_id is not None:
        return sensor_calibration.calibrate
    return calibration.calibrate


def slots(settings: Settings) -> dict[str, JobSlots]:
    """By kind of job. A training takes too much memory to have another beside it."""
    return {"calibrate": JobSlots(settings.worker_concurrency, spare=_SPARE_CALIBRATIONS), "train": JobSlots(1)}


def queue_app(context: Context, stopping: asyncio.Event) -> procrastinate.App:
    connector = procrastinate.PsycopgConnector(
        pool_factory=context.database.pool_for_queue, configure=context.database.configure, max_size=4, timeout=10
    )
    app = procrastinate.App(connector=connector)
    app.job_manager = FairJobManager(connector, stopping, context.database, slots(context.settings))

    @app.task(name="calibrate", queue="calibrate", retry=_RETRY)
    def calibrate(job_id: int) -> None:
        job = attempts.begin(context, job_id)
        if job is None:
            return
        try:
            attempts.attempt(context, job, work_for(job))
        except attempts.TRANSIENT_ERRORS:
            _excuse(context, job, stopping)
            raise

    @app.task(name="train", queue="train", retry=_RETRY)
    async def train(job_id: int) -> None:
        job = await asyncio.to_thread(attempts.begin, context, job_id)
        if job is None:
            return
        try:
            exit_status = await _run_trainer(context, job_id, stopping)
        except asyncio.CancelledError:  # by procrastinate, which stops its worker when it loses the database
            await asyncio.to_thread(_excuse, context, job, stopping)
            raise
        if exit_status != 0:
            if exit_status == os.EX_TEMPFAIL or stopping.is_set():
                await asyncio.to_thread(_excuse, context, job, stopping)
            raise Interrupted

    sender = WebhookSender(context, stopping)

    @app.task(name=deliveries.TASK, queue=deliveries.TASK, retry=_RETRY)
    async def deliver(webhook_id: int) -> None:
        await sender.deliver(webhook_id)

    return app


def _excuse(context: Context, job: Job, stopping: asyncio.Event) -> None:
    """Wait for the database if need be, unless the worker is stopping."""
    with suppress(*UNREACHABLE):
        outages.retrying(attempts.excuse, stopping)(context, job)


async def _run_trainer(context: Context, job_id: int, stopping: asyncio.Event) -> int:
    """Train in a process of its own, which gives its memory back and can be ended at once. Returns its exit status."""
    command = [sys.executable, "-P", "-m", "app.worker.trainer", str(job_id)]
    environment = os.environ | {"GLYCAST_DATABASE_URL": context.database.conninfo, "TF_ENABLE_ONEDNN_OPTS": "0"}
    trainer = await asyncio.create_subprocess_exec(*command, stdin=asyncio.subprocess.PIPE, env=environment)
    trainer_ends = asyncio.create_task(trainer.wait())
    worker_stops = asyncio.create_task(stopping.wait())
    try:
        await asyncio.wait([trainer_ends, worker_stops], return_when=asyncio.FIRST_COMPLETED)
    finally:
        worker_stops.cancel()
        with suppress(ProcessLookupError):
            trainer.kill()
    return await trainer_ends
