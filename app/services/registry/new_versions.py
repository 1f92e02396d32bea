"""Have new versions fitted to the patients at once, as after an upgrade. Their daily jobs would take a day."""

import logging
import math
import time
from datetime import timedelta

from app.glucose.units import HOUR_S, MINUTE_S
from app.models import catalog
from app.services.context import Context
from app.services.jobs import queueing
from app.services.registry import method_use
from app.store.db.database import Connection
from app.store.jobs.jobs import Job
from app.store.patients import patients
from app.store.patients.patients import PatientBusy
from app.store.registry import calibration_refusals, calibrations
from app.store.registry.registry import MethodName

MIN_PAUSE_S = MINUTE_S  # between looks

_MAX_PAUSE_S = HOUR_S
_PATIENTS_A_STEP = 100  # a worker can stop between steps
_LOCKED_PAUSE_S = 0.5
_FITTED_METHODS = [
    MethodName(kind, method)
    for kind, methods in catalog.METHODS.items()
    for method, method_class in methods.items()
    if method_class.calibration_span_s
]

log = logging.getLogger("glycast.jobs")


class NewVersionQueuer:
    """It goes by what is stored, so it also mends what a worker of the release before did beside it."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._waiting: list[int] = []
        self._pause_s: float = MIN_PAUSE_S
        self._next_look_s = -math.inf

    def queue_some(self) -> bool:
        """True if there is more to do. A patient who is locked goes to the back."""
        waiting = self._waiting or self._look_if_due()
        step, rest = waiting[:_PATIENTS_A_STEP], waiting[_PATIENTS_A_STEP:]
        locked = [patient_id for patient_id in step if not self._queue(patient_id)]
        if locked and not rest:
            time.sleep(_LOCKED_PAUSE_S)
        self._waiting = rest + locked
        return bool(self._waiting)

    def _look_if_due(self) -> list[int]:
        """The pause grows by steps, since a look passes over those whose job an older worker may yet take."""
        if time.monotonic() < self._next_look_s:
            return []
        found = self._find_patients()
        self._pause_s = MIN_PAUSE_S if found else min(2 * self._pause_s, _MAX_PAUSE_S)
        self._next_look_s = time.monotonic() + self._pause_s
        return found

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
        shipped = {name: self._context.registry.shipped_version(*name) for name in _FITTED_METHODS}
        min_record = timedelta(seconds=queueing.FIRST_CALIBRATION_AFTER_S)
        with self._context.database.transaction() as connection:
            found = calibration_refusals.patients_with_untried_versions(
                connection, shipped, method_use.FITTED_ONCE_USED.values(), min_record
            )
        if found:
            log.info("fitting new versions to %d patients", len(found))
        return found


def record_failure(context: Context, connection: Connection, job: Job, code: str) -> None:
    """If a job for new versions has failed, they count as tried. The patient's routine jobs go on trying them."""
    is_worth_repeating = code == "readings_deleted"
    if job.patient_id is None or not job.settings.get("only_untried") or is_worth_repeating:
        return
    unused = method_use.unused(connection, job.tenant_id, job.patient_id)
    active = context.registry.active_versions(connection, job.tenant_id)
    untried = {active[name] for name in _FITTED_METHODS if name in active and name not in unused}
    untried -= calibrations.base_versions(connection, job.patient_id)
    untried -= calibration_refusals.reasons(connection, job.patient_id).keys()
    reason = f"The job that was to fit this version failed with the code `{code}`."
    calibration_refusals.replace(connection, job.patient_id, untried, dict.fromkeys(untried, reason))
