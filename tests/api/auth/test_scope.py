"""Whose key reaches what, for each HTTP method of each route and each `method` of each model.

A clinic has the patient zoe, her neighbour max, a sensor and a version of its own. Each call is made with no key and
with keys that lack a scope or must not reach its subject, and then with the keys that must.
"""

import copy
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import psycopg
import pytest
from fastapi import APIRouter, FastAPI
from fastapi.routing import iter_route_contexts

from app.api.http import routing
from app.models import catalog
from app.models.sensor.estimators import FAMILIES
from app.records.kinds import ENTRY_KINDS
from app.services.events import addresses
from app.store.auth import keys
from app.store.auth.access import ALL_SCOPES, Access
from app.store.events import log, webhooks
from app.store.events.log import NewEvent
from app.store.patients import patients
from tests.api.backstage import add_version, shipped_arrays
from tests.api.nightscout.site import V3App, profile
from tests.support import NOON_S, calm, iso, ok, problem, trace

PATIENT, SENSOR, KEY = "/v1/patients/{id}", "/v1/sensors/{id}", "/v1/keys/{id}"
ZOE, MAX = "/v1/patients/zoe", "/v1/patients/max"
AT, EARLIER = iso(NOON_S), iso(NOON_S - 1800)
MINUTES = [step / 2 for step in range(21)]
TRACE = {"minutes": MINUTES, "voltages": [2 + 2 / (1 + math.exp(minute - 1)) for minute in MINUTES]}
TREATMENT = {"_id": "5f1e2d3c4b5a697887960504", "eventType": "Carb Correction", "created_at": EARLIER, "carbs": 37}
OWN_DATA = None  # in place of an error code: the call succeeds, on what the caller has of their own


@dataclass(frozen=True)
class Call:
    """A request about something of the clinic's, and what the keys of others get for it."""

    verb: str
    route: str
    params: dict = field(default_factory=dict)
    body: object = None
    writes: bool = False  # whether the owner's call changes the clinic's rows
    shows: str | None = None  # a text in the owner's answer that no one else may see
    other_patient: str | None = "patient_not_found"
    other_tenant: str | None = "patient_not_found"
    needs: str | None = None  # its scopes, with spaces between them, if they are not the usual ones

    @property
    def scopes(self):
        """Usually `write` for a call that writes, and `read` for any other."""
        usual = "write" if self.writes else "read"
        return set((usual if self.needs is None else self.needs).split())

    @property
    def method(self):
        """The model's method, if the call names one."""
        options = self.params | (self.body if isinstance(self.body, dict) else {})
        return options.get("method")

    def __str__(self):
        return " ".join(filter(None, [self.verb, self.route, self.method]))


def with_each_method(call, methods):
    """The call as it is, and once more for each method."""
    if call.body is None:
        return [call, *(replace(call, params=call.params | {"method": method}) for method in methods)]
    return [call, *(replace(call, body=call.body | {"method": method}) for method in methods)]


def listing(verb, route, shows, **options):
    """Anyone may ask, and is shown their own."""
    return Call(verb, route, shows=shows, other_patient=OWN_DATA, other_tenant=OWN_DATA, **options)


def of_tenant(verb, route, other_tenant, **options):
    return Call(verb, route, other_patient="not_found", other_tenant=other_tenant, **options)


def calls_on_entries(kind):
    every, one = f"{PATIENT}/{kind.name}", f"{PATIENT}/{kind.name}/{{{kind.noun}_id}}"
    return [
        Call("GET", every),
        Call("POST", every, body={kind.plural: [kind.example | {"time": AT}]}, writes=True),
        Call("DELETE", every, {"from": EARLIER, "to": AT}, writes=True),
        Call("GET", one),
        Call("PATCH", one, body={"time": AT}, writes=True, needs="read write"),
        Call("DELETE", one, writes=True),
    ]


