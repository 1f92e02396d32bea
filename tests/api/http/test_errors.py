"""Every error code in docs/errors.md, raised through the product."""

import asyncio
import gzip
import json
import sys
from contextlib import closing
from functools import partial

import httpx2
import numpy as np
import psycopg
import pytest
from starlette.testclient import TestClient

from app.api.main import create_app
from app.errors import Refusal
from app.glucose.units import DAY_S, HOUR_S
from app.models import catalog
from app.models.sensor.estimators import FAMILIES
from app.records.kinds import ENTRY_KINDS
from app.services.context import Context
from app.services.jobs import attempts
from app.services.patients.patients import MAX_JOURNEYS
from app.settings import Settings
from app.store.db import schema
from app.store.db.database import Database
from app.worker.tasks import work_for
from tests.api.backstage import activate_arrays, add_version, shipped_arrays, sql, tenant_with
from tests.api.nightscout.site import Site, treatment
from tests.manual.pages import documented_errors, first_cells, section_of
from tests.support import NOON_S, PATIENT, Tenant, calm, days, iso, ok, problem, trace

MB = 1024 * 1024
AT = iso(NOON_S)
SENSOR = "/v1/sensors/s"
MINUTES = np.linspace(0, 10, 21)
SATURATING_V = [0.5, 0.8, 1.0, 1.15, 1.25]  # the change in voltage of a sound sensor, at rising concentrations
MAX_WAITING = 64  # slow requests of one sort, beside those that run


def settling(change_v=1.0, minutes=MINUTES):
    return {"minutes": minutes.tolist(), "voltages": (3 - change_v * (1 - np.exp(-minutes))).tolist()}


def add_experiment(tenant, concentration, change_v=1.0):
    return tenant.post(f"{SENSOR}/experiments", concentration=concentration, **settling(change_v))


def add_experiment_file(tenant, times):
    table = "time,voltage\n" + "".join(f"{time},2.5\n" for time in times)
    return tenant.request("POST", f"{SENSOR}/experiments?concentration=5", content=table)


def estimate(tenant, minutes, voltages, **options):
    return tenant.post(f"{SENSOR}/estimate", minutes=list(minutes), voltages=list(voltages), **options)


def travel(tenant, timezone):
    return tenant.request("PATCH", PATIENT, json={"timezone": timezone, "timezone_from": AT})


def travel_too_often(tenant):
    journeys = json.dumps([[day * DAY_S, "UTC"] for day in range(MAX_JOURNEYS)])
    sql(tenant, "UPDATE patients SET journeys = %(journeys)s WHERE tenant_id = %(tenant)s", journeys=journeys)
    return travel(tenant, "Asia/Tokyo")


def calibrate_sensor(tenant, changes_v):
    """The finished job, after one experiment for each change in voltage, at rising concentrations."""
    for concentration, change_v in enumerate(changes_v, start=1):
        ok(add_experiment(tenant, concentration, change_v))
    ok(tenant.post(f"{SENSOR}/calibrate"))
    (job,) = tenant.run_jobs()
    return job


def experiment_not_found(tenant):
    experiment = ok(add_experiment(tenant, 5))
    return tenant.get(f"{SENSOR}/experiments/{experiment['id'] + 1}")


def insufficient_data(tenant):
    tenant.send(trace([100, 101]))
    return tenant.get(f"{PATIENT}/forecast", at=AT)


def not_stored(tenant):
    app = tenant.for_patient("p")
    app.post("/api/v3/treatments", identifier="meal", carbs=30)
    return app.request("PATCH", "/api/v3/treatments/meal", json={"carbs": 5000})


def make_a_copy(kind, tenant):
    rows = [kind.example | {"time": time} for time in (AT, iso(NOON_S + DAY_S))]
    _, second_id = ok(tenant.post(f"{PATIENT}/{kind.name}", **{kind.plural: rows}))["ids"]
    return tenant.request("PATCH", f"{PATIENT}/{kind.name}/{second_id}", json={"time": AT})


def ask_for_too_much(tenant):
    site = Site(tenant)
    site.store("treatments", treatment(notes="x" * 30_000))
    copies = """INSERT INTO nightscout_treatments (patient_id, source_id, time, document, modified_at)
        SELECT patient_id, number::text, time, document, modified_at
        FROM nightscout_treatments, generate_series(1, 1200) number
        WHERE patient_id IN (SELECT id FROM patients WHERE tenant_id = %(tenant)s)"""
    sql(tenant, copies)
    return site.request("GET", "treatments?count=2000")


