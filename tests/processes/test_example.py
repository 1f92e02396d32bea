"""The example back end, on a client generated from a real server's document, with a real worker."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.processes.harness import Deployment, connect
from tests.support import ok

ROOT = Path(__file__).parents[2]
EXAMPLES_BIN = ROOT / "build" / "example" / "bin"


@pytest.mark.skipif(not EXAMPLES_BIN.is_dir(), reason="needs `make build/example/.installed`, which `make test` runs")
def test_the_example_is_warned_of_a_low(tmp_path):
    folder = shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns(".venv"))
    with Deployment(tmp_path, webhook_allow="127.0.0.1/32") as deployment:
        server = deployment.serve()
        key = deployment.key()
        client = connect(server, key)
        environment = {"PATH": f"{EXAMPLES_BIN}{os.pathsep}{os.defpath}", "GLYCAST_KEY": key}

        def run(*command):
            ran = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
            assert ran.returncode == 0, ran.stdout + ran.stderr
            return ran.stdout

        generate = ["openapi-python-client", "generate", "--url", f"{server.url}/openapi.json", "--meta", "none"]
        run(
            *generate,
            "--config",
            "generator.yaml",
            "--output-path",
            "glycast_client",
            "--overwrite",
            "--fail-on-warning",
        )
        printed = run("python", "backend.py", server.url)

        assert printed.count(": 1 stored") == 12
        assert re.search(r"Verified glucose\.low_soon at \d+ mg/dL", printed)
        actions = [entry["action"] for entry in ok(client.get("/v1/audit"))["items"]]
        assert actions == ["key.created", "webhook.created", "key.created", "patient.erased", "webhook.deleted"]
