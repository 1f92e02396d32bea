"""A simulated fleet, with a worker running: python -m benchmarks.fleet [--patients N] [--minutes M] [--alerts]

Every five minutes each patient sends a reading, and then asks for a forecast. Patients come at their own times,
whether or not earlier ones have been answered, and an upload's latency counts from that time. Their daily
calibrations and hourly risks fall due evenly, as in a fleet that has run for long.
"""

import argparse
import asyncio
import gc
import tempfile
import time
from collections import Counter, defaultdict, deque
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import uvloop

from app.evaluation.tables import ScoreTable
from app.glucose.units import DAY_S, HOUR_S, MINUTE_S
from app.services.events.payloads import id_text
from benchmarks.clinic import Clinic
from benchmarks.load import Connection, Result, get, post
from tests.processes.harness import wait_for
from tests.receiver import Receiver
from tests.support import iso, ok

_PERIOD_S = 5 * MINUTE_S
_MAX_IDLE_S = 3  # the server closes a connection after five
# Full records for everyone would not fit the machine. Those whose work falls due during the run have what it reads.
_DAYS_FOR_FORECAST, _DAYS_FOR_RISK, _DAYS_FOR_CALIBRATION = 1.02, 8, 50
# Where in the hour or the day a patient's work falls due, from 0 to 1, unrelated to when they upload.
_RISK_SHARE = "(mod(p.id * 7919, 10007) / 10007.0)"
_CALIBRATION_SHARE = "(mod(p.id * 6007, 9973) / 9973.0)"
_STAGGER = f"""UPDATE patients p SET risk_due_at = now() + {_RISK_SHARE} * interval '1 hour',
    calibrated_until = now() - (1 - {_CALIBRATION_SHARE}) * interval '1 day' - interval '150 seconds'"""
_CATCH_UP = """INSERT INTO readings SELECT id, to_timestamp(time_s), glucose, 0
    FROM unnest(%(times)s::float8[], %(glucose)s::int[]) WITH ORDINALITY sent(time_s, glucose, id)"""
_LOWS_A_SECOND = 2  # with alerts, so many readings are made lows, and their webhooks are timed
_LOW_MG_DL = 50
_QUEUED_CHECKS = "SELECT count(*) FROM checks"
_EVENTS = """SELECT id, type, created_at < (SELECT created_at FROM webhooks), data ->> 'patient_id', data ->> 'time'
    FROM events ORDER BY id"""
_MAX_DRAIN_S = 60  # several tries of a delivery
_QUEUED_JOBS = "SELECT count(*) FROM jobs WHERE status = 'queued'"
_OVERDUE_RISKS = "SELECT count(*) FROM patients WHERE risk_due_at < now()"
_CALIBRATED = "SELECT count(*) FROM jobs WHERE status = 'succeeded' AND finished_at > to_timestamp(%(since)s)"
_RISKS = "SELECT count(*) FROM hypo_risks WHERE probability IS NOT NULL AND computed_at > to_timestamp(%(since)s)"


@dataclass
class Latencies:
    uploads_s: list[float] = field(default_factory=list)
    forecasts_s: list[float] = field(default_factory=list)


class LoggedEvent(NamedTuple):
    id: int
    type: str
    precedes_webhook: bool  # as the job and the risks of the set-up do; it is owed to no one
    patient_name: str | None
    reading_time: str | None


class Fleet:
    def __init__(self, clinic: Clinic, duration_s: float, *, has_alerts: bool) -> None:
        self.clinic = clinic
        self.duration_s = duration_s
        self.has_alerts = has_alerts
        self.latencies = Latencies()
        self.lows_stored_s: dict[tuple[str, str], float] = {}  # by the patient and the reading's time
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
            times_s = np.linspace(at_s, at_s + _PERIOD_S, len(clinic.names), endpoint=False).tolist()
            glucose = [clinic.glucose_mg_dl(number, time_s) for number, time_s in enumerate(times_s, start=1)]
            clinic.sql(_CATCH_UP, times=times_s, glucose=glucose)
        clinic.sql(_STAGGER)

    async def run(self) -> None:
        patients = len(self.clinic.names)
        visits_a_low = max(round(patients / _PERIOD_S / _LOWS_A_SECOND), 1)
        started_s = time.time()
        async with asyncio.TaskGroup() as visits:
            for visit in range(round(self.duration_s / _PERIOD_S * patients)):
                due_s = started_s + visit * _PERIOD_S / patients
                await asyncio.sleep(due_s - time.time())
                lap, index = divmod(visit, patients)
                is_low = self.has_alerts and (index + lap) % visits_a_low == 0
                visits.create_task(self._visit(index + 1, due_s, is_low))

    async def _visit(self, number: int, due_s: float, is_low: bool) -> None:
        path = f"/v1/patients/p{number}"
        measured_at = iso(int(due_s))
        reading = {"time": measured_at, "glucose": _LOW_MG_DL if is_low else self.clinic.glucose_mg_dl(number, due_s)}
        connection = await self._connection()
        await connection.ask(post(f"{path}/readings", {"readings": [reading]}, self.clinic.key), b'"stored":1,')
        stored_s = time.time()
        if is_low:
            self.lows_stored_s[f"p{number}", measured_at] = stored_s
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