def trace_too_short(tenant):
    assert calibrate_sensor(tenant, SATURATING_V)["status"] == "succeeded"
    return estimate(tenant, **settling(minutes=MINUTES / 100))


def conflicting_experiment(tenant):
    ok(add_experiment(tenant, concentration=5))
    return add_experiment(tenant, concentration=6)


def too_many_experiments(tenant):
    ok(add_experiment(tenant, 5))
    sql(
        tenant,
        """INSERT INTO experiments (sensor_id, minutes, voltages, concentration, digest)
        SELECT id, '{}', '{}', 1, int4send(number) FROM sensors, generate_series(2, 499) number
        WHERE tenant_id = %(tenant)s""",
    )
    ok(add_experiment(tenant, 6, change_v=1.1))  # the 500th
    return add_experiment(tenant, 7, change_v=1.2)


def period_too_long(tenant):
    tenant.send(trace([100, 101], step_min=93 * 24 * 60))
    return tenant.get(f"{PATIENT}/accuracy", **{"from": iso(NOON_S - 93 * DAY_S), "to": AT})


def too_many_patients(tenant):
    sql(
        tenant,
        """INSERT INTO patients (tenant_id, name, timezone, risk_due_at)
        SELECT %(tenant)s, number, 'UTC', now() + interval '1 day' FROM generate_series(2, 501) number""",
    )
    return tenant.get("/v1/hypo-risk", at=AT)


def rate_limited(tenant):
    with tenant_with(Settings(rate_limit_per_minute=1), tenant.context) as limited:
        return limited.get(PATIENT)  # making the patient took the one request


def too_many_jobs(tenant):
    with tenant_with(Settings(max_queued_jobs=1), tenant.context) as limited:
        ok(limited.post("/v1/jobs", kind="train", model="forecast"))
        return limited.post("/v1/jobs", kind="train", model="hypo_risk")


def crowd_of_summaries(tenant, count):
    """The answers to summaries that are asked for in turn, while a lock keeps any of them from ending."""

    async def ask(readings_lock):
        transport = httpx2.ASGITransport(tenant.client.app)
        headers = {"Authorization": f"Bearer {tenant.key}"}
        async with httpx2.AsyncClient(transport=transport, base_url="http://testserver", headers=headers) as client:
            summaries = []
            for _ in range(count):
                summaries.append(asyncio.create_task(client.get(f"{PATIENT}/summary")))
                # A quick request that starts after the summary: by its end, the summary has joined the queue or not.
                ok(await asyncio.create_task(client.get(PATIENT)))
            readings_lock.rollback()
            return await asyncio.gather(*summaries)

    tenant.send(trace(calm(12)))
    with psycopg.connect(tenant.context.database.conninfo) as readings_lock:
        readings_lock.execute("LOCK TABLE readings")
        return tenant.client.portal.call(ask, readings_lock)


def busy(tenant):
    return crowd_of_summaries(tenant, Settings().max_slow_requests + MAX_WAITING + 1)[-1]


def database_unavailable(tenant):
    missing = psycopg.conninfo.make_conninfo(tenant.context.database.conninfo, dbname="never_made")
    with TestClient(create_app(Context.open(Settings(), Database(missing)))) as client:
        return client.get(PATIENT, headers={"Authorization": f"Bearer {tenant.key}"})


def readiness_after(statement, tenant):
    """Of a process on a database of its own."""
    with psycopg.connect(tenant.context.database.conninfo, autocommit=True) as server:
        server.execute(f"CREATE DATABASE {(name := f'of_{tenant.name}')}")
    with closing(Database(psycopg.conninfo.make_conninfo(tenant.context.database.conninfo, dbname=name))) as database:
        schema.migrate(database)
        with database.connect() as connection:
            connection.execute(statement.format(database=name))
        with TestClient(create_app(Context.open(Settings(), database))) as client:
            return client.get("/readyz")


def standby_unavailable(tenant):
    """tests/processes/operations loses a real standby. Here the watchdog is only told so."""
    with tenant_with(Settings(), tenant.context) as own:
        own.context.database._watchdog.is_standby_lost = True
        return own.post(f"{PATIENT}/readings", readings=[{"time": AT, "glucose": 100}])


class NoModelsInstalled(Settings):
    @property
    def model_stores(self):
        return []


def model_missing(tenant):
    with tenant_with(NoModelsInstalled(), tenant.context) as bare:
        return bare.get(f"{PATIENT}/forecast")


