"""Run an attempt at a job. `queueing` puts jobs in the queue."""

import logging
from collections.abc import Callable

from app.errors import GlycastError
from app.services.answers import Answer
from app.services.context import Context
from app.store import jobs
from app.store.database import UNREACHABLE, Connection
from app.store.jobs import Job

MAX_ATTEMPTS = 4

# A job's work holds no transaction. It ends in a function that writes what it made and returns the job's result,
# which is called in the transaction that marks the job succeeded.
Finish = Callable[[Connection], Answer]
Work = Callable[[Context, Job], Finish]

log = logging.getLogger("glycast.jobs")


def begin(context: Context, job_id: int) -> Job | None:
    """Start an attempt. None if the job has ended, is gone, or has used up its attempts."""
    with context.database.transaction() as connection:
        job = jobs.claim(connection, job_id)
        if job is not None and job.attempts > MAX_ATTEMPTS:
            reason = f"The job was cut off {MAX_ATTEMPTS} times. Check the worker's memory and logs."
            jobs.mark_failed(connection, job, "job_interrupted", reason)
            return None
    return job


def find_running(context: Context, job_id: int) -> Job | None:
    """The attempt that another process has begun."""
    with context.database.transaction() as connection:
        return jobs.find_running(connection, job_id)


def attempt(context: Context, job: Job, work: Work) -> None:
    """Losing the database is no fault of the job: that error is left to the queue, which tries again."""
    log_fields = {"fields": {"job_id": job.id, "kind": job.kind}}
    try:
        _succeed(context, job, work(context, job))
    except UNREACHABLE:
        raise
    except GlycastError as error:
        _fail(context, job, error.code, error.detail)
    except Exception:
        log.exception("job crashed", extra=log_fields)
        _fail(context, job, "internal_error", "The job met a fault in Glycast. The worker's log has its trace.")
    else:
        log.info("job ended", extra=log_fields)


def report_progress(context: Context, job: Job, share: float) -> None:
    with context.database.transaction() as connection:
        jobs.set_progress(connection, job, round(share, 3))


def _succeed(context: Context, job: Job, finish: Finish) -> None:
    with context.database.transaction() as connection:
        result = finish(connection)
        jobs.mark_succeeded(connection, job, result.model_dump())


def _fail(context: Context, job: Job, code: str, reason: str) -> None:
    with context.database.transaction() as connection:
        jobs.mark_failed(connection, job, code, reason)
