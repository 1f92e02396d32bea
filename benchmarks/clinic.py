"""A running service with one tenant's many simulated patients, who are copies of one with a long record."""

import time
from contextlib import ExitStack
from pathlib import Path

import psycopg

from app.embedded_postgres.lifetime import embedded
from app.glucose.simulated import simulate
from app.glucose.units import DAY_S
from app.jobs.tasks import work_for
from app.services import jobs
from app.services.context import Context
from app.settings import Settings
from app.store.database import Database
from tests.processes.harness import Deployment, connect
from tests.support import meals_of, ok, readings_of

ORIGINAL = "long"
RECORD_DAYS = 120
_AHEAD_S = 3 * 3600  # the simulation goes on past the present, for the readings that a benchmark sends

# The copies are p1, p2, ..., with the ids 1, 2, ...
_PATIENTS = """INSERT INTO patients (tenant_id, name, timezone, condition)
    SELECT id, 'p' || number, 'Europe/Berlin', 'type1'
    FROM tenants, generate_series(1, %(count)s) number ORDER BY number"""
_ORIGINAL_ID = f"(SELECT id FROM patients WHERE name = '{ORIGINAL}')"
_READINGS = f"""INSERT INTO readings SELECT p.id, r.time, r.glucose_mg_dl + mod(p.id, 40), 0 FROM patients p, readings r
    WHERE r.patient_id = {_ORIGINAL_ID} AND p.id <> r.patient_id AND ({{which}})
    AND r.time > to_timestamp(%(start)s) AND r.time <= to_timestamp(%(end)s) ORDER BY {{order}}"""
_MEALS = f"""INSERT INTO meals (patient_id, time, carbs_g) SELECT p.id, m.time, m.carbs_g FROM patients p, meals m
    WHERE m.patient_id = {_ORIGINAL_ID} AND p.id <> m.patient_id AND ({{which}})
    AND m.time > to_timestamp(%(start)s) AND m.time <= to_timestamp(%(end)s)"""
_CALIBRATIONS = f"""INSERT INTO calibrations
    (patient_id, base_version, data_until, kind, method, version, manifest, arrays)
    SELECT p.id, base_version, data_until - interval '1 day', kind, method, version || p.id, manifest, arrays
    FROM patients p, calibrations c WHERE c.patient_id = {_ORIGINAL_ID} AND p.id <> c.patient_id
    AND method IN ('quantile_net', 'rise_net')"""
_UP_TO_DATE = """UPDATE patients
    SET calibrated_until = now() - interval '2 hours', risk_due_at = now() + interval '1 hour',
    first_reading_at = now() - interval '60 days', newest_reading_at = now()"""


class Clinic:
    """Each copy has a calibration under a name of its own, and no records until `copy_records`."""

    def __init__(self, folder: Path, stack: ExitStack, patients: int, *serve_options: str) -> None:
        self.names = [f"p{number}" for number in range(1, patients + 1)]
        self.database_url = stack.enter_context(embedded(folder / "data"))
        self.context = Context.open(Settings(), Database(self.database_url))
        self.deployment = stack.enter_context(Deployment(folder, rate_limit_per_minute=10**9, stalled_job_s=30))
        self.key = self.deployment.key()
        self.server = self.deployment.serve("--no-worker", *serve_options)
        self.client = connect(self.server, self.key)

        self.sql(_PATIENTS, count=patients)
        self.made_at_s = time.time()
        self.simulation = simulate(self.made_at_s - RECORD_DAYS * DAY_S, self.made_at_s + _AHEAD_S)
        record = self.simulation.until(self.made_at_s)
        path = f"/v1/patients/{ORIGINAL}"
        ok(self.client.put(path, json={"timezone": "Europe/Berlin", "condition": "type1"}))
        ok(self.client.post(f"{path}/readings", json={"readings": readings_of(record)}))
        ok(self.client.post(f"{path}/meals", json={"meals": meals_of(record)}))
        self.calibrate_original(routine=True)
        self.sql(_CALIBRATIONS)
        self.sql(_UP_TO_DATE)

    def sql(self, statement: str, **parameters: object) -> float:
        """Commit a statement, and return its first value. Foreign keys go unchecked, which saves half the time."""
        with psycopg.connect(self.database_url, autocommit=True) as connection:
            connection.execute("SET session_replication_role = replica; SET work_mem = '1GB'; SET jit = off")
            cursor = connection.execute(statement, parameters or None)
            return float(cursor.fetchone()[0]) if cursor.description else 0.0

    def copy_records(self, from_days_ago: float, to_days_ago: float = 0, *, which: str = "true") -> None:
        """The last day's rows interleave on disk, as live ones do. `which` is a condition on the patient `p`."""
        period = {"start": self.made_at_s - from_days_ago * DAY_S, "end": self.made_at_s - to_days_ago * DAY_S}
        order = "p.id, r.time" if to_days_ago else "r.time"
        self.sql(_READINGS.format(which=which, order=order), **period)
        self.sql(_MEALS.format(which=which), **period)

    def settle(self) -> None:
        """Do now what Postgres would otherwise catch up on during a measurement."""
        self.sql("VACUUM ANALYZE")
        self.sql("CHECKPOINT")

    def calibrate_original(self, *, routine: bool) -> None:
        job_id = ok(self.client.post("/v1/jobs", json={"kind": "calibrate", "patient_id": ORIGINAL}))["id"]
        if routine:
            self.sql(
                """UPDATE jobs SET automatic = true, settings = '{"routine": true}' WHERE id = %(id)s""", id=job_id
            )
        job = jobs.begin(self.context, job_id)
        jobs.attempt(self.context, job, work_for(job))