def artifact_damaged(tenant):
    version = add_version(tenant, "forecast", "ar2", shipped_arrays("forecast", "ar2"))
    sql(tenant, "UPDATE model_versions SET arrays = substr(arrays, 1, 1000) WHERE tenant_id = %(tenant)s")
    return tenant.post("/v1/models/forecast/activate", version=version)


def artifact_too_new(tenant):
    version = add_version(tenant, "forecast", "ar2", shipped_arrays("forecast", "ar2"), format_version=1000)
    return tenant.post("/v1/models/forecast/activate", version=version)


def too_many_webhooks(tenant):
    with tenant_with(Settings(webhook_allow="127.0.0.1/32"), tenant.context) as own:
        return [own.post("/v1/webhooks", url="http://127.0.0.1/") for _ in range(21)][-1]


def of_a_webhook(action, stored, tenant, times=1, **settings):
    """The last answer to an action on a webhook whose row was given these values."""
    with tenant_with(Settings(webhook_allow="127.0.0.1/32", **settings), tenant.context) as own:
        path = f"/v1/webhooks/{ok(own.post('/v1/webhooks', url='http://127.0.0.1/'))['id']}"
        sql(own, f"UPDATE webhooks SET {stored} WHERE tenant_id = %(tenant)s")
        answers = [own.request("POST", f"{path}/{action}") for _ in range(times)]
        ok(own.request("DELETE", path))  # an encrypted secret would bar the other tests from making webhooks
        return answers[-1]


