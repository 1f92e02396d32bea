"""Jobs as users see them. procrastinate's queue carries only their ids, in the same transaction."""

from collections.abc import Mapping, Sequence
from typing import Any

import sqlalchemy as sa
from procrastinate import SyncPsycopgConnector
from procrastinate.jobs import Job as QueueEntry
from procrastinate.manager import JobManager

from app.store.database import driver
from app.store.keys import Caller
from app.store.tables import jobs, patients, sensors, tenants

KINDS = ("calibrate", "train")  # each is a task, on a queue of the same name
Job = sa.Row[Any]

_queue = JobManager(SyncPsycopgConnector())  # never opened: it defers on the caller's connection
_WITH_NAMES = sa.select(jobs, patients.c.name.label("patient_name"), sensors.c.name.label("sensor_name")).select_from(
    jobs.outerjoin(patients).outerjoin(sensors, jobs.c.sensor_id == sensors.c.id)
)


def visible(caller: Caller) -> sa.Select[Any]:
    query = _WITH_NAMES.where(jobs.c.tenant_id == caller.tenant_id)
    return query if caller.patient_name is None else query.where(patients.c.name == caller.patient_name)


def get(connection: sa.Connection, caller: Caller, job_id: int) -> Job | None:
    return connection.execute(visible(caller).where(jobs.c.id == job_id)).first()


def queued_like(connection: sa.Connection, **target: Any) -> Sequence[Job]:
    return connection.execute(sa.select(jobs).filter_by(status="queued", **target)).all()


def count_asked_for(connection: sa.Connection, tenant_id: int) -> int:
    """The tenant's queued jobs, leaving out automatic ones. It holds a lock, so that the count stays true."""
    connection.execute(sa.select(tenants.c.id).filter_by(id=tenant_id).with_for_update(key_share=True))
    count = (
        sa.select(sa.func.count()).select_from(jobs).filter_by(tenant_id=tenant_id, status="queued", automatic=False)
    )
    return connection.execute(count).scalar_one()


def add(connection: sa.Connection, kind: str, *, automatic: bool, settings: dict[str, Any], **target: Any) -> int:
    row = sa.insert(jobs).values(kind=kind, automatic=automatic, settings=settings, **target)
    job_id: int = connection.execute(row.returning(jobs.c.id)).scalar_one()
    entry = QueueEntry(
        queue=kind,
        task_name=kind,
        priority=0 if automatic else 1,  # someone is waiting
        lock=_subject(target),  # two jobs on one subject never run at once
        queueing_lock=None,
        task_kwargs={"job_id": job_id},
    )
    _queue.defer_job(entry, connection=driver(connection))
    return job_id


def promote(connection: sa.Connection, job: Job) -> None:
    """Someone has asked for a job that was queued by itself: it does all of its work, and goes ahead of its like."""
    connection.execute(sa.update(jobs).filter_by(id=job.id).values(settings={}))
    entry = "UPDATE procrastinate_jobs SET priority = 1 WHERE status = 'todo' AND lock = :lock"
    connection.execute(sa.text(entry), {"lock": _subject(job._asdict())})


def _subject(target: Mapping[str, Any]) -> str:
    return "-".join(str(target.get(name)) for name in ("tenant_id", "patient_id", "sensor_id", "model"))


def claim(connection: sa.Connection, job_id: int) -> Job | None:
    """Start an attempt, unless the job has ended or its subject was deleted."""
    started = {"status": "running", "attempts": jobs.c.attempts + 1, "started_at": sa.func.now(), "progress": 0}
    unfinished = sa.update(jobs).where(jobs.c.id == job_id, jobs.c.finished_at.is_(None))
    return connection.execute(unfinished.values(started).returning(jobs)).first()


def update(connection: sa.Connection, job: Job, **values: Any) -> bool:
    """False if the job is gone or a later attempt has taken it over."""
    if values.get("status") in ("succeeded", "failed"):
        values["finished_at"] = sa.func.clock_timestamp()
    attempt = sa.update(jobs).filter_by(id=job.id, attempts=job.attempts, status="running")
    return bool(connection.execute(attempt.values(values)).rowcount)


def depths(connection: sa.Connection) -> dict[tuple[str, str], int]:
    """The number of unfinished jobs, by kind and status."""
    counts = sa.select(jobs.c.kind, jobs.c.status, sa.func.count()).group_by(jobs.c.kind, jobs.c.status)
    rows = connection.execute(counts.where(jobs.c.status.in_(("queued", "running"))))
    return {(kind, status): 0 for kind in KINDS for status in ("queued", "running")} | {
        (kind, status): count for kind, status, count in rows
    }