FORECASTS = catalog.METHODS["forecast"]
OF_A_PATIENT = [
    Call("GET", PATIENT),
    Call("PUT", PATIENT, body={"timezone": "Asia/Tokyo"}, writes=True, other_tenant=OWN_DATA),
    Call("PATCH", PATIENT, body={"label": "Zoe"}, writes=True),
    Call("DELETE", PATIENT, writes=True, needs="admin"),
    Call("GET", f"{PATIENT}/export"),
    Call("GET", f"{PATIENT}/export", {"format": "csv"}),
    Call("POST", f"{PATIENT}/imports", body=b"time,glucose (mg/dL)\n2025-06-18 12:05,112\n", writes=True),
    Call("GET", f"{PATIENT}/readings"),
    Call("POST", f"{PATIENT}/readings", body={"readings": [{"time": iso(NOON_S + 300), "glucose": 99}]}, writes=True),
    *(
        Call(
            "POST",
            f"{PATIENT}/readings",
            {"forecast": "true", "method": method},
            body={"readings": []},
            needs="read write",
        )
        for method in FORECASTS
    ),
    Call("DELETE", f"{PATIENT}/readings", {"from": EARLIER, "to": AT}, writes=True),
    *(call for kind in ENTRY_KINDS for call in calls_on_entries(kind)),
    Call("GET", f"{PATIENT}/therapy"),
    Call("PUT", f"{PATIENT}/therapy", body={"insulin_sensitivity_mg_dl": 60, "carb_ratio_g": 15}, writes=True),
    Call("DELETE", f"{PATIENT}/therapy", writes=True),
    Call("GET", f"{PATIENT}/meal-responses"),
    Call("GET", f"{PATIENT}/summary"),
    Call("GET", f"{PATIENT}/calibration"),
    Call("GET", f"{PATIENT}/forecast", {"at": "2025-06-18T12:00"}),  # a local time needs the patient's zone first
    *with_each_method(Call("GET", f"{PATIENT}/forecast", {"at": AT}), FORECASTS),
    *with_each_method(Call("GET", f"{PATIENT}/now", {"at": AT}), FORECASTS),
    *with_each_method(Call("GET", f"{PATIENT}/accuracy", {"from": EARLIER}), FORECASTS),
    *with_each_method(Call("GET", f"{PATIENT}/night-risk", {"at": AT}), catalog.METHODS["night_risk"]),
    *with_each_method(Call("GET", f"{PATIENT}/hypo-risk", {"at": AT}), catalog.METHODS["hypo_risk"]),
    *with_each_method(Call("GET", f"{PATIENT}/meal-flags"), catalog.METHODS["meal_detection"]),
    *with_each_method(
        Call("POST", f"{PATIENT}/meal-forecast", body={"carbs_g": 60, "at": AT}), catalog.METHODS["meal_response"]
    ),
    *with_each_method(listing("POST", "/v1/forecasts", "points", body={"patient_ids": ["zoe"], "at": AT}), FORECASTS),
    *with_each_method(listing("GET", "/v1/hypo-risk", "zoe"), catalog.METHODS["hypo_risk"]),
    listing("GET", "/v1/hypo-risk", "zoe", params={"at": AT}),
    listing(
        "POST",
        "/v1/readings",
        '"stored"',
        body={"patients": [{"patient_id": "zoe", "readings": [{"time": iso(NOON_S + 300), "glucose": 99}]}]},
        writes=True,
    ),
    Call("GET", f"{PATIENT}/alerts"),
    Call("PUT", f"{PATIENT}/alerts", body={"low": {"glucose": 60}}, writes=True),
    Call("DELETE", f"{PATIENT}/alerts", writes=True),
    Call("POST", f"{PATIENT}/alerts/snooze", body={"minutes": 30}, writes=True),
    listing("GET", "/v1/events", "zoe"),
    Call("GET", "/v1/events", {"patient_id": "zoe"}, shows="glucose.high", other_tenant=OWN_DATA),
    listing("GET", "/v1/patients", "zoe"),
    listing("GET", "/v1/overview", "zoe"),
    listing("GET", "/v1/overview", "zoe", params={"search": "ZO", "flag": "no_recent_data"}),
    listing("GET", "/v1/jobs", "zoe"),
    listing("GET", "/v1/jobs", "zoe", params={"patient_id": "zoe"}),
    Call("GET", "/v1/jobs/{job_id}", other_patient="job_not_found", other_tenant="job_not_found"),
    Call("POST", "/v1/jobs", body={"kind": "calibrate", "patient_id": "zoe"}, writes=True),
    Call(
        "POST",
        "/v1/keys",
        body={"patient_id": "zoe", "scopes": ["admin"]},
        writes=True,
        needs="admin",
        other_patient="key_too_wide",
        other_tenant=OWN_DATA,
    ),
    listing("GET", "/v1/key", shows=None, needs=""),
    listing("GET", "/v1/keys", "Zoes spare", needs="admin"),
    Call("DELETE", KEY, writes=True, needs="admin", other_patient="key_not_found", other_tenant="key_not_found"),
]
OF_THE_TENANT = [
    *(
        call
        for kind, methods in catalog.METHODS.items()
        for call in with_each_method(
            of_tenant(
                "POST", "/v1/jobs", OWN_DATA, body={"kind": "train", "model": kind}, writes=True, needs="write admin"
            ),
            methods,
        )
    ),
    of_tenant("GET", "/v1/models", OWN_DATA, shows="ar2-own"),
    of_tenant(
        "POST",
        "/v1/models/{kind}/activate",
        "version_not_found",
        body={"version": "ar2-own"},
        writes=True,
        needs="admin",
    ),
    of_tenant(
        "POST",
        "/v1/webhooks",
        OWN_DATA,
        body={"url": "http://127.0.0.1/", "events": ["risk.changed"]},
        writes=True,
        needs="read admin",
    ),
    of_tenant("GET", "/v1/webhooks", OWN_DATA, shows="clinics-own", needs="admin"),
    of_tenant("GET", "/v1/webhooks/{webhook_id}", "webhook_not_found", needs="admin"),
    of_tenant("DELETE", "/v1/webhooks/{webhook_id}", "webhook_not_found", writes=True, needs="admin"),
    of_tenant("POST", "/v1/webhooks/{webhook_id}/enable", "webhook_not_found", needs="read admin"),
    of_tenant("POST", "/v1/webhooks/{webhook_id}/test", "webhook_not_found", needs="admin"),
    of_tenant("POST", "/v1/webhooks/{webhook_id}/rotate", "webhook_not_found", writes=True, needs="admin"),
    of_tenant("GET", "/v1/alerts", OWN_DATA, shows="333"),
    of_tenant("PUT", "/v1/alerts", OWN_DATA, body={"low": {"glucose": 60}}, writes=True),
    of_tenant("DELETE", "/v1/alerts", OWN_DATA, writes=True),
    of_tenant("GET", "/v1/audit", OWN_DATA, shows="zoe", needs="admin"),
    of_tenant("GET", "/v1/sensors", OWN_DATA, shows="bench"),
    of_tenant("GET", SENSOR, "sensor_not_found"),
    of_tenant("DELETE", SENSOR, "sensor_not_found", writes=True, needs="admin"),
    of_tenant("GET", f"{SENSOR}/experiments", "sensor_not_found"),
    of_tenant(
        "POST",
        f"{SENSOR}/experiments",
        OWN_DATA,
        body={"minutes": MINUTES, "voltages": MINUTES, "concentration": 9},
        writes=True,
    ),
    of_tenant("GET", f"{SENSOR}/experiments/{{experiment_id}}", "sensor_not_found"),
    of_tenant("DELETE", f"{SENSOR}/experiments/{{experiment_id}}", "sensor_not_found", writes=True),
    of_tenant("POST", f"{SENSOR}/calibrate", "sensor_not_found", writes=True),
    *with_each_method(of_tenant("POST", f"{SENSOR}/estimate", OWN_DATA, body=TRACE), FAMILIES),
]
# Here the key names the patient, so another patient's call succeeds on their own records.
OF_AN_UPLOADER = [
    Call("GET", "/api/v1/experiments/test", needs=""),
    *(Call("GET", f"/api/v1/{path}", shows='"sgv":187') for path in ("entries", "entries/sgv", "entries/current")),
    Call("POST", "/api/v1/entries", body=[{"type": "sgv", "sgv": 99, "date": 1000 * (NOON_S + 300)}], writes=True),
    Call("GET", "/api/v1/treatments", shows=TREATMENT["_id"]),
    Call("GET", "/api/v1/treatments", {"find[_id]": TREATMENT["_id"]}, shows=TREATMENT["_id"]),
    *(Call(verb, "/api/v1/treatments", body=[TREATMENT | {"carbs": 50}], writes=True) for verb in ("POST", "PUT")),
    Call("DELETE", "/api/v1/treatments/{treatment_id}", writes=True),
    *(
        Call("DELETE", f"/api/v1/{path}", {"find[date][$gte]": EARLIER}, writes=True)
        for path in ("treatments", "entries", "entries/sgv")
    ),
    *(Call("GET", f"/api/v1/{path}", shows="Zoes") for path in ("profile", "profile/current")),
    *(Call(verb, "/api/v1/profile", body=[profile(60)], writes=True) for verb in ("POST", "PUT")),
    *(Call("GET", f"/api/v3/{path}", needs="") for path in ("status", "version")),
    Call("GET", "/api/v3/lastModified"),
    *(Call("GET", f"/api/v3/{path}") for path in ("{collection}", "{collection}/history/{since_ms}")),
    Call("POST", "/api/v3/{collection}", body={"date": 1000 * NOON_S, "carbs": 8}, writes=True),
    Call("PATCH", "/api/v3/{collection}/{identifier}", body={"carbs": 8}, writes=True, other_patient="not_found"),
    Call("DELETE", "/api/v3/{collection}/{identifier}", writes=True),
    *(
        Call(verb, f"/api/v1/{collection}", body=body, needs=needs)
        for collection in ("devicestatus", "activity")
        for verb, body, needs in (("GET", None, "read"), ("POST", [{}], "write"), ("PUT", [{}], "write"))
    ),
]
TOKEN_EXCHANGE = Call("GET", "/api/v2/authorization/request/{key}", needs="")
STREAM = Call("GET", "/v1/events/stream", {"patient_id": "zoe"})
CALLS = [*OF_A_PATIENT, *OF_THE_TENANT, *OF_AN_UPLOADER, TOKEN_EXCHANGE, STREAM]
KEYLESS = [
    *("/healthz", "/readyz", "/metrics", "/api/v1/status", "/api/v1/verifyauth"),
    *("/", "/page/demo.json", "/page/{name}", "/docs", "/docs/oauth2-redirect", "/openapi.json"),
]

