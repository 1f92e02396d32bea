"""The operator's commands on tenants, and the port of the metrics."""

import subprocess

import httpx2
import pytest
import sqlalchemy as sa

from app.store.db import tables
from tests.processes.harness import GLYCAST, Deployment, connect, free_port
from tests.support import PATIENT, ok, problem, trace


def test_tenants_are_listed_with_their_counts_and_deleted_whole(postgres, context, tenant, stranger, tmp_path):
    tenant.send(trace([100] * 40))
    tenant.add_patient("q", trace([100, 110]))
    stranger.add_patient("p", trace([90]))
    deployment = Deployment(tmp_path, database_url=postgres)
    heading, *lines = (line.split("\t") for line in deployment.run("tenants", "list").stdout.splitlines())
    assert heading == ["tenant", "created", "patients", "readings"]
    counts = {name: counts for name, _, *counts in lines}
    assert (counts[tenant.name], counts[stranger.name]) == (["2", "42"], ["1", "1"])

    command = [*GLYCAST, "tenants", "delete", tenant.name]
    declined = subprocess.run(command, env=deployment.environment, input="n\n", capture_output=True, text=True)
    assert declined.returncode == 1
    assert "(patients: 2, readings: 42)" in declined.stderr
    ok(tenant.get(PATIENT))

    deployment.run("tenants", "delete", tenant.name, "--yes")
    assert tenant.get(PATIENT).status_code == 401
    assert len(stranger.items("readings")) == 1
    with context.database.transaction() as connection:
        for table in (each for each in tables.metadata.tables.values() if "tenant_id" in each.c):
            assert not connection.execute(sa.select(table).filter_by(tenant_id=tenant.id)).all(), table.name
    assert "no such tenant" in deployment.run("tenants", "delete", tenant.name, "--yes", check=False).stderr


@pytest.mark.parametrize("processes", ["1", "2"])
def test_the_metrics_have_a_port_of_their_own(empty_database, tmp_path, processes):
    port = free_port()
    with Deployment(tmp_path, database_url=empty_database.conninfo, metrics_port=port) as deployment:
        public = connect(deployment.serve("--no-worker", "--processes", processes), deployment.key())
        ok(public.get("/v1/patients"))
        for path in ("/metrics", "/%6Detrics", "/metrics%0A"):
            problem(public.get(path, headers={"Host": f"127.0.0.1:{port}"}), 404, "not_found")
        with httpx2.Client(base_url=f"http://127.0.0.1:{port}", headers=public.headers, trust_env=False) as private:
            assert "glycast_queue_depth" in private.get("/metrics").text
            ok(private.get("/readyz"))
            problem(private.get("/v1/patients"), 404, "not_found")


def test_the_metrics_cannot_share_the_public_port(tmp_path):
    port = free_port()
    refused = Deployment(tmp_path, metrics_port=port).run("serve", "--port", port, check=False)
    assert "cannot have the API's port" in refused.stderr
