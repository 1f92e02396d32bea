"""Run an attempt at a job. `queueing` puts jobs in the queue."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress

from app.compiled import NotCompiled
from app.errors import GlycastError
from app.services.answers import Answer
from app.services.context import Context
from app.services.events import outcomes
from app.services.registry import new_versions
from app.store.db.database import UNREACHABLE, Connection
from app.store.jobs import jobs
from app.store.jobs.jobs import Job
from app.store.patients import patients
from app.store.patients.patients import PatientBusy

MAX_ATTEMPTS = 4
# What ends an attempt through no fault of the job. These are left to the queue, which tries again.
TRANSIENT_ERRORS = (*UNREACHABLE, PatientBusy, NotCompiled)

_MIN_PROGRESS_PAUSE_S = 0.5

# A job's work holds no transaction. It ends in a function that writes what it made and returns the job's result,
# which is called in the transaction that marks the job succeeded.
Finish = Callable[[Connection], Answer]
Work = Callable[[Context, Job], Finish]

log = logging.getLogger("glycast.jobs")


class Progress:
    """Call it with the share of a job that is done. That is worth neither many commits nor the loss of the job."""

    def __init__(self, context: Context, job: Job) -> None:
        self._database = context.database
        self._job = job
        self._written_s = time.monotonic()

    def __call__(self, share: float) -> None:
        if time.monotonic() - self._written_s < _MIN_PROGRESS_PAUSE_S:
            return
        with suppress(*UNREACHABLE), self._database.transaction() as connection:
            jobs.set_progress(connection, self._job, round(share, 3))
        self._written_s = time.monotonic()


def begin(context: Context, job_id: int) -> Job | None:
    """Start an attempt. None if the job has ended, is gone, or has used up its attempts.

    While someone else has its patient locked, the job stays queued and PatientBusy is raised.
    """
    with context.database.transaction() as connection:
        patient_id = jobs.patient_of(connection, job_id)
        if patient_id is not None:
            patients.lock_by_id(connection, patient_id)
        job = jobs.claim(connection, job_id)
        if job is not None and job.counted_attempts > MAX_ATTEMPTS:
            reason = f"The job was cut off {MAX_ATTEMPTS} times. Check the worker's memory and logs."
            _mark_failed(context, connection, job, "job_interrupted", reason)
            return None
    return job


def find_running(context: Context, job_id: int) -> Job | None:
    """The attempt that another process has begun."""
    with context.database.transaction() as connection:
        return jobs.find_running(connection, job_id)


def attempt(context: Context, job: Job, work: Work) -> None:
    """The job succeeds or fails, unless one of TRANSIENT_ERRORS is raised. The caller then has the attempt excused."""
    log_fields = {"fields": {"job_id": job.id, "kind": job.kind}}
    try:
        _succeed(context, job, work(context, job))
    except TRANSIENT_ERRORS:
        raise
    except GlycastError as error:
        _fail(context, job, error.code, error.detail)
    except Exception:
        log.exception("job crashed", extra=log_fields)
        _fail(context, job, "internal_error", "The job met a fault in Glycast. The worker's log has its trace.")
    else:
        log.info("job ended", extra=log_fields)


def excuse(context: Context, job: Job) -> None:
    with context.database.transaction() as connection:
        jobs.excuse(connection, job)


def _succeed(context: Context, job: Job, finish: Finish) -> None:
    with context.database.transaction() as connection:
        result = finish(connection)
        is_marked = jobs.mark_succeeded(connection, job, result.model_dump())
        if is_marked:
            outcomes.job_finished(connection, job)
    if not is_marked:  # its worker was taken for dead, as after a long loss of the database
        excuse(context, job)


def _fail(context: Context, job: Job, code: str, reason: str) -> None:
    with context.database.transaction() as connection:
        _mark_failed(context, connection, job, code, reason)


def _mark_failed(context: Context, connection: Connection, job: Job, code: str, reason: str) -> None:
    if jobs.mark_failed(connection, job, code, reason):
        new_versions.record_failure(context, connection, job, code)
        outcomes.job_finished(connection, job)