_ZOES = "patient_id IN (SELECT id FROM patients WHERE tenant_id = %(tenant)s AND name = 'zoe')"
_CLINICS_ROWS = {
    "default_alerts": "tenant_id = %(tenant)s",
    "patients": "tenant_id = %(tenant)s AND name = 'zoe'",
    "(SELECT id, tenant_id, revoked_at FROM keys)": "tenant_id = %(tenant)s",  # any call can move a key's last use
    "experiments": "sensor_id IN (SELECT id FROM sensors WHERE tenant_id = %(tenant)s)",
    **dict.fromkeys(("readings", *(kind.plural for kind in ENTRY_KINDS), "calibrations", "alerts"), _ZOES),
    **dict.fromkeys(("nightscout_treatments", "nightscout_profiles", "nightscout_entries"), _ZOES),
    **dict.fromkeys(("jobs", "sensors", "model_versions", "active_models", "webhooks"), "tenant_id = %(tenant)s"),
}


@pytest.fixture
def clinic(tenant, monkeypatch):
    """Zoe has worn a sensor for long enough that every model answers."""
    monkeypatch.setattr(addresses, "may_reach", lambda *_: True)  # so that a webhook can be made on loopback
    tenant.add_patient("zoe", trace([*calm(520, 180), 187], step_min=15))
    ok(tenant.request("PUT", f"{ZOE}/therapy", json={"insulin_sensitivity_mg_dl": 45, "carb_ratio_g": 12}))
    tenant.add_patient("max")
    zoe = tenant.for_patient("zoe")
    ok(zoe.request("POST", "/api/v1/treatments", json=[TREATMENT | {"insulin": 3}]))
    ok(zoe.request("POST", "/api/v1/profile", json={"defaultProfile": "Zoes", "startDate": AT, "store": {}}))
    for kind in ENTRY_KINDS[2:]:  # the treatment has given the first two
        ok(tenant.post(f"{ZOE}/{kind.name}", **{kind.plural: [kind.example | {"time": EARLIER}]}))
    add_version(tenant, "forecast", "ar2", shipped_arrays("forecast", "ar2"), version="ar2-own")
    ok(tenant.request("PUT", f"{ZOE}/alerts", json={"high": {"glucose": 180}}))
    ok(tenant.request("PUT", "/v1/alerts", json={"high": {"glucose": 333}}))
    with tenant.context.database.transaction() as connection:
        zoes_id = patients.get(connection, Access.to_tenant(tenant.id), "zoe").id
        log.add(connection, [NewEvent(tenant.id, zoes_id, "glucose.high", {"patient_id": "zoe"})])
        webhook = webhooks.add(connection, tenant.id, "http://127.0.0.1/clinics-own", ["risk.changed"], "mg/dL", "s")
    ids = {
        "key_id": ok(tenant.post("/v1/keys", patient_id="zoe", scopes=["admin"], name="Zoes spare"))["id"],
        "webhook_id": webhook.id,
        **{f"{kind.noun}_id": tenant.items(kind.name, ZOE)[0]["id"] for kind in ENTRY_KINDS},
        "job_id": tenant.items("jobs", "/v1")[0]["id"],
        "experiment_id": ok(tenant.post("/v1/sensors/bench/experiments", concentration=5, **TRACE))["id"],
        "treatment_id": TREATMENT["_id"],
        "identifier": TREATMENT["_id"],
        "collection": "treatments",
        "since_ms": 0,
        "kind": "forecast",
    }
    return SimpleNamespace(tenant=tenant, zoe=zoe, max=tenant.for_patient("max"), ids=ids)


