"""Put jobs in the queue, on request or when they fall due, and show them."""

import math
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

from pydantic import Field

from app.errors import BadInput, NotFound, TooMany
from app.glucose.units import DAY_S, HOUR_S
from app.models import catalog
from app.models.base import check_settings
from app.services.answers import Answer
from app.services.context import Context
from app.services.paging import Page, PageRequest
from app.services.registry import method_use
from app.store.auth.access import Access
from app.store.db.database import Connection
from app.store.jobs import jobs
from app.store.jobs.jobs import JobFilter, JobKind, JobStatus, JobTarget, NamedJob
from app.store.patients import patients
from app.store.patients.patients import Patient
from app.store.records import readings
from app.store.records.readings import ReadingSpan
from app.store.sensors import sensors

# A patient is calibrated after three hours of readings, every six hours for three days, and then daily.
FIRST_CALIBRATION_AFTER_S = 3 * HOUR_S
_YOUNG_RECORD_S = 3 * DAY_S
_YOUNG_RECORD_INTERVAL_S = 6 * HOUR_S
_USUAL_INTERVAL_S = DAY_S

_RETRY_AFTER_S = 30


@dataclass(frozen=True, slots=True)
class JobRequest:
    kind: JobKind
    patient_name: str | None
    model: str | None  # the kind of model
    method: str | None
    settings: dict[str, float]


class JobOut(Answer):
    id: int
    kind: JobKind
    status: JobStatus
    patient_id: str | None
    sensor_id: str | None
    model: str | None
    method: str | None
    automatic: bool
    progress: float = Field(description="From 0 to 1.")
    attempts: int = Field(description="Not counting any that a lost database or a stopping worker cut short.")
    result: dict[str, Any] | None
    code: str | None = Field(description="Why it failed, for programs.")
    reason: str | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None


def get(connection: Connection, access: Access, job_id: int) -> JobOut:
    named = jobs.find(connection, access, job_id)
    if named is None:
        raise NotFound("job_not_found", f"This key has no job {job_id}. Finished jobs are kept for 14 days.")
    return _shown(named)


def listing(connection: Connection, access: Access, wanted: JobFilter, paging: PageRequest[int]) -> Page[JobOut]:
    found = jobs.listing(
        connection, access, wanted, after_id=paging.after, limit=paging.fetch_limit, descending=paging.descending
    )
    return paging.page(found, lambda named: named.job.id, _shown)


def request(context: Context, connection: Connection, access: Access, asked: JobRequest) -> JobOut:
    """Queue a patient's calibration, or a training."""
    has_training_fields = bool(asked.model or asked.method or asked.settings)
    if asked.kind == "calibrate" and asked.patient_name and not has_training_fields:
        patient = patients.get(connection, access, asked.patient_name, lock=True)
        subject = JobTarget(tenant_id=patient.tenant_id, patient_id=patient.id)
    elif asked.kind == "train" and asked.model and not asked.patient_name:
        tenant_id = access.require_tenant()
        method_class = catalog.method_class(asked.model, asked.method)
        check_settings(asked.settings, method_class.choices)
        subject = JobTarget(tenant_id=tenant_id, model=asked.model, method=method_class.method)
        method_use.note(connection, access, method_class)
    else:
        raise BadInput("invalid_request", "`calibrate` takes `patient_id` alone, and `train` takes `model`.")
    return get(connection, access, _queue_once(context, connection, asked.kind, subject, asked.settings))


def request_sensor_calibration(context: Context, connection: Connection, access: Access, name: str) -> JobOut:
    sensor = sensors.get(connection, access.require_tenant(), name, lock=True)
    subject = JobTarget(tenant_id=sensor.tenant_id, sensor_id=sensor.id)
    return get(connection, access, _queue_once(context, connection, "calibrate", subject, settings={}))


def calibrate_if_due(connection: Connection, patient: Patient, changed_s: float = math.inf) -> None:
    """After a change to records from `changed_s` on. A change to what was already calibrated on is due at once."""
    span = readings.span(connection, patient.id)
    if span is None:
        return
    calibrated_until = patient.calibrated_until
    changes_calibrated_past = calibrated_until is not None and changed_s <= calibrated_until.timestamp()
    if changes_calibrated_past or is_routine_calibration_due(span, calibrated_until):
        _queue_automatic(connection, patient, is_routine=not changes_calibrated_past)


def calibrate_soon(connection: Connection, patient: Patient) -> None:
    """For a version that has not been fitted to the patient, if they have the readings for a first calibration."""
    span = readings.span(connection, patient.id)
    if span is not None and is_routine_calibration_due(span, calibrated_until=None):
        _queue_automatic(connection, patient, is_routine=True)


def calibrate_untried(connection: Connection, patient: Patient) -> None:
    """Only the versions that no job has tried on the patient, which is quickest. Any other job does those too."""
    subject = JobTarget(tenant_id=patient.tenant_id, patient_id=patient.id)
    if not jobs.queued_for(connection, "calibrate", subject):
        jobs.add(connection, "calibrate", subject, {"routine": True, "only_untried": True}, automatic=True)


def is_routine_calibration_due(span: ReadingSpan, calibrated_until: datetime | None) -> bool:
    if calibrated_until is None:
        return span.length_s >= FIRST_CALIBRATION_AFTER_S
    calibrated_s = calibrated_until.timestamp()
    was_young = calibrated_s - span.first_s < _YOUNG_RECORD_S
    interval_s = _YOUNG_RECORD_INTERVAL_S if was_young else _USUAL_INTERVAL_S
    return span.newest_s - calibrated_s >= interval_s


def _queue_automatic(connection: Connection, patient: Patient, *, is_routine: bool) -> None:
    """A routine job leaves the weekly fits alone until they are due. A patient has one queued job at most."""
    subject = JobTarget(tenant_id=patient.tenant_id, patient_id=patient.id)
    settings = {"routine": is_routine}
    queued = jobs.queued_for(connection, "calibrate", subject)
    if not queued:
        jobs.add(connection, "calibrate", subject, settings, automatic=True)
    elif queued[0].settings.get("routine") and queued[0].settings != settings:
        jobs.set_settings(connection, queued[0], settings)


def _queue_once(
    context: Context, connection: Connection, kind: JobKind, subject: JobTarget, settings: dict[str, float]
) -> int:
    """The id of a new job, or of the same one if it is still queued."""
    requested = jobs.count_requested(connection, subject.tenant_id)
    for job in jobs.queued_for(connection, kind, subject):
        if job.automatic:
            jobs.promote(connection, job)
            return job.id
        if job.settings == settings:
            return job.id
    if requested >= context.settings.max_queued_jobs:
        detail = f"A tenant may have {context.settings.max_queued_jobs} jobs queued. Wait for some to finish."
        raise TooMany("too_many_jobs", detail, retry_after_s=_RETRY_AFTER_S)
    return jobs.add(connection, kind, subject, settings, automatic=False)


def _shown(named: NamedJob) -> JobOut:
    names = {"patient_id": named.patient_name, "sensor_id": named.sensor_name}
    return JobOut.model_validate(asdict(named.job) | names | {"attempts": named.job.counted_attempts})
