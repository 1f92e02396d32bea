"""A fleet of simulated patients, with a worker running: python -m benchmarks.fleet [--patients N] [--minutes M]

Every five minutes each patient sends a reading, and then asks for a forecast. Patients come at their own times,
whether or not earlier ones have been answered, and an upload's latency counts from that time. Their daily
calibrations and hourly risks fall due evenly, as in a fleet that has run for long.
"""

import argparse
import asyncio
import tempfile
import time
from collections import deque
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil
import uvloop

from app.cli.serving import WORKER_NICENESS
from app.evaluation.tables import Table
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S
from benchmarks.clinic import Clinic
from benchmarks.load import Connection, Result, get, post
from tests.processes.harness import wait_for
from tests.support import iso

_PERIOD_S = 5 * MINUTE_S
_MAX_IDLE_S = 3  # the server closes a connection after five
# Full records for everyone would not fit the machine. Those whose work falls due during the run have what it reads.
_DAYS_FOR_FORECAST, _DAYS_FOR_RISK, _DAYS_FOR_CALIBRATION = 1.02, 8, 50
# Where in the hour or the day a patient's work falls due, from 0 to 1, unrelated to when they upload.
_RISK_SHARE = "(mod(p.id * 7919, 10007) / 10007.0)"
_CALIBRATION_SHARE = "(mod(p.id * 6007, 9973) / 9973.0)"
_STAGGER = f"""UPDATE patients p SET risk_due_at = now() + {_RISK_SHARE} * interval '1 hour',
    calibrated_until = now() - (1 - {_CALIBRATION_SHARE}) * interval '1 day' - interval '150 seconds'"""
_CATCH_UP = """INSERT INTO readings SELECT id, to_timestamp(%(at)s + (id - 1.0) / %(patients)s * 300),
    %(glucose)s + mod(id, 40), 0 FROM patients WHERE id <= %(patients)s"""
_QUEUED_JOBS = "SELECT count(*) FROM jobs WHERE status = 'queued'"
_OVERDUE_RISKS = "SELECT count(*) FROM patients WHERE risk_due_at < now()"
_CALIBRATED = "SELECT count(*) FROM jobs WHERE status = 'succeeded' AND finished_at > to_timestamp(%(since)s)"
_RISKS = "SELECT count(*) FROM hypo_risks WHERE probability IS NOT NULL AND computed_at > to_timestamp(%(since)s)"


@dataclass
class Latencies:
    uploads_s: list[float] = field(default_factory=list)
    forecasts_s: list[float] = field(default_factory=list)


class Fleet:
    def __init__(self, clinic: Clinic, duration_s: float) -> None:
        self.clinic = clinic
        self.duration_s = duration_s
        self.latencies = Latencies()
        self._idle: deque[tuple[float, Connection]] = deque()

    def prepare(self) -> None:
        clinic = self.clinic
        risk_is_due = f"{_RISK_SHARE} < {(self.duration_s + MINUTE_S) / HOUR_S}"
        calibration_is_due = f"{_CALIBRATION_SHARE} < {(self.duration_s + _PERIOD_S) / DAY_S}"
        clinic.copy_records(_DAYS_FOR_CALIBRATION, _DAYS_FOR_RISK, which=calibration_is_due)
        clinic.copy_records(_DAYS_FOR_RISK, _DAYS_FOR_FORECAST, which=f"{risk_is_due} OR {calibration_is_due}")
        clinic.copy_records(_DAYS_FOR_FORECAST)
        clinic.settle()
        # Filling the database took minutes, for which the readings are added now.
        for at_s in np.arange(time.time() - _PERIOD_S - MINUTE_S, clinic.made_at_s + _PERIOD_S / 2, -_PERIOD_S):
            clinic.sql(_CATCH_UP, at=at_s, patients=len(clinic.names), glucose=self._glucose_mg_dl(at_s))
        clinic.sql(_STAGGER)

    async def run(self) -> None:
        patients = len(self.clinic.names)
        started_s = time.time()
        async with asyncio.TaskGroup() as visits:
            for visit in range(round(self.duration_s / _PERIOD_S * patients)):
                due_s = started_s + visit * _PERIOD_S / patients
                await asyncio.sleep(due_s - time.time())
                visits.create_task(self._visit(visit % patients + 1, due_s))

    async def _visit(self, number: int, due_s: float) -> None:
        path = f"/v1/patients/p{number}"
        reading = {"time": iso(due_s - 1), "glucose": self._glucose_mg_dl(due_s) + number % 40}
        connection = await self._connection()
        await connection.ask(post(f"{path}/readings", {"readings": [reading]}, self.clinic.key), b'"stored":1,')
        stored_s = time.time()
        await connection.ask(get(f"{path}/forecast", self.clinic.key), b'"personal":true')
        self.latencies.uploads_s.append(stored_s - due_s)
        self.latencies.forecasts_s.append(time.time() - stored_s)
        self._idle.append((time.time(), connection))

    async def _connection(self) -> Connection:
        while self._idle:
            since_s, connection = self._idle.pop()
            if time.time() - since_s < _MAX_IDLE_S:
                return connection
            connection.close()
        return await Connection.open(self.clinic.server.url)

    def _glucose_mg_dl(self, at_s: float) -> int:
        simulation = self.clinic.simulation
        return round(np.interp(at_s, simulation.time_s, simulation.glucose_mg_dl))


