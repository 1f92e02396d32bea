"""Every route, found from the OpenAPI document, against no key, another tenant and another patient."""

import re
import time
from unittest.mock import AsyncMock

import pytest
import sqlalchemy as sa
from fastapi import FastAPI

from app.api.main import ROUTES
from app.services.events import resolver
from app.store.auth import keys
from app.store.db import tables
from tests.support import NOON_S, PATIENT, days, iso, ok, problem


def _operations():
    app = FastAPI()
    for module in ROUTES:
        app.include_router(module.router)
    return [(method.upper(), path) for path, methods in app.openapi()["paths"].items() for method in methods]


KEYLESS = {"/healthz", "/readyz", "/metrics", "/api/v1/status", "/api/v1/verifyauth"}
GUARDED = [each for each in _operations() if each[1] not in KEYLESS]
OF_A_PATIENT = [each for each in GUARDED if each[1].startswith("/v1/patients/{id}")]


def send_example(caller, method, path, **names):
    """The request that /docs shows for a route."""
    document = caller.client.app.openapi()
    operation, options = document["paths"][path][method.lower()], {}
    examples = {each["name"]: each["example"] for each in operation.get("parameters", ()) if "example" in each}
    assert {each["name"] for each in operation.get("parameters", ()) if each["required"]} <= set(examples)
    if body := operation.get("requestBody"):
        media_type, content = next(iter(body["content"].items()))
        name = content["schema"].get("$ref", "").rpartition("/")[2]
        shown = content.get("example") or document["components"]["schemas"][name]["examples"][0]
        options = {"json" if "json" in media_type else "content": shown}
    query = {name: value for name, value in examples.items() if f"{{{name}}}" not in path}
    return caller.request(method, path.format(**examples | names), params=query, **options)


@pytest.mark.parametrize(("method", "path"), GUARDED)
@pytest.mark.parametrize("headers", [{}, {"Authorization": "Bearer gly_wrong"}, {"Authorization": "Basic abc"}])
def test_no_key(client, method, path, headers):
    response = client.request(method, re.sub(r"\{\w+\}", "1", path), headers=headers, content=b"{not json")
    problem(response, 401, "unauthorized")
    assert response.headers["www-authenticate"] == "Bearer"


@pytest.mark.parametrize(("method", "path"), OF_A_PATIENT)
def test_other_tenant_and_other_patient(tenant, stranger, method, path):
    tenant.send(days(0.1))
    meal = ok(tenant.post(f"{PATIENT}/meals", meals=[{"time": iso(NOON_S), "carbs_g": 9}]))["ids"][0]
    dose = ok(tenant.post(f"{PATIENT}/insulin", doses=[{"time": iso(NOON_S), "units": 1, "kind": "bolus"}]))["ids"][0]
    before = tenant.get(f"{PATIENT}/export").text
    for caller in (tenant.for_patient("q"), stranger):
        response = send_example(caller, method, path, id="p", meal_id=meal, dose_id=dose)
        if (method, path) == ("PUT", "/v1/patients/{id}") and caller is stranger:
            ok(response)  # the id is free in their own tenant
        else:
            problem(response, 404, "patient_not_found")
    assert tenant.get(f"{PATIENT}/export").text == before


def test_an_entry_is_not_reached_through_another_patient(tenant, stranger):
    meal = ok(tenant.post(f"{PATIENT}/meals", meals=[{"time": iso(NOON_S), "carbs_g": 9}]))["ids"][0]
    stranger.add_patient("p")
    for method in ("GET", "PATCH", "DELETE"):
        problem(stranger.request(method, f"{PATIENT}/meals/{meal}", json={}), 404, "meal_not_found")


def test_lists_jobs_and_batches_show_only_ones_own(tenant, stranger):
    tenant.send(days(1))
    tenant.add_patient("q")
    (job,) = ok(tenant.get("/v1/jobs"))["items"]
    for caller, patients in ((stranger, []), (tenant.for_patient("q"), ["q"])):
        assert [each["id"] for each in ok(caller.get("/v1/patients"))["items"]] == patients
        assert ok(caller.get("/v1/jobs"))["items"] == []
        problem(caller.get(f"/v1/jobs/{job['id']}"), 404, "job_not_found")
        problem(caller.post("/v1/jobs", kind="calibrate", patient_id="p"), 404, "patient_not_found")
        (item,) = ok(caller.post("/v1/forecasts", patient_ids=["p"], at=iso(NOON_S)))["items"]
        assert (item["forecast"], item["problem"]["code"]) == (None, "patient_not_found")


def test_a_patients_key_does_not_reach_the_tenants_models(tenant):
    own = tenant.for_patient("p")
    ok(own.get(PATIENT))
    problem(own.get("/v1/models"), 404, "not_found")
    problem(own.post("/v1/jobs", kind="train", model="forecast"), 404, "not_found")
    problem(send_example(own, "POST", "/v1/models/{kind}/activate"), 404, "not_found")


def test_keys_are_stored_hashed_and_can_be_revoked(tenant, context):
    with context.database.transaction() as connection:
        assert tenant.key[10:] not in str(connection.execute(sa.select(tables.keys)).all())
        assert keys.revoke(connection, tenant.key)
    problem(tenant.get(PATIENT), 401, "unauthorized")


def test_every_example_in_the_docs_works(tenant, monkeypatch):
    monkeypatch.setattr(resolver, "look_up", AsyncMock(return_value=[]))  # as for the example's host, and with no query
    tenant.add_patient("simulated", days(8, time.time()))
    own = tenant.for_patient("simulated")
    names = {"key": own.key}
    ranks = {"PUT": 0, "POST": 1, "GET": 2, "PATCH": 3, "DELETE": 4}

    def turn(operation):
        method, path = operation
        is_erasure = operation == ("DELETE", "/v1/patients/{id}")  # it takes the patient's keys along
        needs_webhook = method == "POST" and path.startswith("/v1/webhooks/")
        return is_erasure, ranks[method], path.startswith("/v1"), needs_webhook, -len(path)

    for method, path in sorted(set(GUARDED) - {("GET", "/v1/events/stream")}, key=lambda each: (turn(each), each)):
        ids = names | {"id": names["key_id"]} if path == "/v1/keys/{id}" else names
        answer = ok(send_example(own if path.startswith("/api") else tenant, method, path, **ids))
        if method == "POST":  # ids come from earlier answers
            made = {"meals": "meal_id", "insulin": "dose_id", "jobs": "job_id", "experiments": "experiment_id"}
            made |= {"keys": "key_id", "webhooks": "webhook_id"}
            if name := made.get(path.rpartition("/")[2]):
                names[name] = answer.get("id") or answer["ids"][0]