def rows_of(clinic):
    """What is stored of zoe and of the tenant as a whole."""
    with psycopg.connect(clinic.tenant.context.database.conninfo) as connection:
        return {
            table: sorted(
                connection.execute(f"SELECT t::text FROM {table} t WHERE {own}", {"tenant": clinic.tenant.id})
            )
            for table, own in _CLINICS_ROWS.items()
        }


def send(caller, call, clinic):
    """`caller` is a Tenant, or the client itself for a request with no key."""
    subjects = {SENSOR: "bench", KEY: clinic.ids["key_id"]}
    subject = next((each for start, each in subjects.items() if call.route.startswith(start)), "zoe")
    path = call.route.format(id=subject, **clinic.ids)
    body = {"content": call.body} if isinstance(call.body, bytes) else {"json": call.body}
    return caller.request(call.verb, path, params=call.params, **body)


def holders(call, clinic, patient):
    """A key with just the call's scopes, and for each of those a key with every other scope."""
    scope_sets = [call.scopes or {"admin"}, *(set(ALL_SCOPES) - {scope} for scope in call.scopes)]
    found = [copy.copy(clinic.tenant) for _ in scope_sets]
    with clinic.tenant.context.database.transaction() as connection:
        for holder, scopes in zip(found, scope_sets, strict=True):
            holder.key = keys.create(connection, holder.name, patient, scopes=scopes)
    return found[0], found[1:]