# For each status and code, a function of a tenant that returns the refused response.
REFUSALS = {
    (400, "not_stored"): not_stored,
    (401, "unauthorized"): lambda tenant: tenant.client.get(PATIENT),
    (401, "patient_key_needed"): lambda tenant: tenant.get("/api/v1/entries"),
    (403, "insufficient_scope"): lambda tenant: tenant.with_scopes("read").request("DELETE", PATIENT),
    (403, "key_too_wide"): lambda tenant: tenant.for_patient("p").post("/v1/keys"),
    (404, "key_not_found"): lambda tenant: tenant.request("DELETE", f"/v1/keys/{2**62}"),
    (404, "not_found"): lambda tenant: tenant.get("/v1/nothing"),
    (404, "patient_not_found"): lambda tenant: tenant.get("/v1/patients/nobody"),
    **{(404, f"{kind.noun}_not_found"): partial(Tenant.get, path=f"{PATIENT}/{kind.name}/1") for kind in ENTRY_KINDS},
    (404, "therapy_not_found"): lambda tenant: tenant.get(f"{PATIENT}/therapy"),
    (404, "job_not_found"): lambda tenant: tenant.get("/v1/jobs/1"),
    (404, "version_not_found"): lambda tenant: tenant.post("/v1/models/forecast/activate", version="none"),
    (404, "sensor_not_found"): lambda tenant: tenant.get(SENSOR),
    (404, "experiment_not_found"): experiment_not_found,
    (404, "webhook_not_found"): lambda tenant: tenant.get("/v1/webhooks/1"),
    (409, "too_many_keys"): lambda tenant: [tenant.post("/v1/keys", patient_id="p") for _ in range(101)][-1],
    (409, "too_many_webhooks"): too_many_webhooks,
    (409, "webhook_disabled"): partial(of_a_webhook, "test", "disabled_at = now()"),
    (409, "webhook_expired"): partial(of_a_webhook, "enable", "expires_at = now()"),
    (409, "too_many_secrets"): partial(of_a_webhook, "rotate", "disabled_at = NULL", times=6),
    (409, "secret_lost"): partial(of_a_webhook, "test", "secret = NULL"),
    (503, "secret_key_missing"): partial(of_a_webhook, "rotate", "secret = 'fernet:a'"),
    (503, "secret_key_wrong"): partial(of_a_webhook, "rotate", "secret = 'fernet:a'", secret_key="k" * 16),
    (422, "url_not_allowed"): lambda tenant: tenant.post("/v1/webhooks", url="https://127.0.0.1/"),
    (405, "method_not_allowed"): lambda tenant: tenant.request("POST", PATIENT),
    (404, "journey_not_found"): lambda tenant: travel(tenant, None),
    (409, "too_many_journeys"): travel_too_often,
    (409, "stale_data"): lambda tenant: tenant.get(f"{PATIENT}/forecast"),
    (409, "insufficient_data"): insufficient_data,
    **{(409, f"duplicate_{kind.noun}"): partial(make_a_copy, kind) for kind in ENTRY_KINDS},
    (413, "answer_too_large"): ask_for_too_much,
    (409, "no_convergence"): lambda tenant: estimate(tenant, range(8), range(8), method="exponential"),
    (409, "trace_too_short"): trace_too_short,
    (409, "conflicting_experiment"): conflicting_experiment,
    (409, "too_many_experiments"): too_many_experiments,
    (413, "body_too_large"): lambda tenant: tenant.request("POST", f"{PATIENT}/readings", content=bytes(16 * MB + 1)),
    (413, "file_too_large"): lambda tenant: tenant.for_patient("p").request(
        "POST", "/api/v1/entries", content=gzip.compress(bytes(16 * MB + 1))
    ),
    (413, "record_too_large"): lambda tenant: tenant.upload(json.dumps([{"type": "sgv", "notes": ["x" * 999] * 1100}])),
    (413, "line_too_long"): lambda tenant: tenant.upload("time,glucose\n2025-03-14 08:00,100," + "x" * 100_000),
    (413, "too_many_records"): lambda tenant: tenant.for_patient("p").request(
        "POST", "/api/v1/entries", json=[{}] * 50_001
    ),
    (422, "invalid_request"): lambda tenant: tenant.get(f"{PATIENT}/forecast", horizon=7),
    (422, "invalid_json"): lambda tenant: tenant.request("POST", f"{PATIENT}/readings", content="{"),
    (422, "unit_mismatch"): lambda tenant: tenant.post(f"{PATIENT}/readings", readings=[{"time": AT, "glucose": 5.6}]),
    (422, "unknown_filter"): lambda tenant: tenant.for_patient("p").get("/api/v1/treatments?find[notes][$regex]=a"),
    (422, "unknown_method"): lambda tenant: tenant.get(f"{PATIENT}/forecast", method="magic"),
    (422, "horizon_too_long"): lambda tenant: tenant.get(f"{PATIENT}/accuracy", method="physiological", horizon=90),
    (422, "unknown_kind"): lambda tenant: tenant.post("/v1/jobs", kind="train", model="weather"),
    (422, "period_too_long"): period_too_long,
    (422, "too_many_patients"): too_many_patients,
    (422, "unknown_format"): lambda tenant: tenant.upload("city,rain\nOslo,12\n"),
    (422, "malformed_file"): lambda tenant: tenant.upload('[{"type": "sgv", "sgv": 100'),
    (422, "unreadable_rows"): lambda tenant: tenant.upload("time,glucose\n2025-03-14 08:00,oops\n"),
    (422, "nested_too_deeply"): lambda tenant: tenant.upload("[" * 41 + "]" * 41),
    (422, "ambiguous_dates"): lambda tenant: tenant.upload("time,glucose\n03/04/2025 08:00,100\n"),
    (422, "wrong_date_order"): lambda tenant: tenant.upload("time,glucose\n14/03/2025 08:00,100\n", date_order="mdy"),
    (422, "ambiguous_columns"): lambda tenant: tenant.upload("time,glucose,glucose\n2025-03-14 08:00,100,120\n"),
    (422, "ambiguous_time_unit"): lambda tenant: add_experiment_file(tenant, range(0, 50, 5)),
    (422, "several_people"): lambda tenant: tenant.upload(
        "patient,time,glucose\nada,2025-03-14 08:00,100\nbo,2025-03-14 08:05,120\n"
    ),
    (422, "too_few_points"): lambda tenant: estimate(tenant, range(7), range(7)),
    (422, "too_many_points"): lambda tenant: add_experiment_file(tenant, range(20_001)),
    (422, "unequal_lengths"): lambda tenant: estimate(tenant, range(9), range(8)),
    (422, "time_not_increasing"): lambda tenant: estimate(tenant, [0, 1, 2, 2, 3, 4, 5, 6], range(8)),
    (429, "rate_limited"): rate_limited,
    (429, "too_many_jobs"): too_many_jobs,
    (429, "busy"): busy,
    (503, "database_unavailable"): database_unavailable,
    (503, "database_read_only"): partial(
        readiness_after, "ALTER DATABASE {database} SET default_transaction_read_only = on"
    ),
    (503, "standby_unavailable"): standby_unavailable,
    (503, "schema_mismatch"): partial(readiness_after, "UPDATE alembic_version SET version_num = '9999'"),
    (503, "model_missing"): model_missing,
    (503, "artifact_damaged"): artifact_damaged,
    (503, "artifact_too_new"): artifact_too_new,
}


def one_class(tenant):
    """No patient ever has a low."""
    for number in range(7):
        tenant.add_patient(f"t{number}", trace(calm(15 * 96), step_min=15))
    return tenant.run_job(kind="train", model="hypo_risk")


