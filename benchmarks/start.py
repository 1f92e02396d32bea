"""The time from `glycast serve` to its first forecast, cold and warm: python -m benchmarks.start [--runs R]

A cold start has no kernel compiled, and a warm one has all. Each has a database that exists, and a new patient whose
day of readings is uploaded first. The last cold start is left running, to see when the other answers come.
"""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

from app.evaluation.tables import ScoreTable
from tests.processes.harness import Deployment, connect, wait_for
from tests.support import days, ok, readings_of

_LATER_ANSWERS = ("summary", "meal-flags", "forecast?method=physiological")
_TIMED_FORECASTS = 20


class Start:
    """A server that has just given its first forecast."""

    def __init__(self, deployment: Deployment, key: str, kernels: Path) -> None:
        deployment.environment["NUMBA_CACHE_DIR"] = str(kernels)
        self._patient = f"/v1/patients/p{len(deployment.started)}"
        readings = readings_of(days(1, time.time()))
        self._started_s = time.perf_counter()
        self._server = deployment.serve()
        self._client = connect(self._server, key)
        self._client.timeout = None
        ok(self._client.put(self._patient, json={"timezone": "UTC", "condition": "type1"}))
        ok(self._client.post(f"{self._patient}/readings", json={"readings": readings}))
        self.first_forecast_s = self.answered_after_s("forecast")

    def answered_after_s(self, route: str) -> float:
        ok(self._client.get(f"{self._patient}/{route}"))
        return time.perf_counter() - self._started_s

    def forecast_ms(self) -> float:
        get = partial(self._client.get, f"{self._patient}/forecast")
        return 1000 * median(get().elapsed.total_seconds() for _ in range(_TIMED_FORECASTS))

    def compiled_after_s(self) -> float:
        wait_for(lambda: "the compiler has ended" in self._server.log.read_text())
        return time.perf_counter() - self._started_s

    def stop(self) -> None:
        self._server.terminate()
        self._server.wait()


def measure(folder: Path, runs: int) -> list[ScoreTable]:
    starts = ScoreTable(
        f"From the command to the first forecast, the median of {runs} runs",
        ("Start", "First forecast, s", "Slowest and fastest run", "The next forecasts, ms"),
    )
    later = ScoreTable("After a cold start", ("What", "Ready after, s"))
    with Deployment(folder) as deployment:
        key = deployment.key()
        for name in ("Cold", "Warm"):
            first_s, next_ms = [], []
            for run in range(1, runs + 1):
                start = Start(deployment, key, folder / f"kernels-{run if name == 'Cold' else runs}")
                first_s.append(start.first_forecast_s)
                next_ms.append(start.forecast_ms())
                if name == "Cold" and run == runs:
                    _add_later_answers(later, start)
                start.stop()
            spread = f"{max(first_s):.1f} to {min(first_s):.1f}"
            starts.add(name, f"{median(first_s):.1f}", spread, f"{median(next_ms):.1f}")
    return [starts, later]


def _add_later_answers(table: ScoreTable, start: Start) -> None:
    with ThreadPoolExecutor(len(_LATER_ANSWERS)) as threads:
        for route, after_s in zip(_LATER_ANSWERS, threads.map(start.answered_after_s, _LATER_ANSWERS), strict=True):
            table.add(f"`{route}`", f"{after_s:.0f}")
    table.add("Every kernel", f"{start.compiled_after_s():.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    with tempfile.TemporaryDirectory() as folder:
        print(*measure(Path(folder), parser.parse_args().runs), sep="\n\n")