def assert_scopes_missed(callers, call, clinic):
    for caller in callers:
        problem(send(caller, call, clinic), 403, "insufficient_scope")


def assert_kept_out(caller, call, clinic, code):
    response = send(caller, call, clinic)
    if code is OWN_DATA:
        ok(response)
    else:
        problem(response, 403 if code == "key_too_wide" else 404, code)
    assert call.shows is None or call.shows not in response.text


def assert_let_in(caller, call, clinic):
    response = send(caller, call, clinic)
    assert response.is_success, response.text
    assert call.shows is None or call.shows in response.text


def test_every_route_has_a_case(client):
    routes = list(iter_route_contexts(client.app.routes))
    served = {(verb, route.path) for route in routes for verb in route.methods or () if verb != "HEAD"}
    assert served == {(call.verb, call.route) for call in CALLS} | {("GET", path) for path in KEYLESS}
    assert [route.path for route in routes if not route.methods] == ["/static-offline-docs"]


def test_a_route_cannot_be_served_without_a_scope():
    with pytest.raises(LookupError, match="GET /v1/new has no scope"):
        routing.Router().add_api_route("/v1/new", lambda: None)
    with pytest.raises(TypeError, match="checks their scopes"):
        routing.include(FastAPI(), APIRouter())


def test_the_document_names_the_scopes_that_every_call_of_a_route_needs(client):
    for path, operations in ok(client.get("/openapi.json"))["paths"].items():
        for verb, operation in operations.items():
            needed = [call.scopes for call in CALLS if (call.verb, call.route) == (verb.upper(), path)]
            expected = [] if path in KEYLESS else [set.intersection(*needed)]
            assert [set(each["key"]) for each in operation["security"]] == expected, (verb, path)


