"""List a tenant's model versions, and choose among them."""

import sqlalchemy as sa

from app.errors import NotFound
from app.services.context import Answer, Context
from app.store import patients
from app.store import sensors as sensor_store
from app.store.tables import sensors


def listing(context: Context, connection: sa.Connection, tenant_id: int) -> list[Answer]:
    active = set(context.registry.active_versions(connection, tenant_id).values())
    active |= set(connection.scalars(sa.select(sensors.c.active_version).filter_by(tenant_id=tenant_id)))
    return [
        {name: manifest[name] for name in ("kind", "method", "version", "created_at")}
        | {"active": manifest["version"] in active, "shipped": shipped, "manifest": manifest}
        for manifest, shipped in context.registry.manifests(connection, tenant_id)
    ]


def activate(context: Context, connection: sa.Connection, tenant_id: int, kind: str, version: str) -> Answer:
    """Opening the artifact checks it, so a damaged one never becomes active."""
    artifact = context.registry.artifact(connection, tenant_id, version)
    if artifact.manifest["kind"] != kind:
        raise NotFound("version_not_found", f"{version} is a version of {artifact.manifest['kind']}, not of {kind}.")
    if kind == "sensor":
        sensor_store.activate(connection, tenant_id, artifact.manifest["sensor_id"], version)
    else:
        context.registry.activate(connection, tenant_id, artifact)
        patients.mark_outdated(connection, tenant_id)
    return next(item for item in listing(context, connection, tenant_id) if item["version"] == version)
