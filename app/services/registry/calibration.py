"""Fit each method to one patient, and show what was fitted."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

import tenacity
from pydantic import Field

from app.errors import NotFound, Refusal
from app.glucose.history import History
from app.glucose.units import WEEK_S, Unit
from app.models import catalog
from app.services.answers import Answer
from app.services.context import Context
from app.services.jobs import queueing
from app.services.jobs.attempts import Finish, Progress
from app.services.paging import Page, PageRequest
from app.services.registry import method_use
from app.services.registry.fitted_parameters import parameters_in
from app.services.registry.versions import ModelKind
from app.store.db.database import Connection, to_time
from app.store.db.periods import Period
from app.store.jobs.jobs import Job
from app.store.patients import patients
from app.store.patients.patients import Patient, PatientBusy
from app.store.records import histories, readings
from app.store.registry import calibration_refusals, calibrations
from app.store.registry.artifacts import Artifact
from app.store.registry.calibrations import StoredCalibration
from app.store.registry.registry import Loaded, MethodName

_WEEKLY_FITS_FROM_S = 2 * WEEK_S  # up to this length, a routine job does the weekly fits too
_TOO_LITTLE_DATA = "Too little data has been calibrated on, so population values are in use."
_POPULATION_IN_USE = "So population values are in use."
_NOT_TRIED = (
    "This version has yet to be fitted to the patient, as after an upgrade. "
    "Population values are in use until a worker has done that."
)
_NONE_IN_PERIOD = "This version has been fitted to the patient, but not in the period that was asked about."
_METHOD_UNUSED = "This method is fitted for a while once the tenant has used it, or in a job that is asked for."


class Calibration(Answer):
    kind: ModelKind
    method: str
    version: str = Field(description="The active version, which the calibration adjusts.")
    personal: bool
    personal_version: str | None
    data_until: datetime | None = Field(description="It applies to moments from this one on.")
    created_at: datetime | None
    detail: str | None
    parameters: dict[str, Any]


class Calibrations(Page[Calibration]):
    unit: Unit = "mg/dL"


class CalibratedMethod(Answer):
    kind: str
    method: str
    version: str


class SkippedMethod(Answer):
    kind: str
    method: str
    reason: str


class CalibrationResult(Answer):
    calibrated: list[CalibratedMethod]
    skipped: list[SkippedMethod]


@dataclass(frozen=True, slots=True)
class _CalibrationPlan:
    """Which versions a job fits to the patient, on their records up to which time."""

    patient: Patient
    versions: list[Loaded]
    until_s: float

    @property
    def start_s(self) -> float:
        return self.until_s - max((loaded.model.calibration_span_s for loaded in self.versions), default=0)


class _FittedCalibration(NamedTuple):
    base_version: str
    artifact: Artifact


def calibrate(context: Context, job: Job) -> Finish:
    """The work of a patient's `calibrate` job. A method that refuses is skipped, and the others go on."""
    progress = Progress(context, job)
    with context.database.transaction() as connection:
        plan = _start(context, connection, job)
    with context.database.snapshot() as connection:
        history = histories.load(connection, plan.patient, plan.start_s, plan.until_s)

    fits: list[_FittedCalibration] = []
    skipped: dict[str, SkippedMethod] = {}  # by version
    steps = len(plan.versions) + 1  # the last is to store the fits
    for step, loaded in enumerate(plan.versions, start=1):
        try:
            fits.append(_fit(loaded, history, plan.until_s))
        except Refusal as refusal:
            skipped[loaded.version] = SkippedMethod(**_name(loaded)._asdict(), reason=refusal.detail)
        progress(step / steps)

    def finish(connection: Connection) -> CalibrationResult:
        _lock_patient(connection, job)
        calibrated = _store(connection, plan, history, fits)
        reasons = {version: each.reason for version, each in skipped.items()}
        calibration_refusals.replace(connection, plan.patient.id, [each.version for each in plan.versions], reasons)
        return CalibrationResult(calibrated=calibrated, skipped=list(skipped.values()))

    return finish


def describe(
    context: Context, connection: Connection, patient: Patient, period: Period, unit: Unit, paging: PageRequest[int]
) -> Calibrations:
    """For each method that can be fitted to a patient: its newest calibration in a period, or the population's."""
    newest = calibrations.newest_by_base_version(connection, patient.id, period)
    versions = _versions_to_calibrate(context, connection, patient.tenant_id)
    why_none = _why_none(connection, patient, versions)
    items = [_described(each, newest.get(each.version), unit, why_none[each.version]) for each in versions]
    page = paging.page_among(items, items.index)
    return Calibrations(items=page.items, next=page.next, unit=unit)


def _name(loaded: Loaded) -> MethodName:
    return MethodName(loaded.model.kind, loaded.model.method)


