"""An upgrade that ships new versions, on a real API and a real worker."""

import shutil
from contextlib import suppress
from types import SimpleNamespace

from starlette.testclient import TestClient

from app.api.main import create_app
from app.services.context import Context
from app.services.registry import calibration, new_versions
from app.services.registry.new_versions import NewVersionQueuer
from app.settings import Settings, bundled
from app.store.auth.access import Access
from app.store.db import schema
from app.store.patients import patients
from app.store.registry.registry import Registry
from tests.processes.harness import Deployment, connect, wait_for
from tests.support import NOON_S, Tenant, days, iso, ok, trace

DEFAULT_DETECTOR = ("meal_detection", "rise_net")


def release_before(database, folder):
    """It lacks the newest version of the default detector."""
    newest = Registry(Settings().model_stores).shipped_version(*DEFAULT_DETECTOR)
    shutil.copytree(bundled("models_store"), folder, ignore=shutil.ignore_patterns(newest))
    return Context(Settings(), database, Registry([folder]))


def to_be_fitted(database):
    ids = NewVersionQueuer(Context.open(Settings(), database))._find_patients()
    with database.transaction() as connection:
        return [patients.lock_by_id(connection, each).name for each in ids]


def detector(client, name, **params):
    items = ok(client.get(f"/v1/patients/{name}/calibration", params=params))["items"]
    return next(each for each in items if (each["kind"], each["method"]) == DEFAULT_DETECTOR)


def test_a_new_version_is_fitted_with_no_upload_and_the_reason_is_true_meanwhile(empty_database, tmp_path):
    schema.migrate(empty_database)
    before = release_before(empty_database, tmp_path / "store")
    with TestClient(create_app(before)) as old_client:
        tenant = Tenant(old_client, before)
        tenant.add_patient("earlier", days(15, NOON_S - 3600))
        tenant.add_patient("latest", days(15))
        tenant.add_patient("short", days(0.2, NOON_S - 7200))
        tenant.add_patient("new", trace([100, 104]))
        last_old_job = tenant.run_jobs()[-1]["id"]
        old_client.headers["Authorization"] = f"Bearer {tenant.key}"
        assert detector(old_client, "latest")["personal"]

    assert to_be_fitted(empty_database) == ["latest", "earlier", "short"]
    with Deployment(tmp_path, database_url=empty_database.conninfo) as deployment:
        client = connect(deployment.serve("--no-worker"), tenant.key)
        assert not detector(client, "latest")["personal"]
        assert "has yet to be fitted" in detector(client, "latest")["detail"]
        assert "Too little data" in detector(client, "new")["detail"]

        def new_jobs():
            return [each for each in ok(client.get("/v1/jobs"))["items"] if each["id"] > last_old_job]

        with empty_database.transaction() as connection:  # as during an import
            patients.get(connection, Access.to_tenant(tenant.id), "short", lock=True)
            deployment.start("worker")
            wait_for(lambda: len(new_jobs()) == 2)
        wait_for(lambda: sum(each["finished_at"] is not None for each in new_jobs()) == 3)
        results = {job["patient_id"]: job["result"] for job in new_jobs()}
        assert [each["method"] for each in results["latest"]["calibrated"]] == ["rise_net"]
        assert detector(client, "latest")["personal"]
        assert "not in the period" in detector(client, "latest", to=iso(NOON_S - 60))["detail"]
        (refusal,) = results["short"]["skipped"]
        assert detector(client, "short")["detail"].startswith(refusal["reason"])
    assert to_be_fitted(empty_database) == []


def test_a_job_that_fails_is_told_of_and_is_not_queued_again(empty_database, tmp_path, monkeypatch):
    schema.migrate(empty_database)
    before = release_before(empty_database, tmp_path / "store")
    with TestClient(create_app(before)) as client:
        tenant = Tenant(client, before)
        tenant.add_patient("p", days(2))
        tenant.run_jobs()

    tenant.context = Context.open(Settings(), empty_database)
    monkeypatch.setattr(calibration, "_fit", lambda *_: 1 / 0)
    NewVersionQueuer(tenant.context).queue_some()
    with TestClient(create_app(tenant.context), headers={"Authorization": f"Bearer {tenant.key}"}) as tenant.client:
        assert [job["code"] for job in tenant.run_jobs()] == ["internal_error"]
        assert "failed with the code `internal_error`" in detector(tenant.client, "p")["detail"]
    assert to_be_fitted(empty_database) == []


def test_a_worker_looks_again_soon_after_a_find_or_an_error_and_then_ever_less_often(monkeypatch):
    minute, looked_at, queuer = 0, [], NewVersionQueuer(context=None)

    def find_patients():
        looked_at.append(minute)
        if minute == 2:
            raise ConnectionError
        return [1] if minute == 7 else []

    monkeypatch.setattr(new_versions, "time", SimpleNamespace(monotonic=lambda: 60 * minute))
    monkeypatch.setattr(queuer, "_find_patients", find_patients)
    monkeypatch.setattr(queuer, "_queue", lambda _: True)
    for minute in range(200):  # noqa: B007
        with suppress(ConnectionError):
            queuer.queue_some()
    assert looked_at == [0, 2, 3, 7, 8, 10, 14, 22, 38, 70, 130, 190]
