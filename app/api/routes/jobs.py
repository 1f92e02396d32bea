"""Background jobs."""

from datetime import datetime
from typing import Annotated, Any, Literal

import sqlalchemy as sa
from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from app.api.params import BY_ID, Body, Name, Page, Paged, RowId, Spanned, example
from app.api.runtime import Call, Called
from app.errors import BadInput, NotFound
from app.services import jobs as queueing
from app.store import jobs, patients, tables
from app.store.jobs import Job

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])
Kind = Literal["calibrate", "train"]
Status = Literal["queued", "running", "succeeded", "failed"]


class JobIn(Body):
    model_config = example({"kind": "calibrate", "patient_id": "simulated"})

    kind: Kind
    patient_id: Name | None = Field(None, description="For `calibrate`.")
    model: str | None = Field(None, max_length=40, description="For `train`: the kind of model.")
    method: str | None = Field(None, max_length=40, description="For `train`; the default method if left out.")
    settings: dict[Name, float] = Field({}, description="For `train`: see the model's card.")


class JobOut(BaseModel):
    id: int
    kind: Kind
    status: Status
    patient_id: str | None
    sensor_id: str | None
    model: str | None
    method: str | None
    automatic: bool
    progress: float = Field(description="From 0 to 1.")
    attempts: int
    result: dict[str, Any] | None
    code: str | None = Field(description="Why it failed, for programs.")
    reason: str | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None


def _item(job: Job) -> dict[str, Any]:
    return job._asdict() | {"patient_id": job.patient_name, "sensor_id": job.sensor_name}


def job_item(connection: sa.Connection, call: Call, job_id: int) -> dict[str, Any]:
    job = jobs.get(connection, call.caller, job_id)
    if job is None:
        raise NotFound("job_not_found", f"This key has no job {job_id}. Finished jobs are kept for 14 days.")
    return _item(job)


@router.post("", status_code=202, response_model=JobOut)
def add_job(body: JobIn, call: Called) -> Any:
    """Calibrate a patient, or train a model on the tenant's patients. The same job is queued only once."""
    with call.context.database.transaction() as connection:
        if body.kind == "calibrate" and body.patient_id and not (body.model or body.method or body.settings):
            patient = patients.get(connection, call.caller, body.patient_id, lock=True)
            job_id = queueing.ask(
                call.context, connection, body.kind, {}, tenant_id=patient.tenant_id, patient_id=patient.id
            )
        elif body.kind == "train" and body.model and not body.patient_id:
            job_id = queueing.ask_training(
                call.context, connection, call.tenant_id, body.model, body.method, body.settings
            )
        else:
            raise BadInput("invalid_request", "`calibrate` takes `patient_id` alone, and `train` takes `model`.")
        return job_item(connection, call, job_id)


@router.get("", response_model=Page[JobOut])
def list_jobs(
    call: Called,
    span: Spanned,
    paging: Paged,
    kind: Kind | None = None,
    status: Status | None = None,
    patient_id: Annotated[Name | None, Query()] = None,
) -> Any:
    """Newest first. `from` and `to` apply to when a job was queued."""
    table = tables.jobs.c
    query = jobs.visible(call.caller).where(span.period("UTC").holds(table.created_at))
    for column, wanted in ((table.kind, kind), (table.status, status), (tables.patients.c.name, patient_id)):
        query = query if wanted is None else query.where(column == wanted)
    if (after := paging.after(BY_ID)) is not None:
        query = query.where(table.id < after)
    with call.context.database.transaction() as connection:
        rows = connection.execute(query.order_by(table.id.desc()).limit(paging.limit + 1)).all()
    return paging.page(rows, lambda job: job.id, _item)


@router.get("/{job_id}", response_model=JobOut)
def get_job(job_id: RowId, call: Called) -> Any:
    with call.context.database.transaction() as connection:
        return job_item(connection, call, job_id)
