"""Tenants as a whole, for the operator."""

from dataclasses import dataclass
from datetime import datetime

import sqlalchemy as sa

from app.store.db.database import Connection, Database
from app.store.db.rows import all_records
from app.store.db.tables import keys, patients, readings, tenants, webhooks


@dataclass(frozen=True, slots=True)
class TenantSummary:
    id: int
    name: str
    created_at: datetime
    patients: int
    readings: int


def listing(connection: Connection, name: str | None = None) -> list[TenantSummary]:
    """By name. The readings are counted one by one."""
    count = sa.select(sa.func.count()).where(patients.c.tenant_id == tenants.c.id)
    query = sa.select(
        tenants,
        count.select_from(patients).scalar_subquery().label("patients"),
        count.select_from(patients.join(readings)).scalar_subquery().label("readings"),
    )
    if name is not None:
        query = query.where(tenants.c.name == name)
    return all_records(TenantSummary, connection.execute(query.order_by(tenants.c.name)))


def delete(database: Database, tenant_id: int) -> None:
    """First it shuts the tenant out. Each patient has a transaction, so that none is long and a new run goes on."""
    with database.transaction() as connection:
        for table in (keys, webhooks):
            connection.execute(sa.delete(table).filter_by(tenant_id=tenant_id))
        patient_ids = connection.scalars(sa.select(patients.c.id).filter_by(tenant_id=tenant_id)).all()
    for patient_id in patient_ids:
        with database.transaction() as connection:
            connection.execute(sa.delete(patients).filter_by(id=patient_id))
    with database.transaction() as connection:
        connection.execute(sa.delete(tenants).filter_by(id=tenant_id))
