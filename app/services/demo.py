"""The demo: one simulated patient, whose readings keep coming."""

import time

from app.glucose.simulated import simulate
from app.glucose.units import DAY_S
from app.ingest.settling.draft import Draft
from app.ingest.settling.settle import Options, settle
from app.services import records as recording
from app.services.context import Context
from app.store import keys, patients, records
from app.store.database import to_time
from app.store.keys import Caller

TENANT, PATIENT = "demo", "simulated"
_SPAN_S = 21 * DAY_S


def start(context: Context) -> tuple[str, str]:
    """Make the patient. Returns a key to the demo tenant, and one to that patient alone."""
    with context.database.transaction() as connection:
        caller = Caller(0, keys.ensure_tenant(connection, TENANT), None)
        patients.put(connection, caller, PATIENT, timezone="UTC", condition="type1", weight_kg=70.0, simulated=True)
        made = keys.create(connection, TENANT), keys.create(connection, TENANT, PATIENT)
    top_up(context, time.time())
    return made


def top_up(context: Context, now_s: float) -> None:
    """Add what the simulated patient has done since their newest reading."""
    with context.database.transaction() as connection:
        patient = patients.get(connection, Caller(0, keys.ensure_tenant(connection, TENANT), None), PATIENT, lock=True)
        span = records.reading_span(connection, patient.id)
        history = simulate(max(now_s - _SPAN_S, span[1] + 1 if span else 0), now_s)
        draft = Draft()
        for time_s, glucose in zip(history.time_s, history.glucose_mg_dl, strict=True):
            draft.reading(0, to_time(time_s), glucose, "mg/dL")
        for time_s, carbs_g, protein_g, fat_g, fiber_g, _ in history.meals:
            nutrients = {"carbs_g": carbs_g, "protein_g": protein_g, "fat_g": fat_g, "fiber_g": fiber_g}
            draft.meal(0, to_time(time_s), nutrients, "Simulated meal")
        recording.store(connection, patient, settle(draft, Options("UTC", now_s)))