async def _watch_queues(clinic: Clinic, duration_s: float) -> list[tuple[float, float]]:
    """The queued calibrations and the overdue risks, at the end of each tenth of the run."""
    depths = []
    for _ in range(10):
        await asyncio.sleep(duration_s / 10)
        jobs = await asyncio.to_thread(clinic.sql, _QUEUED_JOBS)
        depths.append((jobs, await asyncio.to_thread(clinic.sql, _OVERDUE_RISKS)))
    return depths


def measure(fleet: Fleet) -> Table:
    clinic = fleet.clinic
    worker = clinic.deployment.start("worker")
    psutil.Process(worker.pid).nice(WORKER_NICENESS)  # as `glycast serve` runs its own
    wait_for(lambda: "worker started" in worker.log.read_text())
    fleet.prepare()

    async def run_and_watch() -> list[tuple[float, float]]:
        _, depths = await asyncio.gather(fleet.run(), _watch_queues(clinic, fleet.duration_s))
        return depths

    started_s = time.time()
    psutil.cpu_percent()
    queued_jobs, overdue_risks = zip(*uvloop.run(run_and_watch()), strict=True)
    busy_cores = psutil.cpu_percent() / 100 * psutil.cpu_count()

    table = Table(f"{len(clinic.names):,} patients for {fleet.duration_s / MINUTE_S:g} minutes", ("Part", "Measured"))
    for part, latencies_s in (("Uploads", fleet.latencies.uploads_s), ("Forecasts", fleet.latencies.forecasts_s)):
        result = Result.of(latencies_s, fleet.duration_s)
        table.add(part, f"{result.per_second:.0f} a second, p50 {result.p50_ms:.1f} ms, p99 {result.p99_ms:.1f} ms")
    table.add("Calibrations done", f"{clinic.sql(_CALIBRATED, since=started_s):.0f}")
    table.add("Calibrations queued, after each tenth", " ".join(f"{depth:.0f}" for depth in queued_jobs))
    table.add("Risks done", f"{clinic.sql(_RISKS, since=started_s):.0f}")
    table.add("Risks overdue, after each tenth", " ".join(f"{depth:.0f}" for depth in overdue_risks))
    table.add("Cores busy, with the load generator", f"{busy_cores:.2f}")
    table.add("The API process, MB", f"{psutil.Process(clinic.server.pid).memory_info().rss / 1e6:.0f}")
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=30_000)
    parser.add_argument("--minutes", type=float, default=10)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        print(measure(Fleet(Clinic(Path(folder), stack, arguments.patients), arguments.minutes * MINUTE_S)))
