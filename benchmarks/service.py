"""Forecasts over HTTP across 1,000 simulated patients, and what a reading costs: python -m benchmarks.service"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median

import httpx2
import psutil
import sqlalchemy as sa

from app.embedded_postgres.lifetime import embedded
from app.evaluation.tables import Table
from app.glucose.simulated import simulate
from app.glucose.units import DAY_S
from app.jobs.tasks import work_for
from app.services import hypo_risk, jobs
from app.services.context import Context
from app.settings import Settings
from app.store.database import Database
from benchmarks.load import Result, load
from benchmarks.timing import seconds
from tests.processes.harness import Deployment, connect, family, free_port, wait_for
from tests.support import iso, meals_of, ok, readings_of

PATIENTS = 1000
NAMES = [f"p{index}" for index in range(1, PATIENTS + 1)]
FORECASTS = [f"/v1/patients/{name}/forecast" for name in NAMES]
# In time order, so that patients' rows interleave on disk as live ones do. The clock moves between two loads,
# so they may overlap by a reading.
_READINGS = """INSERT INTO readings SELECT p.id, r.time, r.glucose_mg_dl + p.id % 40, 0 FROM patients p, readings r
    WHERE r.patient_id = :source AND p.id <= 1000 AND r.time > now() - make_interval(days => :older)
    AND r.time <= now() - make_interval(days => :newer) ORDER BY r.time ON CONFLICT DO NOTHING"""
_CALIBRATIONS = """INSERT INTO calibrations
    (patient_id, base_version, data_until, kind, method, version, manifest, arrays)
    SELECT p.id, base_version, data_until, kind, method, version || p.id, manifest, arrays
    FROM patients p, calibrations WHERE p.id <= 1000 AND method = 'quantile_net'"""


def _serve_bare_route(database_url: str, stack: ExitStack) -> str:
    """Start the baseline's server, and return its URL."""
    port = free_port()
    command = [sys.executable, "-m", "uvicorn", "benchmarks.bare_route:app", "--log-level", "warning"]
    server = subprocess.Popen([*command, "--port", str(port)], env=os.environ | {"BARE_URL": database_url})
    stack.callback(server.terminate)
    url = f"http://127.0.0.1:{port}"
    wait_for(lambda: httpx2.get(f"{url}/readyz", trust_env=False))
    return url


def _median_of(runs: list[Result]) -> Result:
    """The median of each figure on its own."""
    return Result(*map(median, zip(*runs, strict=True)))


def _cpu_s(processes: list[psutil.Process]) -> float:
    times = [process.cpu_times() for process in processes if process.is_running()]
    return sum(each.user + each.system for each in times)


class Bench:
    """1,000 patients with two days of readings and a calibration each, copied from one with 120 days."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        url = stack.enter_context(embedded(folder / "data"))
        self.context = Context.open(Settings(), Database(url))
        self.deployment = stack.enter_context(Deployment(folder, rate_limit_per_minute=10**9))
        self.key = self.deployment.key()
        self.server = self.deployment.serve("--no-worker")
        self.client = connect(self.server, self.key)
        for name in (*NAMES, "long"):
            ok(self.client.put(f"/v1/patients/{name}", json={"timezone": "Europe/Berlin", "condition": "type1"}))
        history = simulate(time.time() - 120 * DAY_S, time.time())
        ok(self.client.post("/v1/patients/long/readings", json={"readings": readings_of(history)}))
        ok(self.client.post("/v1/patients/long/meals", json={"meals": meals_of(history)}))
        self.calibrate(routine=False)
        self.sql(_READINGS, source=PATIENTS + 1, older=2, newer=0)
        self.sql(_CALIBRATIONS)
        self.bare_url = _serve_bare_route(url, stack)

    def sql(self, statement: str, **parameters: object) -> float:
        with self.context.database.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            result = connection.execute(sa.text(statement), parameters)
            return float(result.scalar_one()) if result.returns_rows else 0.0

    def calibrate(self, *, routine: bool) -> None:
        job_id = ok(self.client.post("/v1/jobs", json={"kind": "calibrate", "patient_id": "long"}))["id"]
        self.sql("UPDATE jobs SET settings = CAST(:s AS json)", s='{"routine": true}' if routine else "{}")
        job = jobs.begin(self.context, job_id)
        jobs.attempt(self.context, job, work_for(job))

    def freshen(self) -> None:
        """Keep everyone's newest reading from going stale while the benchmark runs."""
        newest = "SELECT glucose_mg_dl + 1 FROM readings WHERE patient_id = p.id ORDER BY time DESC LIMIT 1"
        self.sql(f"INSERT INTO readings SELECT id, now(), ({newest}), 0 FROM patients p")
        self.sql("VACUUM ANALYZE")
        self.sql("CHECKPOINT")

    def compare(self, table: Table, state: str, connections: int = 32) -> Result:
        """Turn about, so that a slow spell of the machine falls on both."""
        rows = [f"/rows/{index}" for index in range(1, PATIENTS + 1)]
        run = partial(load, connections=connections, duration_s=3)
        bare_runs = []
        our_runs = []
        for _ in range(4):
            bare_runs.append(run(self.bare_url, rows))
            our_runs.append(run(self.server.url, FORECASTS, self.key))
        # The first run of each only warms it up.
        bare = _median_of(bare_runs[1:])
        ours = _median_of(our_runs[1:])
        figures = (f"{ours.per_second:.0f}", f"{ours.p50_ms:.1f}", f"{ours.p99_ms:.1f}", f"{bare.per_second:.0f}")
        table.add(state, connections, *figures, f"{ours.per_second / bare.per_second:.2f}")
        return ours

    def cpu_ms_each(self, send: Callable[[str], httpx2.Response]) -> float:
        """Of the API and Postgres together."""
        postmaster = int((self.deployment.folder / "data/postgres/postmaster.pid").read_text().split()[0])
        processes = [psutil.Process(self.server.pid), *family(postmaster)]
        before_s = _cpu_s(processes)
        for name in NAMES:
            ok(send(name))
        return 1000 * (_cpu_s(processes) - before_s) / PATIENTS


