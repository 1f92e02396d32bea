"""Delete the readings that are older than GLYCAST_KEEP_READINGS_DAYS, with what was copied or fitted from them."""

import logging
import time
from collections import Counter
from contextlib import suppress

from app.glucose.units import DAY_S
from app.services.context import Context
from app.services.records.writer import writing
from app.store.auth import audit
from app.store.auth.audit import Actor
from app.store.patients import patients
from app.store.patients.patients import PatientBusy
from app.store.records import expiry

_PATIENTS_A_STEP = 100  # a worker can stop between steps

log = logging.getLogger("glycast.retention")


class ReadingExpirer:
    def __init__(self, context: Context) -> None:
        self._database = context.database
        self._keep_days = context.settings.keep_readings_days
        self._after_id = 0

    def expire_some(self) -> bool:
        """True if there is more to do. A patient who is locked is left to the next pass."""
        if self._keep_days is None:
            return False
        with self._database.transaction() as connection:
            now_s = min(time.time(), expiry.server_time_s(connection))  # one clock that is ahead must delete nothing
            # By whole days, so that a patient is written to once a day and not at every pass.
            before_s = (now_s // DAY_S - self._keep_days) * DAY_S
            step = expiry.patients_with_readings_before(connection, before_s, self._after_id, _PATIENTS_A_STEP)
        self._after_id = max(step, default=0)
        if step:
            self._expire(step, before_s)
        else:
            expiry.truncate_emptied_partitions(self._database)
        return bool(step)

    def _expire(self, patient_ids: list[int], before_s: float) -> None:
        """Each patient has a transaction of their own, since their uploads wait for it."""
        by_tenant: Counter[int] = Counter()
        try:
            for patient_id in patient_ids:
                with suppress(PatientBusy):
                    by_tenant += self._expire_one(patient_id, before_s)
        finally:
            self._tell(by_tenant)

    def _expire_one(self, patient_id: int, before_s: float) -> Counter[int]:
        with self._database.transaction() as connection:
            patient = patients.lock_by_id(connection, patient_id)
            if patient is None:
                return Counter()
            with writing(connection, patient, caller=None) as writer:
                return Counter({patient.tenant_id: writer.expire_readings(before_s)})

    def _tell(self, by_tenant: Counter[int]) -> None:
        for tenant_id, count in by_tenant.items():
            with self._database.transaction() as connection:
                audit.add(connection, Actor(tenant_id, key_id=None), "readings.expired", {"count": count})
        log.info("deleted %d readings that were older than %s days", by_tenant.total(), self._keep_days)
