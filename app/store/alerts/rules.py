"""Alert rules: a patient's own, and a tenant's default for those who have none."""

from dataclasses import asdict, fields
from typing import LiteralString

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.models.alerts.rules import Rules
from app.store.db.database import Connection, driver
from app.store.db.rows import first_record
from app.store.db.tables import alerts, default_alerts, patients

_IS_ANY_ON: LiteralString = f"num_nonnulls({', '.join(field.name for field in fields(Rules))}) > 0"
# Whether any rule holds for the patient `p`. The statements of uploads and forecasts read it, and so need no other.
HAS_RULES: LiteralString = f"""coalesce(
    (SELECT {_IS_ANY_ON} FROM alerts WHERE patient_id = p.id AND has_own_rules),
    (SELECT {_IS_ANY_ON} FROM default_alerts WHERE tenant_id = p.tenant_id),
    false)"""

FOLLOWS_DEFAULT = ~sa.exists().where(alerts.c.patient_id == patients.c.id, alerts.c.has_own_rules)


def has_any(connection: Connection, patient_id: int) -> bool:
    query = f"SELECT FROM patients p WHERE id = %(patient)s AND {HAS_RULES}"
    return driver(connection).execute(query, {"patient": patient_id}).rowcount > 0


def own(connection: Connection, patient_id: int) -> Rules | None:
    query = sa.select(alerts).filter_by(patient_id=patient_id, has_own_rules=True)
    return first_record(Rules, connection.execute(query))


def put_own(connection: Connection, patient_id: int, rules: Rules) -> None:
    """An episode under way goes on, so that it is not signalled twice. The next check sets the time of silence."""
    values = asdict(rules) | {"has_own_rules": True, "stale_at": None}
    row = insert(alerts).values(patient_id=patient_id, **values)
    connection.execute(row.on_conflict_do_update(index_elements=["patient_id"], set_=values))


def delete_own(connection: Connection, tenant_id: int, patient_id: int) -> None:
    """An episode under way goes on if the default takes over."""
    if default(connection, tenant_id) is None:
        connection.execute(sa.delete(alerts).filter_by(patient_id=patient_id))
    else:
        cleared = asdict(Rules()) | {"has_own_rules": False, "stale_at": None}
        connection.execute(sa.update(alerts).filter_by(patient_id=patient_id).values(cleared))


def default(connection: Connection, tenant_id: int) -> Rules | None:
    return first_record(Rules, connection.execute(sa.select(default_alerts).filter_by(tenant_id=tenant_id)))


def put_default(connection: Connection, tenant_id: int, rules: Rules) -> None:
    values = asdict(rules) | {"is_new": True}
    row = insert(default_alerts).values(tenant_id=tenant_id, **values)
    connection.execute(row.on_conflict_do_update(index_elements=["tenant_id"], set_=values))


def delete_default(connection: Connection, tenant_id: int) -> None:
    """The episodes of those who followed it end too. Their rows are locked in the order in which a check does it."""
    connection.execute(sa.delete(default_alerts).filter_by(tenant_id=tenant_id))
    following = sa.select(alerts.c.patient_id).join(patients).where(patients.c.tenant_id == tenant_id)
    locked = following.where(~alerts.c.has_own_rules).order_by(alerts.c.patient_id).with_for_update(of=alerts)
    connection.execute(sa.delete(alerts).where(alerts.c.patient_id.in_(locked.correlate(None))))


def take_new_defaults(connection: Connection) -> list[int]:
    """The tenants whose default has been set since the last call."""
    defaults = default_alerts.c
    new = sa.select(defaults.tenant_id).where(defaults.is_new).with_for_update(skip_locked=True).correlate(None)
    taken = sa.update(default_alerts).where(defaults.tenant_id.in_(new)).values(is_new=False)
    return list(connection.scalars(taken.returning(defaults.tenant_id)))
