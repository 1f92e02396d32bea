"""Model versions: the shipped ones on disk, and each tenant's own in Postgres."""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import orjson
import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.errors import NotFound, Unavailable
from app.models import catalog
from app.models.base import Model
from app.store.artifacts import MANIFEST_FILE, Artifact
from app.store.tables import active_models, model_versions

_KEPT_LOADED = 64


@dataclass(frozen=True, slots=True)
class Loaded:
    version: str
    model: Model
    manifest: dict[str, Any]


class Registry:
    """Versions never change, so loaded ones are kept. Which is active is read from Postgres each time."""

    def __init__(self, stores: Sequence[Path]) -> None:
        self._shipped = {
            path.parent.name: Artifact.read(path.parent)
            for store in stores
            for path in store.glob(f"*/*/{MANIFEST_FILE}")
        }
        by_age = sorted(self._shipped.values(), key=lambda artifact: artifact.manifest["created_at"])
        self._newest = {(each.manifest["kind"], each.manifest["method"]): each.version for each in by_age}
        self._loaded: OrderedDict[tuple[int | None, str], Loaded] = OrderedDict()
        self._lock = threading.Lock()

    def shipped_version(self, kind: str, method: str) -> str:
        try:
            return self._newest[kind, method]
        except KeyError:
            detail = f"No {kind} model of the method {method} is installed. Run `glycast train {kind}`."
            raise Unavailable("model_missing", detail) from None

    def shipped(self, kind: str, method: str) -> Loaded:
        version = self.shipped_version(kind, method)
        return self.at_hand(0, version) or self._keep(0, self._shipped[version])

    def is_shipped(self, version: str) -> bool:
        return version in self._shipped

    def at_hand(self, tenant_id: int, version: str) -> Loaded | None:
        """The model if it needs no query."""
        return self._loaded.get((None if version in self._shipped else tenant_id, version))

    def load(self, connection: sa.Connection, tenant_id: int, version: str) -> Loaded:
        return self.at_hand(tenant_id, version) or self._keep(tenant_id, self.artifact(connection, tenant_id, version))

    def active(self, connection: sa.Connection, tenant_id: int, kind: str, method: str) -> Loaded:
        version = self.active_versions(connection, tenant_id).get((kind, method))
        return self.load(connection, tenant_id, version or self.shipped_version(kind, method))

    def active_versions(self, connection: sa.Connection, tenant_id: int) -> dict[tuple[str, str], str]:
        chosen = connection.execute(sa.select(active_models).where(active_models.c.tenant_id == tenant_id))
        return self._newest | {(row.kind, row.method): row.version for row in chosen}

    def artifact(self, connection: sa.Connection, tenant_id: int, version: str) -> Artifact:
        if version in self._shipped:
            return self._shipped[version]
        row = connection.execute(_own(tenant_id, model_versions).where(model_versions.c.version == version)).first()
        if row is None:
            raise NotFound("version_not_found", f"There is no model version {version}. GET /v1/models lists them.")
        return Artifact.parse(row.manifest, row.arrays, version)

    def manifests(self, connection: sa.Connection, tenant_id: int) -> list[tuple[dict[str, Any], bool]]:
        """Each version's manifest, and whether it is a shipped one."""
        own = connection.scalars(_own(tenant_id, model_versions.c.manifest))
        return [(each.manifest, True) for each in self._shipped.values()] + [(orjson.loads(m), False) for m in own]

    def activate(self, connection: sa.Connection, tenant_id: int, artifact: Artifact) -> None:
        kind, method = artifact.manifest["kind"], artifact.manifest["method"]
        slot = {"tenant_id": tenant_id, "kind": kind, "method": method}
        if artifact.version == self._newest.get((kind, method)):  # no row, so that an upgrade's model takes over
            connection.execute(sa.delete(active_models).filter_by(**slot))
        else:
            row = insert(active_models).values(**slot, version=artifact.version)
            connection.execute(row.on_conflict_do_update(index_elements=list(slot), set_={"version": artifact.version}))

    def _keep(self, tenant_id: int, artifact: Artifact) -> Loaded:
        method = catalog.method_class(artifact.manifest["kind"], artifact.manifest["method"])
        loaded = Loaded(artifact.version, method(artifact.weights()), artifact.manifest)
        with self._lock:
            self._loaded[None if artifact.version in self._shipped else tenant_id, artifact.version] = loaded
            if len(self._loaded) > _KEPT_LOADED:
                self._loaded.popitem(last=False)
        return loaded


def add_version(connection: sa.Connection, tenant_id: int, artifact: Artifact, sensor_id: int | None = None) -> None:
    connection.execute(sa.insert(model_versions).values(tenant_id=tenant_id, sensor_id=sensor_id, **artifact.columns()))


def _own(tenant_id: int, what: Any) -> sa.Select[Any]:
    return sa.select(what).where(model_versions.c.tenant_id == tenant_id)
