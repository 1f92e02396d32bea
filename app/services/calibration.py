"""Fit each method to one patient, and show what was fitted."""

from collections.abc import Iterator

import sqlalchemy as sa

from app.errors import NotFound, Refusal
from app.glucose.units import WEEK_S
from app.models import catalog
from app.services.context import Answer, Context
from app.services.jobs import Finish, report_progress
from app.store import calibrations, histories, patients, records
from app.store.artifacts import Artifact
from app.store.database import to_time
from app.store.jobs import Job
from app.store.patients import Patient
from app.store.records import Period
from app.store.registry import Loaded


def _personal_methods(context: Context, connection: sa.Connection, tenant_id: int) -> Iterator[Loaded]:
    versions = context.registry.active_versions(connection, tenant_id)
    for kind, methods in catalog.METHODS.items():
        for name, method in methods.items():
            if method.calibration_span_s and (kind, name) in versions:
                yield context.registry.load(connection, tenant_id, versions[kind, name])


def _locked(connection: sa.Connection, job: Job) -> Patient:
    patient = patients.by_id(connection, job.patient_id, lock=True)
    if patient is None:
        raise NotFound("patient_not_found", "The patient was deleted.")
    return patient


def calibrate(context: Context, job: Job) -> Finish:
    with context.database.transaction() as connection:
        patient = _locked(connection, job)
        span = records.reading_span(connection, patient.id)
        if span is None:
            raise Refusal("insufficient_data", "The patient has no readings. Send some first.")
        until_s = span[1]
        # Marked now, so that whatever changes these records while the job runs queues another.
        patients.update(connection, patient.id, calibrated_until=to_time(until_s), risk_due_at=sa.func.now())
        methods = list(_personal_methods(context, connection, patient.tenant_id))
        if job.settings.get("routine") and until_s - span[0] > 2 * WEEK_S:
            fresh = {row.base_version for row in calibrations.newest(connection, patient.id, Period(until_s - WEEK_S))}
            methods = [each for each in methods if not (each.model.calibrates_weekly and each.version in fresh)]
    with context.database.snapshot() as connection:
        longest_s = max(loaded.model.calibration_span_s for loaded in methods)
        history = histories.load(connection, patient, until_s - longest_s, until_s)

    fitted: list[tuple[str, Artifact]] = []
    skipped = []
    for index, loaded in enumerate(methods):
        model = loaded.model
        try:
            weights = model.calibrate(history.between(until_s - model.calibration_span_s, until_s))
            facts = {"base_version": loaded.version, "fitted_until": to_time(until_s)}
            fitted.append((loaded.version, Artifact.of(model.kind, model.method, weights, **facts)))
        except Refusal as refusal:
            skipped.append({"kind": model.kind, "method": model.method, "reason": refusal.detail})
        report_progress(context, job, (index + 1) / (len(methods) + 1))

    def finish(connection: sa.Connection) -> Answer:
        # Readings that came in meanwhile were answered without these versions, so they start after them.
        now_span = records.reading_span(connection, _locked(connection, job).id)
        still_there = len(histories.load_readings(connection, patient.id, until_s - longest_s, until_s)[0])
        if now_span is None or now_span[1] < until_s or still_there < len(history):
            raise Refusal("readings_deleted", "Readings were deleted while the job ran, so its fits were dropped.")
        for base_version, artifact in fitted:
            calibrations.add(connection, patient.id, base_version, now_span[1], artifact)
        named = [{name: each.manifest[name] for name in ("kind", "method", "version")} for _, each in fitted]
        return {"calibrated": named, "skipped": skipped}

    return finish


def describe(context: Context, connection: sa.Connection, patient: Patient, period: Period) -> list[Answer]:
    """For each method that can be fitted to a patient: its newest calibration in a period, or the population's."""
    newest = {row.base_version: row for row in calibrations.newest(connection, patient.id, period)}
    items = []
    for loaded in _personal_methods(context, connection, patient.tenant_id):
        model, row = loaded.model, newest.get(loaded.version)
        weights = None if row is None else calibrations.opened(row).weights
        items.append(
            {
                "kind": model.kind,
                "method": model.method,
                "version": loaded.version,
                "personal": row is not None,
                "personal_version": row and row.version,
                "data_until": row and row.data_until,
                "created_at": row and row.created_at,
                "detail": None if row else "Too little data has been calibrated on, so population values are in use.",
                "parameters": model.describe(weights),
            }
        )
    return items
