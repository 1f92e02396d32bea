"""Set rules, send readings, and do the worker's checks."""

import time

from app.services.alerts import alerting, meals, stale_sensors
from app.services.registry import outdated_work
from tests.support import PATIENT, iso, ok, readings_of, trace

OWN = "patient_id IN (SELECT id FROM patients WHERE tenant_id = %(tenant)s)"  # the tenant's rows, in SQL
READING_ROUTES = ["live", "many", "local", "file", "nightscout"]
RULES = {"low_soon": {"chance": 0.4}, "low": {"glucose": 70}, "high": {"glucose": 250}}


def set_rules(tenant, **rules):
    return tenant.request("PUT", f"{PATIENT}/alerts", json=rules)


def events(tenant, **params):
    while outdated_work.catch_up(tenant.context):
        pass
    while alerting.check_queued(tenant.context) or meals.check_queued(tenant.context):
        pass
    stale_sensors.report(tenant.context)
    return tenant.items("events", "/v1", **params)


def types(tenant):
    return [event["type"] for event in events(tenant)]


def send(tenant, glucose, minutes_ago=0):
    ok(tenant.post(f"{PATIENT}/readings", readings=readings_of(trace([glucose], time.time() - 60 * minutes_ago))))


def send_high_by(route, tenant, name="p"):
    """One reading, by one of READING_ROUTES. Returns the report."""
    now, path = iso(round(time.time())), f"/v1/patients/{name}"
    readings = [{"time": now, "glucose": 300}]
    if route == "live":
        return ok(tenant.post(f"{path}/readings", readings=readings))
    if route == "many":
        return ok(tenant.post("/v1/readings", patients=[{"patient_id": name, "readings": readings}]))["items"][0][
            "report"
        ]
    if route == "local":
        return ok(tenant.post(f"{path}/readings", readings=[{"time": now.rstrip("Z"), "glucose": "High"}]))
    if route == "file":
        return ok(tenant.upload(f"time,glucose (mg/dL)\n{now},300\n", path))
    return ok(tenant.for_patient(name).post("/api/v1/entries", type="sgv", sgv=300, dateString=now))
