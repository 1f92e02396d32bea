"""The demo: one simulated patient, whose readings keep coming."""

import time
from dataclasses import replace
from typing import NamedTuple

from app.glucose.history import History
from app.glucose.itinerary import IN_UTC
from app.glucose.simulated import simulate
from app.glucose.units import DAY_S
from app.ingest.settling.draft import Draft
from app.ingest.settling.settle import Options, settle
from app.services import storing
from app.services.context import Context
from app.store import keys, patients, readings
from app.store.access import Access
from app.store.database import Connection, to_time

TENANT = "demo"
PATIENT = "simulated"
_WEIGHT_KG = 70.0
_MAX_SIMULATED_S = 21 * DAY_S  # at one time


class DemoKeys(NamedTuple):
    tenant: str
    patient: str  # for any visitor, so it reaches the simulated patient alone and has no `admin`


def start(context: Context) -> DemoKeys:
    """Make the patient if they are new, and bring their record up to now."""
    with context.database.transaction() as connection:
        patient = patients.ensure(connection, _access(connection), PATIENT, IN_UTC.first_timezone)
        patient = replace(patient, simulated=True, condition="type1", weight_kg=_WEIGHT_KG)
        patients.save_details(connection, patient.with_itinerary(IN_UTC))
        demo_keys = DemoKeys(
            tenant=keys.create(connection, TENANT),
            patient=keys.create(connection, TENANT, PATIENT, scopes=("read", "write"), name="The demo's page"),
        )
    top_up(context, time.time())
    return demo_keys


def top_up(context: Context, now_s: float) -> None:
    """Add what the simulated patient has done since their newest reading."""
    with context.database.transaction() as connection:
        patient = patients.get(connection, _access(connection), PATIENT, lock=True)
        start_s = now_s - _MAX_SIMULATED_S
        span = readings.span(connection, patient.id)
        if span is not None:
            start_s = max(start_s, span.newest_s + 1)
        draft = _as_draft(simulate(start_s, now_s))
        storing.store(connection, patient, settle(draft, Options(IN_UTC, now_s)))


def _access(connection: Connection) -> Access:
    return Access.to_tenant(keys.ensure_tenant(connection, TENANT))


def _as_draft(history: History) -> Draft:
    """The simulated records go the way of any upload. No one reads their report, so every row has the number 0."""
    draft = Draft()
    for time_s, glucose_mg_dl in zip(history.time_s, history.glucose_mg_dl, strict=True):
        draft.add_reading(0, to_time(time_s), glucose_mg_dl, "mg/dL")
    for time_s, carbs_g, protein_g, fat_g, fiber_g, _calories in history.meals:
        nutrients = {"carbs_g": carbs_g, "protein_g": protein_g, "fat_g": fat_g, "fiber_g": fiber_g}
        draft.add_meal(0, to_time(time_s), nutrients, "Simulated meal")
    return draft
