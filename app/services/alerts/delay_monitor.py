"""Know whose alerts are delayed, so that an answer can warn of it with no query of its own."""

import time
from contextlib import suppress

from app.errors import Notice
from app.store.alerts import delays, rules
from app.store.alerts.delays import MAX_DELAY_S, Overdue
from app.store.db.database import UNREACHABLE, Connection, Database
from app.store.patients.patients import Patient

POLL_EVERY_S = 1

_DELAYED = Notice(
    "alerts_delayed",
    "This patient's alerts are not being checked or sent in time, so one may come late or not at all. Rely on the "
    "sensor's own alarms.",
)


class DelayMonitor:
    """It keeps the time of the last heartbeat and not a verdict, so it warns also if its polls stop."""

    def __init__(self) -> None:
        self._started_s = self._heard_s = time.monotonic()
        self._overdue = Overdue()

    async def poll(self, database: Database) -> None:
        with suppress(*UNREACHABLE):
            age_s = self._or_since_start(await delays.fetch_heartbeat_age_s(database))
            heard_s = time.monotonic() - age_s
            if age_s <= MAX_DELAY_S:  # or else everyone's are delayed, and the queue may be long
                self._overdue = await delays.overdue(database)
            self._heard_s = heard_s

    def heartbeat_age_s(self, connection: Connection) -> float:
        return self._or_since_start(delays.heartbeat_age_s(connection))

    def notices_from_memory(self, tenant_id: int, patient_name: str, *, has_rules: bool) -> list[Notice]:
        """For a live request, whose own statement has told whether the patient has rules."""
        return [_DELAYED] if has_rules and self._is_delayed(tenant_id, patient_name) else []

    def notices_by_query(self, connection: Connection, patient: Patient) -> list[Notice]:
        """For a request that has a transaction. It looks for the patient's rules only during a delay."""
        is_delayed = self._is_delayed(patient.tenant_id, patient.name)
        return [_DELAYED] if is_delayed and rules.has_any(connection, patient.id) else []

    def _is_delayed(self, tenant_id: int, patient_name: str) -> bool:
        if time.monotonic() - self._heard_s > MAX_DELAY_S:
            return True
        return self._overdue.includes(tenant_id, patient_name)

    def _or_since_start(self, age_s: float | None) -> float:
        """A database's first worker is awaited from the start of this process."""
        return time.monotonic() - self._started_s if age_s is None else age_s