def no_convergence(tenant):
    """No experiments are known that defeat all three curves, so each curve is made to give up."""

    def give_up(*_):
        raise Refusal("gave_up", "This code must not reach the job.")

    with pytest.MonkeyPatch.context() as patch:
        for family in FAMILIES.values():
            patch.setattr(family, "fit", give_up)
        return calibrate_sensor(tenant, SATURATING_V)


def flat_experiments(tenant):
    """Each run was logged only after it had settled."""
    for concentration, change_v in enumerate(SATURATING_V, start=1):
        flat = {"minutes": MINUTES.tolist(), "voltages": [3 - change_v] * len(MINUTES)}
        ok(tenant.post(f"{SENSOR}/experiments", concentration=concentration, **flat))
    ok(tenant.post(f"{SENSOR}/calibrate"))
    (job,) = tenant.run_jobs()
    return job


def readings_deleted(tenant):
    def work_and_then_delete(context, job):
        finish = work_for(job)(context, job)
        ok(tenant.request("DELETE", f"{PATIENT}/readings", params={"from": iso(NOON_S - HOUR_S), "to": AT}))
        return finish

    tenant.send(days(0.1))
    job_id = ok(tenant.post("/v1/jobs", kind="calibrate", patient_id="p"))["id"]
    attempts.attempt(tenant.context, attempts.begin(tenant.context, job_id), work_and_then_delete)
    return ok(tenant.get(f"/v1/jobs/{job_id}"))


def train_extra_missing(tenant):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "tensorflow", None)  # which is how Python marks a module as not to be found
        return tenant.run_job(kind="train", model="forecast")


def training_failed(tenant):
    """No records are known that make a fit diverge, so its arrays are turned into NaN."""
    method = catalog.METHODS["forecast"]["ar2"]
    train = method.train

    def diverge(*arguments):
        model = train(*arguments)
        model.weights.arrays["log_errors"][:] = np.nan
        return model

    for seed in range(3):
        tenant.add_patient(f"t{seed}", days(2, seed=seed))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(method, "train", diverge)
        return tenant.run_job(kind="train", model="forecast", method="ar2")


def job_interrupted(tenant):
    """Four attempts begin and never end, as when their workers die."""
    job_id = ok(tenant.post("/v1/jobs", kind="calibrate", patient_id="p"))["id"]
    for _ in range(5):
        attempts.begin(tenant.context, job_id)
    return ok(tenant.get(f"/v1/jobs/{job_id}"))


def internal_error(tenant):
    """A version that passes its checksum lacks the arrays of its method."""
    tenant.send(days(0.25))
    activate_arrays(tenant, "forecast", "ar2", {"something_else": np.zeros(1)})
    return tenant.run_job(kind="calibrate", patient_id="p")


# For each code, a function of a tenant that returns the failed job.
JOB_FAILURES = {
    "insufficient_data": lambda tenant: tenant.run_job(kind="calibrate", patient_id="p"),
    "one_class": one_class,
    "not_monotone": lambda tenant: calibrate_sensor(tenant, [0.5, 1.5, 0.4, 1.6, 0.6]),
    "flat_experiments": flat_experiments,
    "no_convergence": no_convergence,
    "readings_deleted": readings_deleted,
    "train_extra_missing": train_extra_missing,
    "training_failed": training_failed,
    "job_interrupted": job_interrupted,
    "internal_error": internal_error,
}


def test_every_documented_code_has_a_case():
    assert sorted(REFUSALS) == documented_errors()
    assert sorted(JOB_FAILURES) == sorted(first_cells(section_of("docs/errors.md", "Failed jobs")))


@pytest.mark.parametrize(("status", "code"), REFUSALS)
def test_a_request_is_refused_with(tenant, status, code):
    response = REFUSALS[status, code](tenant)
    assert problem(response, status, code)
    assert ("retry-after" in response.headers) == (status in (429, 503))


@pytest.mark.parametrize("code", JOB_FAILURES)
def test_a_job_fails_with(tenant, code):
    job = JOB_FAILURES[code](tenant)
    assert (job["status"], job["code"], job["result"]) == ("failed", code, None)
    assert job["reason"]


def test_a_full_pool_refuses_the_next_request_and_serves_those_that_wait(tenant):
    with tenant_with(Settings(max_slow_requests=1), tenant.context) as narrow:
        answers = crowd_of_summaries(narrow, 1 + MAX_WAITING + 1)
        assert [answer.status_code for answer in answers] == [200] * (1 + MAX_WAITING) + [429]
        ok(narrow.get(f"{PATIENT}/summary"))
