"""Have new versions fitted to the patients at once, as after an upgrade. Their daily jobs would take a day."""

import logging
import time
from datetime import timedelta

from app.models import catalog
from app.services.context import Context
from app.services.jobs import queueing
from app.services.registry import method_use
from app.store.patients import patients
from app.store.patients.patients import PatientBusy
from app.store.registry import calibration_refusals
from app.store.registry.registry import MethodName

_PATIENTS_A_STEP = 100  # a worker can stop between steps
_LOCKED_PAUSE_S = 0.5

log = logging.getLogger("glycast.jobs")


class NewVersionFitter:
    """It goes by what is stored, so it also mends what a worker of the release before did beside it."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._waiting: list[int] = []

    def queue_some(self) -> bool:
        """True if there is more to do. A patient who is locked goes to the back."""
        waiting = self._waiting or self._find_patients()
        step, rest = waiting[:_PATIENTS_A_STEP], waiting[_PATIENTS_A_STEP:]
        locked = [patient_id for patient_id in step if not self._queue(patient_id)]
        if locked and not rest:
            time.sleep(_LOCKED_PAUSE_S)
        self._waiting = rest + locked
        return bool(self._waiting)

    def _queue(self, patient_id: int) -> bool:
        """False if the patient is locked."""
        try:
            with self._context.database.transaction() as connection:
                if patient := patients.lock_by_id(connection, patient_id):
                    queueing.calibrate_untried(connection, patient)
        except PatientBusy:
            return False
        return True

    def _find_patients(self) -> list[int]:
        shipped = {
            MethodName(kind, method): self._context.registry.shipped_version(kind, method)
            for kind, methods in catalog.METHODS.items()
            for method, method_class in methods.items()
            if method_class.calibration_span_s
        }
        min_record = timedelta(seconds=queueing.FIRST_CALIBRATION_AFTER_S)
        with self._context.database.transaction() as connection:
            found = calibration_refusals.patients_with_untried_versions(
                connection, shipped, method_use.FITTED_ONCE_USED.values(), min_record
            )
        if found:
            log.info("fitting new versions to %d patients", len(found))
        return found
