"""What a change of records leaves for the workers: a check of the alert rules, and a risk that falls due.

It is one piece of SQL, which `appending` puts into its own statement and `note` runs after any other change.
"""

from typing import LiteralString, NamedTuple

from app.store.alerts.checks import IS_WATCHED
from app.store.db.database import Connection, driver
from app.store.patients.patients import Patient

# It reads `changed`, which has a patient's `id` and `tenant_id`, and the fields of `NewReadings` and `RiskUpdate`.
# Either may be NULL. A risk is never put off. A patient who had none to come has no figures of the week either, so
# theirs are due at once.
STEPS: LiteralString = f"""
    checked AS (
        INSERT INTO checks (patient_id, kind, reading_at)
        SELECT id, 'rules', to_timestamp(newest_s) FROM changed p WHERE {IS_WATCHED}
    ), noted AS (
        UPDATE patients p SET
            first_reading_at = least(first_reading_at, to_timestamp(first_s)),
            newest_reading_at = greatest(newest_reading_at, to_timestamp(newest_s)),
            newest_glucose_mg_dl = CASE WHEN newest_s IS NULL OR newest_reading_at > to_timestamp(newest_s)
                THEN newest_glucose_mg_dl ELSE newest_mg_dl END,
            risk_due_at = CASE WHEN risk_wait_s IS NULL THEN risk_due_at
                ELSE least(coalesce(risk_due_at, now()), now() + risk_wait_s * interval '1 second') END,
            risk_is_urgent = p.risk_is_urgent OR changed.risk_is_urgent
        FROM changed WHERE p.id = changed.id
        RETURNING p.id, p.tenant_id, p.name, first_reading_at, newest_reading_at, p.calibrated_until
    )"""
_NOTE: LiteralString = f"""
    WITH changed(id, tenant_id, first_s, newest_s, newest_mg_dl, risk_wait_s, risk_is_urgent) AS (
        VALUES (%s::bigint, %s::bigint, %s::float8, %s::float8, %s::real, %s::int, %s::boolean)
    ), {STEPS} SELECT"""


class NewReadings(NamedTuple):
    first_s: float
    newest_s: float
    newest_mg_dl: float


class RiskUpdate(NamedTuple):
    """How soon the patient's stored risk is to be computed again."""

    wait_s: int | None  # None leaves it as it is
    is_urgent: bool = False  # it goes before all that are not


def note(connection: Connection, patient: Patient, added: NewReadings | None, risk: RiskUpdate) -> None:
    driver(connection).execute(_NOTE, (patient.id, patient.tenant_id, *(added or (None, None, None)), *risk))