async def _watch_queues(clinic: Clinic, duration_s: float) -> dict[str, list[float]]:
    """The depth of each queue at the end of each tenth of the run."""
    queries = {"Calibrations queued": _QUEUED_JOBS, "Risks overdue": _OVERDUE_RISKS, "Checks queued": _QUEUED_CHECKS}
    depths: dict[str, list[float]] = {name: [] for name in queries}
    for _ in range(10):
        await asyncio.sleep(duration_s / 10)
        for name, query in queries.items():
            depths[name].append(await asyncio.to_thread(clinic.sql, query))
    return depths


def _webhook_latencies_s(fleet: Fleet, receiver: Receiver) -> list[float]:
    """From the 2xx of each reading that was made a low. One that fell in an episode under way has no event."""
    arrivals = [(each.event["data"], each.at_s) for each in receiver.received if each.event["type"] == "glucose.low"]
    stored_s = fleet.lows_stored_s
    return [at_s - stored_s[low] for data, at_s in arrivals if (low := (data["patient_id"], data["time"])) in stored_s]


def _settled_events(clinic: Clinic, receiver: Receiver) -> list[LoggedEvent]:
    """The events up to the last upload's check, once they have had time to arrive. Jobs and risks go on after that."""
    wait_for(lambda: not clinic.sql(_QUEUED_CHECKS))
    events = list(map(LoggedEvent._make, clinic.rows(_EVENTS)))
    owed = {id_text(event.id) for event in events if not event.precedes_webhook}
    with suppress(TimeoutError):
        wait_for(lambda: owed <= {each.headers["webhook-id"] for each in receiver.received}, _MAX_DRAIN_S)
    return events


def _fates_of_events(events: list[LoggedEvent], receiver: Receiver) -> Counter[str]:
    arrivals = Counter(each.headers["webhook-id"] for each in receiver.received)
    fates = Counter({"delivered once": 0, "lost": 0})
    for event in events:
        if times := arrivals[id_text(event.id)]:
            fates["delivered once" if times == 1 else "delivered again"] += 1
        else:
            fates[f"{event.type} before the webhook was made" if event.precedes_webhook else "lost"] += 1
    return fates


def _fates_of_lows(fleet: Fleet, events: list[LoggedEvent]) -> Counter[str]:
    """Of the readings that were made lows. One has no event of its own if the patient's last alarm was a low."""
    by_patient = defaultdict(list)
    for event in events:
        if event.type in ("glucose.low_soon", "glucose.low", "glucose.recovered"):
            by_patient[event.patient_name].append(event)
    fates = Counter({"told": 0, "missed": 0})
    for name, time_text in fleet.lows_stored_s:
        measured_at = datetime.fromisoformat(time_text)
        so_far = [each for each in by_patient[name] if datetime.fromisoformat(each.reading_time) <= measured_at]
        if not so_far or so_far[-1].type != "glucose.low":
            fates["missed"] += 1
        else:
            fates["told" if so_far[-1].reading_time == time_text else "in a low under way"] += 1
    return fates


def _listed(fates: Counter[str]) -> str:
    return f"{fates.total():,} in all: " + ", ".join(f"{count:,} {fate}" for fate, count in fates.items())


def _figures(latencies_s: list[float], duration_s: float) -> str:
    result = Result.of(latencies_s, duration_s)
    return f"{len(latencies_s):,} in all, p50 {result.p50_ms:.1f} ms, p99 {result.p99_ms:.1f} ms"


def measure(fleet: Fleet, receiver: Receiver) -> ScoreTable:
    clinic, duration_s = fleet.clinic, fleet.duration_s
    clinic.start_worker()
    fleet.prepare()
    if fleet.has_alerts:
        clinic.set_alerts()
        ok(clinic.client.post("/v1/webhooks", json={"url": receiver.url}))

    async def run_and_watch() -> dict[str, list[float]]:
        _, depths = await asyncio.gather(fleet.run(), _watch_queues(clinic, duration_s))
        return depths

    gc.freeze()
    started_s = time.time()
    psutil.cpu_percent()
    depths = uvloop.run(run_and_watch())
    busy_cores = psutil.cpu_percent() / 100 * psutil.cpu_count()

    table = ScoreTable(f"{len(clinic.names):,} patients for {duration_s / MINUTE_S:g} minutes", ("Part", "Measured"))
    table.add("Uploads", _figures(fleet.latencies.uploads_s, duration_s))
    table.add("Forecasts", _figures(fleet.latencies.forecasts_s, duration_s))
    if fleet.has_alerts:
        events = _settled_events(clinic, receiver)
        table.add("From a low's 2xx to its webhook", _figures(_webhook_latencies_s(fleet, receiver), duration_s))
        table.add("Readings made lows", _listed(_fates_of_lows(fleet, events)))
        table.add("Events", _listed(_fates_of_events(events, receiver)))
    table.add("Calibrations done", f"{clinic.sql(_CALIBRATED, since=started_s):,.0f}")
    table.add("Risks done", f"{clinic.sql(_RISKS, since=started_s):,.0f}")
    for name, at_tenths in depths.items():
        table.add(f"{name}, after each tenth", " ".join(f"{depth:.0f}" for depth in at_tenths))
    table.add("Cores busy, with the load generator", f"{busy_cores:.2f}")
    table.add("The API process, MB", f"{psutil.Process(clinic.server.pid).memory_info().rss / 1e6:.0f}")
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=30_000)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--alerts", action="store_true", help="Give everyone all rules, and send events by webhook.")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        fleet = Fleet(Clinic(Path(folder), stack, asked.patients), asked.minutes * MINUTE_S, has_alerts=asked.alerts)
        print(measure(fleet, stack.enter_context(Receiver())))
