"""Every recorded release against today's code. record.py says what a release's fixture holds."""

import gzip
import json
from types import SimpleNamespace

import pytest
from starlette.testclient import TestClient

from app.api.main import create_app
from app.services.context import Context
from app.settings import Settings
from tests.processes.harness import Deployment
from tests.release import interface
from tests.release.corrections import (
    as_asked_today,
    leave_out_fat_and_protein,
    leave_the_picture_out_of_the_night,
    leave_weekly_effects_on_the_score,
    understate_serious_lows,
    with_comparable_night_factors,
)
from tests.release.differences import answer_differences, openapi_differences
from tests.release.record import FIXTURES
from tests.support import Tenant, new_database, ok


def read(path):
    return json.loads(gzip.decompress(path.read_bytes()))


@pytest.fixture(scope="module", params=sorted(FIXTURES.iterdir()), ids=lambda folder: folder.name)
def release(request, postgres, tmp_path_factory):
    """The release's backup, restored by the real command and served by today's application."""
    folder = request.param
    recorded = SimpleNamespace(**read(folder / "release.json.gz"), openapi=read(folder / "openapi.json.gz"))
    with new_database(postgres) as database:
        deployment = Deployment(tmp_path_factory.mktemp("restore"), database_url=database.conninfo)
        deployment.run("restore", folder / "backup.dump")
        columns = {name: table["columns"] for name, table in recorded.tables.items()}
        recorded.restored_tables = interface.table_contents(database.conninfo, columns)
        recorded.context = Context.open(Settings(), database)
        with TestClient(create_app(recorded.context)) as recorded.client:
            yield recorded


def send(release, method, path, key="tenant", params=None, body=None, **_recorded):
    headers = {"Authorization": f"Bearer {release.keys[key]}"}
    return release.client.request(method, path, params=params, json=body, headers=headers)


def test_the_backup_restores_and_migrates_whole(release):
    only_while_work_is_due = {"outdated_patients", "nightscout_backlog"}
    assert {name for name, table in release.tables.items() if not table["rows"]} <= only_while_work_is_due
    assert release.restored_tables == release.tables


def test_its_keys_reach_what_they_reached(release):
    expected = {"tenant": 200, "patient": 404, "stranger": 404, "revoked": 401}
    assert {key: send(release, "GET", "/v1/patients/ada", key).status_code for key in expected} == expected
    ok(send(release, "GET", "/v1/patients/di", "patient"))


def test_every_route_parameter_and_field_is_still_there(release):
    assert openapi_differences(release.openapi, ok(release.client.get("/openapi.json"))) == []


def test_every_command_and_flag_is_still_there(release):
    today = interface.commands()
    for command, flags in release.commands.items():
        assert flags.items() <= today[command].items(), command
        added = today[command].keys() - flags.keys()
        assert not any(today[command][flag]["required"] for flag in added), command


def test_every_setting_function_and_error_code_is_still_there(release):
    assert release.settings.items() <= interface.settings().items()
    assert set(release.error_codes) <= set(interface.documented_error_codes())
    today = interface.public_functions()
    for name, parameters in release.functions.items():
        assert today[name][: len(parameters)] == parameters, name


def test_every_version_is_still_there(release):
    listed = {item["version"]: item["manifest"] for item in ok(send(release, "GET", "/v1/models"))["items"]}
    for each in release.versions:
        assert listed.get(each["version"]) == each["manifest"]


def test_every_call_gets_the_answer_that_it_got(release, monkeypatch):
    """In the recorded order, since the calls activate each version in turn."""
    leave_out_fat_and_protein(monkeypatch)
    leave_the_picture_out_of_the_night(monkeypatch)
    leave_weekly_effects_on_the_score(monkeypatch)
    understate_serious_lows(monkeypatch)
    differences = []
    for call in release.calls:
        response = send(release, **as_asked_today(call))
        answer = response.json() if "json" in response.headers["content-type"] else response.text
        where = f"{call['method']} {call['path']} {call['params']} {call['body']}"
        assert response.status_code == call["status"], where
        recorded, answer = map(with_comparable_night_factors, (call["answer"], answer))
        differences += [f"{where}: {each}" for each in answer_differences(recorded, answer)]
    assert differences == [], "\n".join(differences)


def test_old_calibrations_are_described_as_they_were(release):
    for recorded in release.calibrations_of_ada:
        ok(send(release, "POST", f"/v1/models/{recorded['kind']}/activate", body={"version": recorded["version"]}))
        items = ok(send(release, "GET", "/v1/patients/ada/calibration"))["items"]
        (today,) = (item for item in items if item["version"] == recorded["version"])
        assert answer_differences(recorded, today) == []


def test_jobs_that_were_queued_still_run(release):
    finished = Tenant(release.client, release.context, "clinic").run_jobs()
    assert len(finished) >= 4
    assert {job["status"] for job in finished} == {"succeeded"}
