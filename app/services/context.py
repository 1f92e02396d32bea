"""What the services need of the process that they run in."""

from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Self, TypeVar, cast

from app.models import catalog
from app.models.base import Model
from app.services.alerts.delay_monitor import DelayMonitor
from app.services.events.encryption import Cipher
from app.services.predictions.calibration_cache import CalibrationCache
from app.services.registry.method_use import AskedMethods
from app.settings import Settings
from app.store.auth.access import Access
from app.store.db.database import Connection, Database
from app.store.registry.registry import Registry

Kind = TypeVar("Kind", bound=Model)


class Active(NamedTuple, Generic[Kind]):
    version: str
    model: Kind


@dataclass(frozen=True, slots=True)
class Context:
    settings: Settings
    database: Database
    registry: Registry
    calibrations: CalibrationCache = field(default_factory=CalibrationCache)
    asked_methods: AskedMethods = field(default_factory=AskedMethods)
    alert_delays: DelayMonitor = field(default_factory=DelayMonitor)

    @classmethod
    def open(cls, settings: Settings, database: Database) -> Self:
        database.guard_schema()
        return cls(settings, database, Registry(settings.model_stores))

    @property
    def cipher(self) -> Cipher:
        return Cipher(self.settings.secret_key)

    def note_use(self, access: Access, kind: type[Model], method: str | None) -> None:
        """Call it once a request that names a method has found its patient."""
        self.asked_methods.note(self.database, access, catalog.method_class(kind.kind, method))

    def model_of(self, tenant_id: int, version: str) -> Model:
        """It takes a transaction of its own, and only if the version is not in memory."""
        loaded = self.registry.cached(tenant_id, version)
        if loaded is None:
            with self.database.transaction() as connection:
                loaded = self.registry.load(connection, tenant_id, version)
        return loaded.model

    def active(self, connection: Connection, tenant_id: int, kind: type[Kind], method: str | None) -> Active[Kind]:
        """A tenant's active version of a method, or of the kind's default."""
        method_class = catalog.method_class(kind.kind, method)
        loaded = self.registry.active(connection, tenant_id, kind.kind, method_class.method)
        return Active(loaded.version, cast(Kind, loaded.model))