def test_every_route_that_takes_a_method_has_cases_that_name_one(client):
    document = ok(client.get("/openapi.json"))

    def takes_a_method(operation):
        names = [parameter["name"] for parameter in operation.get("parameters", ())]
        for content in operation.get("requestBody", {}).get("content", {}).values():
            named = content["schema"].get("$ref", "").rpartition("/")[2]
            names += document["components"]["schemas"].get(named, content["schema"]).get("properties", ())
        return "method" in names

    offered = {
        (verb.upper(), path)
        for path, operations in document["paths"].items()
        for verb, operation in operations.items()
        if takes_a_method(operation)
    }
    assert offered == {(call.verb, call.route) for call in CALLS if call.method}


@pytest.mark.parametrize("call", OF_A_PATIENT, ids=str)
def test_only_a_patient_and_their_tenant_reach_what_is_the_patients(client, clinic, stranger, call):
    holder, lacking = holders(call, clinic, "zoe")
    before = rows_of(clinic)
    problem(send(client, call, clinic), 401, "unauthorized")
    assert_scopes_missed(lacking, call, clinic)
    assert_kept_out(clinic.max, call, clinic, call.other_patient)
    assert_kept_out(stranger, call, clinic, call.other_tenant)
    erases_own_key = (call.verb, call.route) == ("DELETE", PATIENT)
    assert_kept_out(stranger.for_patient("zoe"), call, clinic, OWN_DATA if erases_own_key else call.other_tenant)
    assert rows_of(clinic) == before

    assert_let_in(holder, call, clinic)
    assert (rows_of(clinic) != before) == call.writes
    if call.verb != "DELETE":  # nothing is deleted twice
        assert_let_in(clinic.tenant, call, clinic)


@pytest.mark.parametrize("call", OF_THE_TENANT, ids=str)
def test_only_a_tenant_reaches_what_is_the_tenants(client, clinic, stranger, call):
    holder, lacking = holders(call, clinic, patient=None)
    before = rows_of(clinic)
    problem(send(client, call, clinic), 401, "unauthorized")
    assert_scopes_missed(lacking, call, clinic)
    assert_kept_out(clinic.zoe, call, clinic, call.other_patient)
    assert_kept_out(stranger, call, clinic, call.other_tenant)
    assert rows_of(clinic) == before

    assert_let_in(holder, call, clinic)
    assert (rows_of(clinic) != before) == call.writes


@pytest.mark.parametrize("call", OF_AN_UPLOADER, ids=str)
def test_an_uploader_reaches_only_the_patient_of_its_key(client, clinic, stranger, call):
    stranger.add_patient("zoe")
    holder, lacking = holders(call, clinic, "zoe")
    before = rows_of(clinic)
    problem(send(client, call, clinic), 401, "unauthorized")
    assert_scopes_missed(lacking, call, clinic)
    problem(send(clinic.tenant, call, clinic), 401, "patient_key_needed")
    problem(send(stranger, call, clinic), 401, "patient_key_needed")
    code = "not_found" if call.other_patient == "not_found" else OWN_DATA
    assert_kept_out(clinic.max, call, clinic, code)
    assert_kept_out(stranger.for_patient("zoe"), call, clinic, code)
    assert rows_of(clinic) == before

    assert_let_in(holder, call, clinic)
    assert (rows_of(clinic) != before) == call.writes


