"""schemathesis against a real server: no 500, and no answer outside its schema."""

import re
import subprocess
import sys

from tests.processes.harness import Deployment, connect

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


def test_generated_requests(tmp_path):
    with Deployment(tmp_path, log_level="warning") as deployment:
        server = deployment.serve("--demo", "--no-worker")
        as_a_visitor = {"Host": "glycast.example"}
        uploader_key = connect(server).get("/page/demo.json", headers=as_a_visitor).json()["key"]
        key = re.search(r"gly_\w+", server.log.read_text())[0]
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json", "--checks", CHECKS]
        command += ["--header", f"Authorization: Bearer {key}", "--header", f"api-secret: {uploader_key}"]
        command += ["--seed", "1", "--max-examples", "15", "--phases", "examples,coverage,fuzzing", "--no-color"]
        command += ["--generation-database", "none", "--suppress-health-check", "all", "--request-timeout", "60"]
        # A stream has no end, and a webhook's made-up host would be looked up.
        command += ["--exclude-operation-id", "stream_events", "--exclude-operation-id", "add_webhook"]
        command += ["--exclude-operation-id", "revoke_key"]  # it would revoke the key of this very run
        # Deleting comes last, or the other routes would meet no patient.
        for which in ("--exclude-method", "--include-method"):
            ran = subprocess.run([*command, which, "DELETE"], cwd=tmp_path, capture_output=True, text=True, check=False)
            assert ran.returncode == 0, ran.stdout[-8000:] + ran.stderr[-2000:]
            assert re.search(r"\d\d+ generated", ran.stdout)
