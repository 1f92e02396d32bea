"""Helpers that the tests share."""

import secrets
from contextlib import contextmanager
from datetime import UTC, datetime

import numpy as np
import psycopg
import sqlalchemy as sa
from prometheus_client.parser import text_string_to_metric_families

from app.glucose.history import NUTRIENTS, History
from app.glucose.simulated import simulate
from app.glucose.units import DAY_S
from app.services.jobs import attempts
from app.store.auth import keys
from app.store.db import tables
from app.store.db.database import Database
from app.worker.tasks import work_for

PATIENT = "/v1/patients/p"
NOON_S = datetime(2025, 6, 18, 12, tzinfo=UTC).timestamp()


def iso(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat().replace("+00:00", "Z")


def trace(values, end_s=NOON_S, step_min=5, **rest):
    """A history that ends at `end_s`."""
    return History(end_s - 60.0 * step_min * np.arange(len(values))[::-1], np.array(values, float), **rest)


def days(count, end_s=NOON_S, **options):
    return simulate(end_s - count * DAY_S, end_s, **options)


def calm(count, level=110):
    """Flat, with the flicker of a working sensor."""
    return [level + (0, 1, 0, -1, 1)[index % 5] for index in range(count)]


def readings_of(history):
    return [{"time": iso(t), "glucose": g} for t, g in zip(history.time_s, history.glucose_mg_dl.tolist(), strict=True)]


def meals_of(history):
    return [
        {"time": iso(time_s)} | {name: x for name, x in zip(NUTRIENTS, rest, strict=True) if not np.isnan(x)}
        for time_s, rest in zip(history.meal_times_s.tolist(), history.nutrients.tolist(), strict=True)
    ]


def ok(response):
    assert response.is_success, response.text
    return response.json() if response.content else None


def problem(response, status, code):
    assert (response.status_code, response.json().get("code")) == (status, code), response.text
    assert response.headers["content-type"] == "application/problem+json"
    return response.json()["detail"]


def codes(answer):
    return [warning["code"] for warning in answer["warnings"]]


def metric_values(client):
    """By each sample's name, followed by its labels' values."""
    families = text_string_to_metric_families(client.get("/metrics").text)
    return {" ".join([each.name, *each.labels.values()]): each.value for family in families for each in family.samples}


@contextmanager
def new_database(postgres):
    name = f"test_{secrets.token_hex(4)}"
    with psycopg.connect(postgres, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    database = Database(postgres.replace("/postgres?", f"/{name}?"))
    yield database
    database.close()


class Tenant:
    """A client that carries one key."""

    def __init__(self, client, context, name=None, patient=None, **key_options):
        self.client, self.context, self.name = client, context, name or secrets.token_hex(6)
        with context.database.transaction() as connection:
            self.key = keys.create(connection, self.name, patient, **key_options)
            self.id = keys.ensure_tenant(connection, self.name)

    def for_patient(self, patient, **key_options):
        return Tenant(self.client, self.context, self.name, patient, **key_options)

    def with_scopes(self, *scopes):
        return self.for_patient(None, scopes=scopes)

    def request(self, method, path, headers=None, **options):
        return self.client.request(
            method, path, headers={"Authorization": f"Bearer {self.key}"} | (headers or {}), **options
        )

    def get(self, path, **params):
        return self.request("GET", path, params=params or None)

    def post(self, path, **body):
        return self.request("POST", path, json=body)

    def upload(self, content, patient=PATIENT, **params):
        return self.request("POST", f"{patient}/imports", content=content, params=params)

    def items(self, what, patient=PATIENT, **params):
        page = ok(self.get(f"{patient}/{what}", limit=10_000, **params))
        return page["items"] + (self.items(what, patient, **params | {"cursor": page["next"]}) if page["next"] else [])

    def add_patient(self, name, history=None, **details):
        ok(self.request("PUT", f"/v1/patients/{name}", json={"timezone": "UTC", "condition": "type1"} | details))
        if history is not None:
            self.send(history, name)

    def send(self, history, name="p"):
        if len(history.meals):
            ok(self.post(f"/v1/patients/{name}/meals", meals=meals_of(history)))
        return ok(self.post(f"/v1/patients/{name}/readings", unit="mg/dL", readings=readings_of(history)))

    def run_jobs(self):
        """Do here what a worker would, and return the finished jobs."""
        with self.context.database.transaction() as connection:
            queued = sa.select(tables.jobs.c.id).filter_by(tenant_id=self.id, status="queued").order_by("id")
            ids = connection.scalars(queued).all()
        for job_id in ids:
            job = attempts.begin(self.context, job_id)
            attempts.attempt(self.context, job, work_for(job))
        return [ok(self.get(f"/v1/jobs/{job_id}")) for job_id in ids]

    def run_job(self, **body):
        """This job alone: those that uploads queued are dropped."""
        with self.context.database.transaction() as connection:
            connection.execute(sa.delete(tables.jobs).filter_by(tenant_id=self.id, status="queued"))
        job = ok(self.post("/v1/jobs", **body))
        return next(each for each in self.run_jobs() if each["id"] == job["id"])
