"""Make, list and show patients."""

import math
from dataclasses import dataclass
from datetime import datetime

from app.glucose.history import Condition
from app.services import queueing
from app.services.paging import Page, PageRequest
from app.store import patients
from app.store.access import Access
from app.store.database import Connection
from app.store.patients import Details, Patient


@dataclass
class PatientOut:
    id: str
    timezone: str
    condition: Condition | None
    weight_kg: float | None
    simulated: bool
    created_at: datetime


def shown(patient: Patient) -> PatientOut:
    return PatientOut(
        id=patient.name,
        timezone=patient.timezone,
        condition=patient.condition,
        weight_kg=patient.weight_kg,
        simulated=patient.simulated,
        created_at=patient.created_at,
    )


def listing(connection: Connection, access: Access, paging: PageRequest[str]) -> Page[PatientOut]:
    found = patients.listing(connection, access, after=paging.after, limit=paging.fetch_limit)
    return paging.page(found, lambda patient: patient.name, shown)


def put(connection: Connection, access: Access, name: str, details: Details) -> PatientOut:
    patient, is_new_or_changed = patients.put(connection, access, name, details)
    if is_new_or_changed:  # the details bear on all of the record, as if each reading had changed
        queueing.calibrate_if_due(connection, patient, changed_s=-math.inf)
    return shown(patient)


def delete(connection: Connection, patient: Patient) -> None:
    patients.delete(connection, patient)
