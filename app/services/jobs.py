"""Put jobs in the queue, and run an attempt at one."""

import logging
from collections.abc import Callable
from typing import Any

import sqlalchemy as sa

from app.errors import GlycastError, TooMany
from app.glucose.units import DAY_S, HOUR_S
from app.models import catalog
from app.models.base import check_settings
from app.services.context import Answer, Context
from app.store import jobs, records
from app.store.database import UNREACHABLE
from app.store.jobs import Job
from app.store.patients import Patient

MAX_ATTEMPTS = 4
_FIRST_AFTER_S = 3 * HOUR_S
_YOUNG_RECORD_S = 3 * DAY_S

# A job's work ends in a function that writes its outcome, in the transaction that marks it succeeded.
Finish = Callable[[sa.Connection], Answer]
Work = Callable[[Context, Job], Finish]

log = logging.getLogger("glycast.jobs")


def is_calibration_due(first_s: float, newest_s: float, calibrated_s: float | None) -> bool:
    """After three hours of readings, every six hours for three days, and then daily."""
    if calibrated_s is None:
        return newest_s - first_s >= _FIRST_AFTER_S
    return newest_s - calibrated_s >= (6 * HOUR_S if calibrated_s - first_s < _YOUNG_RECORD_S else DAY_S)


def calibrate_if_due(connection: sa.Connection, patient: Patient, changed_s: float) -> None:
    """After a change to records from `changed_s` on. A change to what was already calibrated on is due at once."""
    span = records.reading_span(connection, patient.id)
    calibrated_s = patient.calibrated_until.timestamp() if patient.calibrated_until else None
    backfilled = calibrated_s is not None and changed_s <= calibrated_s
    due = span is not None and (backfilled or is_calibration_due(*span, calibrated_s))
    if due and not jobs.queued_like(connection, patient_id=patient.id):
        settings = {"routine": not backfilled}  # a routine job leaves the weekly fits alone until they are due
        jobs.add(
            connection,
            "calibrate",
            automatic=True,
            settings=settings,
            tenant_id=patient.tenant_id,
            patient_id=patient.id,
        )


def ask(context: Context, connection: sa.Connection, kind: str, settings: Answer, **target: Any) -> int:
    """The id of a new job, or of the same one if it is still queued."""
    queued = jobs.count_asked_for(connection, target["tenant_id"])
    for job in jobs.queued_like(connection, kind=kind, **target):
        if job.automatic:
            jobs.promote(connection, job)
        if job.automatic or job.settings == settings:
            return int(job.id)
    if queued >= context.settings.max_queued_jobs:
        detail = f"This tenant has {queued} jobs queued, which is the limit. Wait for some to finish."
        raise TooMany("too_many_jobs", detail, retry_after_s=30)
    return jobs.add(connection, kind, automatic=False, settings=settings, **target)


def ask_training(
    context: Context, connection: sa.Connection, tenant_id: int, kind: str, method: str | None, settings: Answer
) -> int:
    trained = catalog.method_class(kind, method)
    check_settings(settings, trained.choices)
    return ask(context, connection, "train", settings, tenant_id=tenant_id, model=kind, method=trained.method)


def begin(context: Context, job_id: int) -> Job | None:
    with context.database.transaction() as connection:
        job = jobs.claim(connection, job_id)
        if job is not None and job.attempts > MAX_ATTEMPTS:
            reason = f"The job was cut off {MAX_ATTEMPTS} times. Check the worker's memory and logs."
            jobs.update(connection, job, status="failed", code="job_interrupted", reason=reason)
            return None
    return job


def attempt(context: Context, job: Job, work: Work) -> None:
    """Losing the database is no fault of the job: that error is left to the queue, which tries again."""
    try:
        finish = work(context, job)
        with context.database.transaction() as connection:
            if not jobs.update(connection, job, status="succeeded", progress=1, result=finish(connection)):
                connection.rollback()
        log.info("job ended", extra={"fields": {"job_id": job.id, "kind": job.kind}})
        return
    except UNREACHABLE:
        raise
    except GlycastError as error:
        code, reason = error.code, error.detail
    except Exception:
        log.exception("job crashed", extra={"fields": {"job_id": job.id, "kind": job.kind}})
        code, reason = "internal_error", "The job met a fault in Glycast. The worker's log has its trace."
    with context.database.transaction() as connection:
        jobs.update(connection, job, status="failed", code=code, reason=reason)


def report_progress(context: Context, job: Job, share: float) -> None:
    with context.database.transaction() as connection:
        jobs.update(connection, job, progress=round(share, 3))