def _why_none(connection: Connection, patient: Patient, versions: list[Loaded]) -> dict[str, str]:
    """For each version, what to say if no calibration of it is shown."""
    unused = method_use.unused(connection, patient.tenant_id, patient.id)
    fitted = calibrations.base_versions(connection, patient.id)
    refusals = calibration_refusals.reasons(connection, patient.id)
    span = readings.span(connection, patient.id)
    is_long_enough = span is not None and span.length_s >= queueing.FIRST_CALIBRATION_AFTER_S

    def reason(loaded: Loaded) -> str:
        if loaded.version in fitted:
            return _NONE_IN_PERIOD
        if _name(loaded) in unused:
            return _METHOD_UNUSED
        if not is_long_enough:
            return _TOO_LITTLE_DATA
        if loaded.version in refusals:
            return f"{refusals[loaded.version]} {_POPULATION_IN_USE}"
        return _NOT_TRIED

    return {each.version: reason(each) for each in versions}


def _described(loaded: Loaded, calibration: StoredCalibration | None, unit: Unit, why_none: str) -> Calibration:
    return Calibration(
        kind=loaded.manifest["kind"],
        method=loaded.model.method,
        version=loaded.version,
        personal=calibration is not None,
        personal_version=calibration.version if calibration else None,
        data_until=calibration.data_until if calibration else None,
        created_at=calibration.created_at if calibration else None,
        detail=None if calibration else why_none,
        parameters=parameters_in(loaded.model.describe(calibration.weights() if calibration else None), unit),
    )


def _versions_to_calibrate(context: Context, connection: Connection, tenant_id: int) -> list[Loaded]:
    """The active version of each method that can be fitted to a patient."""
    active = context.registry.active_versions(connection, tenant_id)
    versions = []
    for kind, methods in catalog.METHODS.items():
        for method, method_class in methods.items():
            version = active.get(MethodName(kind, method))
            if method_class.calibration_span_s and version is not None:
                versions.append(context.registry.load(connection, tenant_id, version))
    return versions


@tenacity.retry(
    retry=tenacity.retry_if_exception_type(PatientBusy),
    wait=tenacity.wait_exponential(0.01, exp_base=3),
    stop=tenacity.stop_after_attempt(4),
    reraise=True,
)
def _lock_patient(connection: Connection, job: Job) -> Patient:
    """An upload holds the lock for milliseconds, which is worth a wait. During an import it raises PatientBusy."""
    assert job.patient_id is not None
    patient = patients.lock_by_id(connection, job.patient_id)
    if patient is None:
        raise NotFound("patient_not_found", "The patient was deleted.")
    return patient


def _start(context: Context, connection: Connection, job: Job) -> _CalibrationPlan:
    patient = _lock_patient(connection, job)
    span = readings.span(connection, patient.id)
    if span is None:
        raise Refusal("insufficient_data", "The patient has no readings. Send some first.")
    versions = _versions_to_calibrate(context, connection, patient.tenant_id)
    if job.settings.get("only_untried"):  # the routine job stays due when it was
        tried = calibrations.base_versions(connection, patient.id)
        tried.update(calibration_refusals.reasons(connection, patient.id))
        versions = [each for each in versions if each.version not in tried]
    else:
        # Marked now, so that whatever changes these records while the job runs queues another.
        patients.mark_calibrated(connection, patient.id, span.newest_s)
    if "routine" in job.settings:  # which it is not if anyone has asked for the job
        unused = method_use.unused(connection, patient.tenant_id, patient.id)
        versions = [each for each in versions if _name(each) not in unused]
    has_weekly_fits = any(each.model.calibrates_weekly for each in versions)
    if has_weekly_fits and job.settings.get("routine") and span.length_s > _WEEKLY_FITS_FROM_S:
        this_week = calibrations.newest_by_base_version(connection, patient.id, Period(span.newest_s - WEEK_S))
        versions = [each for each in versions if not (each.model.calibrates_weekly and each.version in this_week)]
    return _CalibrationPlan(patient, versions, span.newest_s)


def _fit(loaded: Loaded, history: History, until_s: float) -> _FittedCalibration:
    model = loaded.model
    weights = model.calibrate(history.between(until_s - model.calibration_span_s, until_s))
    artifact = Artifact.of(
        model.kind, model.method, weights, base_version=loaded.version, fitted_until=to_time(until_s)
    )
    return _FittedCalibration(loaded.version, artifact)


def _store(
    connection: Connection, plan: _CalibrationPlan, fitted_on: History, fits: list[_FittedCalibration]
) -> list[CalibratedMethod]:
    patient_id = plan.patient.id
    span = readings.span(connection, patient_id)
    remaining = readings.count(connection, patient_id, Period(plan.start_s, plan.until_s))
    if span is None or span.newest_s < plan.until_s or remaining < len(fitted_on):
        raise Refusal("readings_deleted", "Readings were deleted while the job ran, so its fits were dropped.")
    stored = []
    for base_version, artifact in fits:
        # Readings that came in meanwhile were answered without this calibration, so it starts after them.
        calibrations.add(connection, patient_id, base_version, span.newest_s, artifact)
        stored.append(CalibratedMethod(kind=artifact.kind, method=artifact.method, version=artifact.version))
    return stored