def test_the_stream_is_refused_without_a_key_or_its_scope_and_for_another_patient(client, clinic):
    problem(send(client, STREAM, clinic), 401, "unauthorized")
    assert_scopes_missed(holders(STREAM, clinic, "zoe")[1], STREAM, clinic)
    problem(send(clinic.max, STREAM, clinic), 404, "patient_not_found")


def test_the_stream_shows_an_event_only_to_its_patient_and_their_tenant(clinic, stranger):
    """The test client returns a response only when it is whole, so these keys expire soon."""
    options = {"scopes": ["read"], "expires_at": datetime.now(UTC) + timedelta(seconds=3)}
    owners = [clinic.tenant.for_patient(name, **options) for name in ("zoe", None)]
    others = [
        clinic.tenant.for_patient("max", **options),
        *(stranger.for_patient(name, **options) for name in ("zoe", None)),
    ]
    with ThreadPoolExecutor(5) as pool:
        responses = list(pool.map(lambda caller: caller.get(STREAM.route, cursor="evt_0"), owners + others))
    assert {response.status_code for response in responses} == {200}
    assert ["glucose.high" in response.text for response in responses] == [True, True, False, False, False]


def test_a_token_reaches_only_the_patient_of_its_key(client, clinic):
    problem(client.get(TOKEN_EXCHANGE.route.format(key="gly_wrong")), 401, "unauthorized")
    problem(client.get(TOKEN_EXCHANGE.route.format(key=clinic.tenant.key)), 401, "patient_key_needed")
    for caller, deleted in ((clinic.max, 0), (clinic.zoe, 1)):
        answer = ok(V3App(client, caller.key).request("DELETE", f"treatments/{TREATMENT['_id']}"))
        assert answer["deletedCount"] == deleted


def test_the_routes_that_need_no_key_name_no_patient(client, clinic):
    for path in KEYLESS:
        response = client.get(path.format(name="main.js"))
        assert response.is_success, path
        assert "zoe" not in response.text, path


def test_an_id_does_not_reach_across_patients_or_sensors(clinic, stranger):
    """The path is the caller's own, and the id in it is someone else's."""
    stranger.add_patient("zoe")
    ok(stranger.post("/v1/sensors/bench/experiments", concentration=5, **TRACE))
    meal, dose, experiment = (clinic.ids[name] for name in ("meal_id", "dose_id", "experiment_id"))
    before = rows_of(clinic)
    for caller, patient in ((clinic.max, MAX), (stranger, ZOE)):
        problem(caller.request("PATCH", f"{patient}/meals/{meal}", json={"carbs_g": 1}), 404, "meal_not_found")
        for verb in ("GET", "DELETE"):
            problem(caller.request(verb, f"{patient}/meals/{meal}"), 404, "meal_not_found")
            problem(caller.request(verb, f"{patient}/insulin/{dose}"), 404, "dose_not_found")
    for verb in ("GET", "DELETE"):
        problem(stranger.request(verb, f"/v1/sensors/bench/experiments/{experiment}"), 404, "experiment_not_found")
    assert rows_of(clinic) == before


def test_a_sensors_calibration_does_not_serve_its_namesake(tenant, stranger):
    for concentration in range(1, 6):
        voltages = [voltage * concentration / (concentration + 2) for voltage in TRACE["voltages"]]
        ok(tenant.post("/v1/sensors/bench/experiments", concentration=concentration, **TRACE | {"voltages": voltages}))
    ok(tenant.post("/v1/sensors/bench/calibrate"))
    tenant.run_jobs()
    for method in FAMILIES:
        own, other = (
            ok(each.post("/v1/sensors/bench/estimate", method=method, **TRACE)) for each in (tenant, stranger)
        )
        assert own["concentration"] is not None
        assert other["concentration"] is None


def test_erasing_a_patient_spares_their_neighbour_and_their_namesake(clinic, stranger):
    stranger.add_patient("zoe", trace([100]))
    namesake = stranger.for_patient("zoe")
    ok(clinic.tenant.request("DELETE", ZOE))
    problem(clinic.zoe.get(ZOE), 401, "unauthorized")
    ok(clinic.max.get(MAX))
    assert len(namesake.items("readings", ZOE)) == 1
