"""The queue's tasks. Each carries only the id of a job."""

import asyncio
import os
import sys
from contextlib import suppress

import procrastinate

from app.jobs.outcomes import InsistentJobManager
from app.services import calibration, jobs, sensor_calibration, training
from app.services.context import Context
from app.store.jobs import Job

_RETRY = procrastinate.RetryStrategy(wait=2)  # without end: a job counts its own attempts


class Interrupted(Exception):
    """The training process ended before its job did."""


def work_for(job: Job) -> jobs.Work:
    if job.kind == "train":
        return training.train
    if job.sensor_id is not None:
        return sensor_calibration.calibrate
    return calibration.calibrate


def queue_app(context: Context, stopping: asyncio.Event) -> procrastinate.App:
    connector = procrastinate.PsycopgConnector(
        conninfo=context.database.conninfo,
        min_size=1,
        max_size=4,
        timeout=10,
        reconnect_timeout=2,
        **context.database.watched_pool_options,
    )
    app = procrastinate.App(connector=connector)
    app.job_manager = InsistentJobManager(connector, stopping)

    @app.task(name="calibrate", queue="calibrate", retry=_RETRY)
    def calibrate(job_id: int) -> None:
        job = jobs.begin(context, job_id)
        if job is not None:
            jobs.attempt(context, job, work_for(job))

    @app.task(name="train", queue="train", retry=_RETRY)
    async def train(job_id: int) -> None:
        job = await asyncio.to_thread(jobs.begin, context, job_id)
        if job is not None:
            await _run_trainer(context, job_id, stopping)

    return app


async def _run_trainer(context: Context, job_id: int, stopping: asyncio.Event) -> None:
    """Train in a process of its own, which gives its memory back and can be ended at once."""
    command = [sys.executable, "-P", "-m", "app.jobs.trainer", str(job_id)]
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
    exit_status = await trainer_ends
    if exit_status != 0:
        raise Interrupted
