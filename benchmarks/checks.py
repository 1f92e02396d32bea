"""How many alert checks a second one worker does, and two: python -m benchmarks.checks [--patients N] [--runs R]

Every patient has a check in the queue, which needs a forecast with their own calibration. The time runs until the last
is committed. The workers meanwhile look for meals where glucose is rising, as they would in service.
"""

import argparse
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import psutil

from app.evaluation.tables import ScoreTable
from benchmarks.clinic import Clinic

_WARM_UP_RUNS = 2  # so that each worker has loaded the model, and has opened most calibrations
_POLL_S = 0.1
_FILL = "INSERT INTO checks (patient_id, kind) SELECT id, 'rules' FROM patients"
_WAITING = "SELECT count(*) FROM checks WHERE kind = ANY(%(kinds)s)"
# A reading that is too old for a forecast would make its check far cheaper.
_FRESHEN = """INSERT INTO readings SELECT id, now(), newest.glucose_mg_dl, 0 FROM patients p CROSS JOIN LATERAL (
        SELECT time, glucose_mg_dl FROM readings WHERE patient_id = p.id ORDER BY time DESC LIMIT 1
    ) newest WHERE newest.time < now() - interval '5 minutes'"""


def _wait_for_none(clinic: Clinic, *kinds: str) -> None:
    while clinic.sql(_WAITING, kinds=list(kinds)):
        time.sleep(_POLL_S)


def _run(clinic: Clinic) -> tuple[float, float]:
    """The checks a second, and the cores that were busy meanwhile."""
    _wait_for_none(clinic, "rules", "meal")
    clinic.sql(_FRESHEN)
    clinic.sql("VACUUM ANALYZE checks, alerts")
    clinic.sql(_FILL)
    psutil.cpu_percent()
    started_s = time.perf_counter()
    _wait_for_none(clinic, "rules")
    per_second = len(clinic.names) / (time.perf_counter() - started_s)
    return per_second, psutil.cpu_percent() / 100 * psutil.cpu_count()


def measure(clinic: Clinic, runs: int) -> ScoreTable:
    clinic.copy_records(from_days_ago=1.05)
    clinic.set_alerts()
    clinic.settle()
    columns = ("Workers", "Checks a second", "Slowest and fastest run", "Cores busy")
    table = ScoreTable(f"Alert checks of {len(clinic.names):,} patients, the median of {runs} runs", columns)
    for workers in (1, 2):
        clinic.start_worker()
        per_second, cores = zip(*[_run(clinic) for _ in range(_WARM_UP_RUNS + runs)][_WARM_UP_RUNS:], strict=True)
        spread = f"{min(per_second):.0f} to {max(per_second):.0f}"
        table.add(workers, f"{median(per_second):.0f}", spread, f"{median(cores):.2f}")
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=5000)
    parser.add_argument("--runs", type=int, default=3)
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        print(measure(Clinic(Path(folder), stack, asked.patients), asked.runs))
