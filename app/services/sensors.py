"""Calibrate an enzyme sensor, and read it out early.

The fitting code is imported on first use, since scikit-learn is a large share of an API process's memory.
"""

import numpy as np
import sqlalchemy as sa

from app.errors import NotFound, Refusal
from app.models.sensor.traces import Trace
from app.services.context import Answer, Context
from app.services.jobs import Finish, report_progress
from app.store import registry, sensors, tables
from app.store.artifacts import Artifact
from app.store.jobs import Job

MOST_EXPERIMENTS = 500


def add_experiment(
    connection: sa.Connection, tenant_id: int, name: str, trace: Trace, concentration: float
) -> sensors.Row:
    stored = sensors.add_experiment(connection, tenant_id, name, trace, concentration)
    if stored.concentration != concentration:
        detail = (
            f"This trace is experiment {stored.id}, with the concentration {stored.concentration:g}. Delete that first."
        )
        raise Refusal("conflicting_experiment", detail)
    if sensors.get(connection, tenant_id, name).experiments > MOST_EXPERIMENTS:
        raise Refusal(
            "too_many_experiments", f"A sensor holds at most {MOST_EXPERIMENTS} experiments. Delete old ones."
        )
    return stored


def calibrate(context: Context, job: Job) -> Finish:
    from app.models.sensor import calibration

    with context.database.transaction() as connection:
        rows = connection.execute(sensors.experiments_of(job.sensor_id))
        experiments = [
            calibration.Experiment(Trace(np.array(row.minutes), np.array(row.voltages)), row.concentration)
            for row in rows
        ]
    weights = calibration.calibrate(experiments, lambda share: report_progress(context, job, 0.95 * share))

    def finish(connection: sa.Connection) -> Answer:
        name = connection.scalar(
            sa.select(tables.sensors.c.name).filter_by(id=job.sensor_id).with_for_update(key_share=True)
        )
        if name is None:
            raise NotFound("sensor_not_found", "The sensor was deleted.")
        settings = weights.settings
        data = [
            {"cohort": "tenant", "experiments": settings["experiments"], "licence": "the tenant's own", "credit": None}
        ]
        facts = {"sensor_id": name, "training_data": data, "seed": None, "scores": settings["left_out_error_v"]}
        artifact = Artifact.of("sensor", settings["family"], weights, **facts)
        registry.add_version(connection, job.tenant_id, artifact, job.sensor_id)
        sensors.activate(connection, job.tenant_id, name, artifact.version)
        return {"version": artifact.version, **artifact.manifest["settings"]}

    return finish


def estimate(context: Context, tenant_id: int, name: str, trace: Trace, method: str | None, level: float) -> Answer:
    """A sensor with no experiments yet is one with no calibration."""
    from app.models.sensor import readout

    with context.database.snapshot() as connection:
        sensor = sensors.find(connection, tenant_id, name)
        version = sensor.active_version if sensor else None
        calibration = context.registry.artifact(connection, tenant_id, version).weights() if version else None
    found = readout.estimate(trace, calibration, method, level)
    minutes = np.linspace(trace.minutes[0], max(10.0, trace.minutes[-1]), 61)
    return {
        "level": level,
        "final_voltage": found.final_voltage._asdict(),
        "concentration": found.concentration and found.concentration._asdict(),
        "curve": {
            "parameters": found.curve.params_,
            "minutes": minutes.tolist(),
            "voltages": found.curve.predict(minutes).tolist(),
        },
        "model": {
            "kind": "sensor",
            "method": found.method,
            "version": version or "uncalibrated",
            "personal": version is not None,
            "personal_version": version,
        },
        "warnings": found.notices,
    }
