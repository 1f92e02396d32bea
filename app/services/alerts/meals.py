"""Tell of a meal flag that has just been raised, and that no logged meal explains."""

import logging
import time
from datetime import datetime

from app.compiled import NotCompiled
from app.glucose.units import MINUTE_S
from app.services.context import Context
from app.services.events.payloads import EventData, new_event
from app.services.paging import PageRequest
from app.services.predictions import meal_flags
from app.store.alerts import checks
from app.store.alerts.checks import Claimed
from app.store.auth.access import Access
from app.store.db.database import UNREACHABLE, Connection
from app.store.db.periods import Period
from app.store.events import log
from app.store.events.log import NewEvent
from app.store.patients import patients

_MAX_PATIENTS = 20  # in one round
_MAX_AGE_S = 20 * MINUTE_S  # of the flag
_SAME_MEAL_S = 30 * MINUTE_S  # a late reading can move a flag by a little

_log = logging.getLogger("glycast.alerts")


def check_queued(context: Context) -> bool:
    """Do one round of the queued checks, and tell whether there were any."""
    with context.database.transaction() as connection:
        claimed = checks.claim(connection, "meal", _MAX_PATIENTS)
        events = []
        for each in claimed:
            try:
                with connection.begin_nested():
                    event = _event_of(context, connection, each)
            except (*UNREACHABLE, NotCompiled):  # the checks stay queued
                raise
            except Exception:  # or one patient would hold up everyone
                _log.exception("a meal could not be looked for")
                continue
            if event is not None:
                events.append(event)
        log.add(connection, events)
    return bool(claimed)


def _event_of(context: Context, connection: Connection, claimed: Claimed) -> NewEvent | None:
    patient = patients.get(connection, Access.to_tenant(claimed.tenant_id), claimed.patient_name)
    recent = Period(start_s=time.time() - _MAX_AGE_S)
    question = meal_flags.MealFlagsRequest(recent, method=None, sensitivity="normal", unlogged_only=True)
    flags = meal_flags.listing(context, connection, patient, question, PageRequest(limit=1, after=None)).items
    if not flags:
        return None
    (flag,) = flags
    told = log.newest_data(connection, patient.id, "meal.detected")
    if told and (flag.detected_at - datetime.fromisoformat(told["detected_at"])).total_seconds() < _SAME_MEAL_S:
        return None
    data = EventData(
        patient_id=patient.name, detected_at=flag.detected_at, onset=flag.onset, probability=flag.probability
    )
    return new_event(patient.tenant_id, patient.id, "meal.detected", data)
