"""The methods other than the defaults that a tenant or one patient uses, and that automatic jobs therefore fit."""

from datetime import timedelta

import sqlalchemy as sa

from app.store.auth.access import Access
from app.store.db.database import Connection, driver
from app.store.db.tables import active_models, patients, used_methods
from app.store.registry.registry import MethodName

_LAPSE_AFTER = timedelta(days=30)
_IS_RECENT = used_methods.c.used_at > sa.func.now() - _LAPSE_AFTER
_ADD = """
    INSERT INTO used_methods AS used (tenant_id, patient_id, kind, method)
    SELECT %(tenant_id)s, id, %(kind)s, %(method)s FROM (
        SELECT id FROM patients WHERE tenant_id = %(tenant_id)s AND name = %(patient_name)s FOR KEY SHARE SKIP LOCKED
    ) patient
    UNION ALL SELECT %(tenant_id)s, NULL, %(kind)s, %(method)s WHERE %(patient_name)s::text IS NULL
    ON CONFLICT (patient_id, tenant_id, kind, method)
    DO UPDATE SET used_at = now(), is_new = used.is_new OR used.used_at <= now() - %(lapse)s"""


def add(connection: Connection, access: Access, name: MethodName) -> None:
    """The use holds for the patients whom `access` sees. One that follows a lapse is new again."""
    driver(connection).execute(_ADD, {**access._asdict(), **name._asdict(), "lapse": _LAPSE_AFTER})


def current(connection: Connection, tenant_id: int, patient_id: int | None) -> set[MethodName]:
    """The tenant's and the patient's own. A method does not lapse while the tenant has chosen its version."""
    used = used_methods.c
    recent = sa.select(used.kind, used.method).where(_IS_RECENT)
    of_each = [recent.filter_by(tenant_id=tenant_id, patient_id=owner) for owner in (None, patient_id)]
    chosen = sa.select(active_models.c.kind, active_models.c.method).filter_by(tenant_id=tenant_id)
    return set(map(MethodName._make, connection.execute(sa.union(chosen, *of_each))))


def is_current(name: MethodName) -> sa.ColumnElement[bool]:
    """As `current`, for a query of patients."""
    used = used_methods.c
    of_tenant = {"tenant_id": patients.c.tenant_id, **name._asdict()}
    holds_for_patient = used.patient_id.is_(None) | (used.patient_id == patients.c.id)
    recent = sa.select(used.id).filter_by(**of_tenant).where(holds_for_patient, _IS_RECENT)
    chosen = sa.select(active_models.c.version).filter_by(**of_tenant)
    return recent.correlate(patients).exists() | chosen.correlate(patients).exists()


def take_new(connection: Connection) -> set[tuple[int, int | None]]:
    """The tenant, and the patient if it has one, of each use that has begun since the last call."""
    used = used_methods.c
    new = sa.select(used.id).where(used.is_new).with_for_update(skip_locked=True).correlate(None)
    taken = sa.update(used_methods).where(used.id.in_(new)).values(is_new=False)
    return {(row.tenant_id, row.patient_id) for row in connection.execute(taken.returning(used_methods))}
