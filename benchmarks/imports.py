"""Importing a Clarity file over HTTP, beside a bare COPY of its rows: python -m benchmarks.imports"""

import tempfile
import time
from datetime import UTC, datetime
from functools import partial
from itertools import count
from pathlib import Path

import psycopg

from app.embedded_postgres.lifetime import embedded
from app.evaluation.tables import Table
from app.glucose.simulated import simulate
from app.glucose.units import DAY_S
from benchmarks.timing import seconds
from tests.ingest.samples import CLARITY_HEADER
from tests.processes.harness import Deployment, connect

# For each table that is copied into, the statement that gives the rows a patient's id.
_NEW_PATIENT = {
    "readings": "INSERT INTO patients (tenant_id, name, timezone) VALUES (1, gen_random_uuid(), 'UTC') RETURNING id",
    "heap": "SELECT 1",
}


def _simulated_rows(years: int) -> list[tuple[datetime, float]]:
    """The time and the glucose of each reading, up to the start of yesterday."""
    start_s = (time.time() // DAY_S - 365 * years - 1) * DAY_S
    history = simulate(start_s + 1, start_s + 365 * years * DAY_S)
    times = [datetime.fromtimestamp(time_s, UTC) for time_s in history.time_s]
    return list(zip(times, history.glucose_mg_dl.tolist(), strict=True))


def _clarity_file(rows: list[tuple[datetime, float]]) -> bytes:
    lines = [
        f"{number},{at:%Y-%m-%dT%H:%M:%S},EGV,,,,phone,{glucose:.0f},,,,,{300 * number},A\n"
        for number, (at, glucose) in enumerate(rows, start=1)
    ]
    return (CLARITY_HEADER + "".join(lines)).encode()


def main(folder: Path) -> Table:
    table = Table(
        "Importing simulated readings",
        (
            "Years",
            "Rows",
            "Import, s",
            "COPY into readings, s",
            "Times that",
            "COPY with no index or key, s",
            "Times that",
        ),
    )
    with (
        embedded(folder / "data") as url,
        Deployment(folder, log_level="warning") as deployment,
        psycopg.connect(url) as database,
    ):
        client = connect(deployment.serve("--no-worker"), deployment.key())
        patient_numbers = count()
        database.execute("CREATE TABLE heap (LIKE readings)")

        def measure(years: int) -> None:
            rows = _simulated_rows(years)
            content = _clarity_file(rows)

            def upload() -> None:
                path = f"/v1/patients/p{next(patient_numbers)}"
                client.put(path, json={"timezone": "UTC"})
                assert client.post(f"{path}/imports", content=content).json()["readings"]["stored"] == len(rows)

            def copy(target: str) -> None:
                ((patient_id,),) = database.execute(_NEW_PATIENT[target])
                with database.cursor().copy(f"COPY {target} FROM STDIN") as stream:
                    for at, glucose in rows:
                        stream.write_row((patient_id, at, glucose, 0))
                database.commit()

            import_s = seconds(upload, 3, warm=years == 1)
            cells = [f"{len(rows):,}", f"{import_s:.2f}"]
            for target in _NEW_PATIENT:
                copy_s = seconds(partial(copy, target), 3, warm=False)
                cells += [f"{copy_s:.2f}", f"{import_s / copy_s:.1f}"]
            table.add(years, *cells)

        measure(1)
        measure(10)
    return table


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print(main(Path(name)))
