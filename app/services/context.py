"""What the services need of the process that they run in."""

from dataclasses import dataclass
from typing import Any, Self, TypeVar, cast

import sqlalchemy as sa

from app.errors import Notice
from app.models import catalog
from app.models.base import Model
from app.settings import Settings
from app.store.database import Database
from app.store.registry import Registry

Answer = dict[str, Any]
Kind = TypeVar("Kind", bound=Model)

SIMULATED = Notice("simulated_patient", "This patient is simulated. These are not a real person's readings.")


@dataclass(frozen=True, slots=True)
class Context:
    settings: Settings
    database: Database
    registry: Registry

    @classmethod
    def open(cls, settings: Settings, database: Database) -> Self:
        return cls(settings, database, Registry(settings.model_stores))

    def active(
        self, connection: sa.Connection, tenant_id: int, kind: type[Kind], method: str | None
    ) -> tuple[str, Kind]:
        """A tenant's active version of a method, or of the kind's default."""
        loaded = self.registry.active(connection, tenant_id, kind.kind, catalog.method_class(kind.kind, method).method)
        return loaded.version, cast(Kind, loaded.model)


def provenance(
    model: Model, version: str, personal_version: str | None, notices: list[Notice], *, simulated: bool
) -> Answer:
    """The `model` and `warnings` that every prediction carries."""
    return {
        "model": {
            "kind": model.kind,
            "method": model.method,
            "version": version,
            "personal": personal_version is not None,
            "personal_version": personal_version,
        },
        "warnings": [*notices, SIMULATED] if simulated else notices,
    }
