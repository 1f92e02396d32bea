"""A running service with one tenant's many simulated patients, who are copies of one with a long record."""

import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import psycopg

from app.cli.serving import WORKER_NICENESS
from app.embedded_postgres.lifetime import embedded
from app.glucose.history import ScheduleStep, Therapy
from app.glucose.simulated import simulate
from app.glucose.units import DAY_S
from app.models.alerts.rules import RECOMMENDED_CHANCE
from app.services.context import Context
from app.services.jobs import attempts
from app.settings import Settings
from app.store.db.database import Database
from app.store.patients.patients import set_therapy
from app.worker.tasks import work_for
from tests.processes.harness import Deployment, connect, wait_for
from tests.support import meals_of, ok, readings_of

ORIGINAL = "long"
RECORD_DAYS = 120
_SETTINGS = {"rate_limit_per_minute": 10**9, "stalled_job_s": 30, "webhook_allow": "127.0.0.1/32"}
_AHEAD_S = 3 * 3600  # the simulation goes on past the present, for the readings that a benchmark sends

# The copies are p1, p2, ..., with the ids 1, 2, ...
_PATIENTS = """INSERT INTO patients (tenant_id, name, timezone, condition)
    SELECT id, 'p' || number, 'Europe/Berlin', 'type1'
    FROM tenants, generate_series(1, %(count)s) number ORDER BY number"""
_ORIGINAL_ID = f"(SELECT id FROM patients WHERE name = '{ORIGINAL}')"
# Each lives the original's life up to a day late and a little higher, so that they do not all eat or go low at once.
_LAG_STEP_S, _LAG_STEPS, _OFFSETS_MG_DL = 300, 288, 40
_SHUFFLE = 97  # prime to the number of lags
_OWN_PART = f"""FROM patients p
    CROSS JOIN LATERAL (SELECT mod(p.id * {_SHUFFLE}, {_LAG_STEPS}) * interval '{_LAG_STEP_S} seconds' AS lag) own
    JOIN {{table}} r ON r.patient_id = {_ORIGINAL_ID}
        AND r.time > to_timestamp(%(start)s) - lag AND r.time <= to_timestamp(%(end)s) - lag
    WHERE p.name <> '{ORIGINAL}' AND ({{which}})"""
_READINGS = f"""INSERT INTO readings SELECT p.id, r.time + lag, glucose_mg_dl + mod(p.id, {_OFFSETS_MG_DL}), 0
    {_OWN_PART} ORDER BY {{order}}"""
_MEALS = f"INSERT INTO meals (patient_id, time, carbs_g) SELECT p.id, r.time + lag, carbs_g {_OWN_PART}"
_CALIBRATIONS = f"""INSERT INTO calibrations
    (patient_id, base_version, data_until, kind, method, version, manifest, arrays)
    SELECT p.id, base_version, data_until - interval '1 day', kind, method, version || p.id, manifest, arrays
    FROM patients p, calibrations c WHERE c.patient_id = {_ORIGINAL_ID} AND p.id <> c.patient_id
    AND method IN ('quantile_net', 'rise_net')"""
_UP_TO_DATE = """UPDATE patients
    SET calibrated_until = now() - interval '2 hours', risk_due_at = now() + interval '1 hour',
    first_reading_at = now() - interval '60 days', newest_reading_at = now(), newest_glucose_mg_dl = 120"""
_ALERTS = """INSERT INTO alerts (patient_id, low_soon_chance, low_mg_dl, high_mg_dl, stale_min)
    SELECT id, %(chance)s, 70, 250, 30 FROM patients"""
_SCHEDULE = (
    ScheduleStep(0, 0.8, 50, 12),
    ScheduleStep(6 * 3600, 1.2, 40, 9),
    ScheduleStep(11 * 3600, 1.0, 45, 12),
    ScheduleStep(21 * 3600, 0.9, 50, 12),
)
_PUMP_THERAPY = Therapy(insulin_sensitivity_mg_dl=45, carb_ratio_g=12, basal_units_a_day=23.7, schedule=_SCHEDULE)
# A closed loop sets a rate at each reading: a suspend at 80 mg/dL or less, and one more unit an hour for each 50 above.
_RATES = """INSERT INTO rates (patient_id, time, units_an_hour, duration_min)
    SELECT patient_id, time, greatest(glucose_mg_dl - 80, 0) / 50, 5 FROM readings
    WHERE patient_id BETWEEN %(first)s AND %(last)s ORDER BY time"""


class Clinic:
    """Each copy has a calibration under a name of its own, and no records until `copy_records`."""

    def __init__(self, folder: Path, stack: ExitStack, patients: int, *serve_options: str) -> None:
        self.names = [f"p{number}" for number in range(1, patients + 1)]
        self.database_url = stack.enter_context(embedded(folder / "data"))
        self.context = Context.open(Settings(), Database(self.database_url))
        self.deployment = stack.enter_context(Deployment(folder, **_SETTINGS))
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

    def rows(self, query: str) -> list[tuple[Any, ...]]:
        with psycopg.connect(self.database_url) as connection:
            return connection.execute(query).fetchall()

    def copy_records(self, from_days_ago: float, to_days_ago: float = 0, *, which: str = "true") -> None:
        """The last day's rows interleave on disk, as live ones do. `which` is a condition on the patient `p`."""
        period = {"start": self.made_at_s - from_days_ago * DAY_S, "end": self.made_at_s - to_days_ago * DAY_S}
        order = "1, 2" if to_days_ago else "2"
        self.sql(_READINGS.format(table="readings", which=which, order=order), **period)
        self.sql(_MEALS.format(table="meals", which=which), **period)

    def glucose_mg_dl(self, number: int, at_s: float) -> int:
        """What a copy's sensor reads."""
        lag_s = number * _SHUFFLE % _LAG_STEPS * _LAG_STEP_S
        original_mg_dl = np.interp(at_s - lag_s, self.simulation.time_s, self.simulation.glucose_mg_dl)
        return round(original_mg_dl) + number % _OFFSETS_MG_DL

    def set_alerts(self) -> None:
        """Give everyone all four rules."""
        self.sql(_ALERTS, chance=RECOMMENDED_CHANCE)

    @contextmanager
    def on_pumps(self, numbers: range) -> Iterator[None]:
        """Meanwhile these copies have therapy settings, and a rate for each of their readings."""
        self._set_therapy(numbers, _PUMP_THERAPY)
        self.sql(_RATES, first=numbers[0], last=numbers[-1])
        yield
        self.sql("TRUNCATE rates")
        self._set_therapy(numbers, None)

    def _set_therapy(self, numbers: range, therapy: Therapy | None) -> None:
        with self.context.database.transaction() as connection:
            for number in numbers:
                set_therapy(connection, number, therapy)

    def start_worker(self) -> subprocess.Popen[bytes]:
        """At the priority at which `glycast serve` runs its own."""
        worker = self.deployment.start("worker")
        psutil.Process(worker.pid).nice(WORKER_NICENESS)
        wait_for(lambda: "worker started" in worker.log.read_text())
        return worker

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
        job = attempts.begin(self.context, job_id)
        attempts.attempt(self.context, job, work_for(job))