def cost_of_one_forecast(bench: Bench, concurrent: Result) -> Table:
    """`concurrent` is the result of 32 calls at a time."""

    def ask_batch() -> httpx2.Response:
        return bench.client.post("/v1/forecasts", json={"patient_ids": NAMES}).raise_for_status()

    def one_after_another_ms(paths: list[str]) -> float:
        return 1000 / load(bench.server.url, paths, bench.key, connections=1).per_second

    in_batch_ms = 1000 * seconds(ask_batch, 9) / PATIENTS
    costs_ms = {
        "In a batch of 1,000": in_batch_ms,
        "One call after another": one_after_another_ms(FORECASTS),
        "32 calls at a time": 1000 / concurrent.per_second,
        "One patient with 2 days, one call after another": one_after_another_ms(FORECASTS[:1]),
        "One patient with 120 days, one call after another": one_after_another_ms(["/v1/patients/long/forecast"]),
    }
    assert all(item["forecast"]["model"]["personal"] for item in ask_batch().json()["items"])
    table = Table("The cost of one patient's forecast", ("Asked", "ms a patient", "Times the batch"))
    for asked, cost_ms in costs_ms.items():
        table.add(asked, f"{cost_ms:.3f}", f"{cost_ms / in_batch_ms:.1f}")
    return table


def throughput(bench: Bench) -> list[Table]:
    table = Table(
        "Live forecasts", ("State", "Connections", "A second", "p50 ms", "p99 ms", "Bare route, a second", "Of that")
    )
    bench.freshen()
    bench.compare(table, "Idle", 1)
    bench.compare(table, "Idle", 8)
    concurrent = bench.compare(table, "Idle")
    cost_table = cost_of_one_forecast(bench, concurrent)

    bench.sql(_READINGS, source=PATIENTS + 1, older=21, newer=2)
    bench.freshen()
    bench.compare(table, "Ten times the readings")
    bench.sql("UPDATE patients SET risk_due_at = now() + interval '1 hour'")
    job_id = ok(bench.client.post("/v1/jobs", json={"kind": "train", "model": "forecast"}))["id"]
    worker = bench.deployment.start("worker")
    wait_for(lambda: bench.client.get(f"/v1/jobs/{job_id}").json()["progress"])
    bench.compare(table, "While a worker trains")
    assert ok(bench.client.get(f"/v1/jobs/{job_id}"))["status"] == "running"
    worker.terminate()
    worker.wait()
    return [table, cost_table]


def costs(bench: Bench) -> Table:
    table = Table("What one patient costs", ("Part", "Measured"))
    client = bench.client
    bench.sql("UPDATE patients SET calibrated_until = now()")
    reading = {"readings": [{"time": iso(time.time() + 60), "glucose": 121}]}
    storing_ms = bench.cpu_ms_each(lambda name: client.post(f"/v1/patients/{name}/readings", json=reading))
    table.add("Storing a reading, CPU ms", f"{storing_ms:.2f}")
    forecast_ms = bench.cpu_ms_each(lambda name: client.get(f"/v1/patients/{name}/forecast"))
    table.add("A forecast, CPU ms", f"{forecast_ms:.2f}")
    table.add("A daily calibration, s", f"{seconds(lambda: bench.calibrate(routine=True), 3):.2f}")
    table.add("A weekly calibration, s", f"{seconds(lambda: bench.calibrate(routine=False), 3):.2f}")

    def refresh() -> None:
        bench.sql("UPDATE patients SET risk_due_at = now() WHERE name = 'long'")
        hypo_risk.refresh_due(bench.context)

    table.add("An hourly risk, ms", f"{1000 * seconds(refresh):.0f}")
    for name in ("readings", "served_forecasts"):
        size = bench.sql(f"SELECT pg_total_relation_size('{name}') / count(*) FROM {name}")
        table.add(f"A row of {name} with its index, bytes", f"{size:.0f}")
    size = "sum(pg_column_size(arrays) + pg_column_size(manifest))"
    stored = f"SELECT {size} / count(DISTINCT data_until) / 1000 FROM calibrations"
    table.add("A full set of calibrations, kB", f"{bench.sql(f'{stored} WHERE patient_id > 1000'):.0f}")
    trace = {"minutes": list(range(10)), "voltages": [2 + 0.5**minute for minute in range(10)]}
    ok(client.post("/v1/sensors/s/estimate", json=trace))  # loads scikit-learn, the last of its libraries
    table.add("The API process afterwards, MB", f"{psutil.Process(bench.server.pid).memory_info().rss / 1e6:.0f}")
    return table


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        bench = Bench(Path(name), stack)
        print(*throughput(bench), sep="\n\n", flush=True)
        print(f"\n{costs(bench)}")
