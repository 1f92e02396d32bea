"""A tenant's enzyme sensors and their experiments."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.errors import NotFound
from app.models.sensor.traces import Trace
from app.store.tables import experiments, sensors

Row = sa.Row[Any]


def _of(tenant_id: int) -> sa.Select[Any]:
    count = sa.select(sa.func.count()).where(experiments.c.sensor_id == sensors.c.id).scalar_subquery()
    return sa.select(sensors, count.label("experiments")).where(sensors.c.tenant_id == tenant_id)


def find(connection: sa.Connection, tenant_id: int, name: str, *, lock: bool = False) -> Row | None:
    query = _of(tenant_id).where(sensors.c.name == name)
    return connection.execute(query.with_for_update(key_share=True) if lock else query).first()


def get(connection: sa.Connection, tenant_id: int, name: str, *, lock: bool = False) -> Row:
    sensor = find(connection, tenant_id, name, lock=lock)
    if sensor is None:
        raise NotFound("sensor_not_found", f"This key has no sensor {name}. Its first experiment makes one.")
    return sensor


def page(connection: sa.Connection, tenant_id: int, after: str | None, limit: int) -> Sequence[Row]:
    return connection.execute(
        _of(tenant_id).where(sensors.c.name > (after or "")).order_by(sensors.c.name).limit(limit)
    ).all()


def delete(connection: sa.Connection, sensor_id: int) -> None:
    connection.execute(sa.delete(sensors).filter_by(id=sensor_id))


def activate(connection: sa.Connection, tenant_id: int, name: str, version: str) -> None:
    connection.execute(sa.update(sensors).filter_by(tenant_id=tenant_id, name=name).values(active_version=version))


def add_experiment(connection: sa.Connection, tenant_id: int, name: str, trace: Trace, concentration: float) -> Row:
    """Makes the sensor if it is new. The same trace again, also from another kind of file, is the stored experiment."""
    new = insert(sensors).values(tenant_id=tenant_id, name=name)
    upsert = new.on_conflict_do_update(index_elements=["tenant_id", "name"], set_={"name": name})
    owner = {
        "sensor_id": connection.execute(upsert.returning(sensors.c.id)).scalar_one(),
        "digest": hashlib.sha256(np.rint(np.array(trace) * 1e6).astype("<i8").tobytes()).digest(),
    }
    values = {"minutes": trace.minutes.tolist(), "voltages": trace.voltages.tolist(), "concentration": concentration}
    connection.execute(insert(experiments).values(owner | values).on_conflict_do_nothing())
    return connection.execute(sa.select(experiments).filter_by(**owner)).one()


def experiments_of(sensor_id: int) -> sa.Select[Any]:
    return sa.select(experiments).filter_by(sensor_id=sensor_id).order_by(experiments.c.id)
