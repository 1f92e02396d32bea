"""Importing a Clarity file over HTTP, beside a bare COPY of its rows: python -m benchmarks.imports"""

import tempfile
import time
from datetime import UTC, datetime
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

_COPIES = {
    "readings": "INSERT INTO patients (tenant_id, name, timezone) VALUES (1, gen_random_uuid(), 'UTC') RETURNING id",
    "heap": "SELECT 1",
}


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
        client, names = connect(deployment.serve("--no-worker"), deployment.key()), count()
        database.execute("CREATE TABLE heap (LIKE readings)")

        def measure(years: int) -> None:
            start_s = (time.time() // DAY_S - 365 * years - 1) * DAY_S
            history = simulate(start_s + 1, start_s + 365 * years * DAY_S)
            rows = [
                (datetime.fromtimestamp(t, UTC), g)
                for t, g in zip(history.time_s, history.glucose_mg_dl.tolist(), strict=True)
            ]
            lines = (
                f"{i},{at:%Y-%m-%dT%H:%M:%S},EGV,,,,phone,{g:.0f},,,,,{300 * i},A\n"
                for i, (at, g) in enumerate(rows, 1)
            )
            content = (CLARITY_HEADER + "".join(lines)).encode()

            def upload() -> None:
                client.put(path := f"/v1/patients/p{next(names)}", json={"timezone": "UTC"})
                assert client.post(f"{path}/imports", content=content).json()["readings"]["stored"] == len(rows)

            def copy(target: str) -> None:
                ((patient_id,),) = database.execute(_COPIES[target])
                with database.cursor().copy(f"COPY {target} FROM STDIN") as stream:
                    for at, glucose in rows:
                        stream.write_row((patient_id, at, glucose, 0))
                database.commit()

            import_s = seconds(upload, 3, warm=years == 1)
            copies_s = [seconds(lambda target=target: copy(target), 3, warm=False) for target in _COPIES]
            table.add(
                years,
                f"{len(rows):,}",
                f"{import_s:.2f}",
                *(text for s in copies_s for text in (f"{s:.2f}", f"{import_s / s:.1f}")),
            )

        measure(1)
        measure(10)
    return table


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print(main(Path(name)))
