"""The queue's tasks. Each carries only the id of a job."""

import asyncio
import os
import sys
from contextlib import suppress

import procrastinate

from app.services import calibration, jobs, sensors, training
from app.services.context import Context
from app.store.jobs import Job

_RETRY = procrastinate.RetryStrategy(wait=2)  # without end: a job counts its own attempts


class Interrupted(Exception):
    """The training process ended before its job did."""


def work_for(job: Job) -> jobs.Work:
    if job.kind == "train":
        return training.train
    return sensors.calibrate if job.sensor_id else calibration.calibrate


def queue_app(context: Context, stopping: asyncio.Event) -> procrastinate.App:
    connector = procrastinate.PsycopgConnector(
        conninfo=context.database.conninfo, min_size=1, max_size=4, timeout=10, reconnect_timeout=2
    )
    app = procrastinate.App(connector=connector)

    @app.task(name="calibrate", queue="calibrate", retry=_RETRY)
    def calibrate(job_id: int) -> None:
        if job := jobs.begin(context, job_id):
            jobs.attempt(context, job, work_for(job))

    @app.task(name="train", queue="train", retry=_RETRY)
    async def train(job_id: int) -> None:
        if await asyncio.to_thread(jobs.begin, context, job_id):
            await _train_apart(context, job_id, stopping)

    return app


async def _train_apart(context: Context, job_id: int, stopping: asyncio.Event) -> None:
    """In a process of its own, which gives its memory back and can be ended at once."""
    trainer = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "app.jobs.trainer", str(job_id)),
        stdin=asyncio.subprocess.PIPE,
        env=os.environ | {"GLYCAST_DATABASE_URL": context.database.conninfo, "TF_ENABLE_ONEDNN_OPTS": "0"},
    )
    waits = [asyncio.create_task(trainer.wait()), asyncio.create_task(stopping.wait())]
    try:
        await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
    finally:
        waits[1].cancel()
        with suppress(ProcessLookupError):
            trainer.kill()
    if await waits[0]:
        raise Interrupted
