"""When risks are refreshed, calibrations are queued and old rows are pruned, as docs/operations.md states it."""

import time
from datetime import UTC, datetime, timedelta

import pytest

from app.glucose.units import DAY_S, HOUR_S
from app.services import hypo_risk, upkeep
from app.settings import Settings
from tests.api.backstage import activate_arrays, shipped_arrays, sql, tenant_with
from tests.support import NOON_S, PATIENT, days, iso, ok, problem, trace

OWN_PATIENT = "(SELECT id FROM patients WHERE tenant_id = %(tenant)s AND name = 'p')"


def risk_computed_at(tenant):
    """Do the worker's rounds until the patient waits for none, and say when their risk was last computed."""
    while sql(tenant, "SELECT 1 FROM patients WHERE tenant_id = %(tenant)s AND risk_due_at <= now()"):
        hypo_risk.refresh_due(tenant.context)
    (ranked,) = tenant.items("hypo-risk", "/v1")
    return ranked["computed_at"]


def send_reading(tenant, time_s, glucose):
    return ok(tenant.post(f"{PATIENT}/readings", readings=[{"time": iso(time_s), "glucose": glucose}]))


def is_calibration_queued(tenant):
    return bool(tenant.items("jobs", "/v1", status="queued"))


@pytest.mark.parametrize(
    ("age_min", "glucose", "refreshes"),
    [(1, 53, True), (1, "Low", True), (1, 54, False), (1, 300, False), (45, 100, False), (61, 100, True)],
)
def test_which_new_readings_refresh_the_risk(tenant, age_min, glucose, refreshes):
    before = risk_computed_at(tenant)
    send_reading(tenant, time.time() - 60 * age_min, glucose)
    assert (risk_computed_at(tenant) != before) == refreshes


def test_a_low_that_is_not_stored_leaves_the_risk_alone(tenant):
    send_reading(tenant, NOON_S, 50)
    before = risk_computed_at(tenant)
    assert send_reading(tenant, NOON_S, 50)["duplicates"] == 1
    ok(tenant.upload("time,glucose (mg/dL)\n2025-06-18 13:00,50\n", dry_run=True))
    assert risk_computed_at(tenant) == before


RISK_CHANGES = {
    "deleted readings": lambda tenant: ok(
        tenant.request("DELETE", f"{PATIENT}/readings", params={"from": iso(NOON_S), "to": iso(NOON_S)})
    ),
    "another condition": lambda tenant: tenant.add_patient("p", condition="type2"),
    "a calibration": lambda tenant: tenant.run_job(kind="calibrate", patient_id="p"),
    "an activation": lambda tenant: activate_arrays(
        tenant, "hypo_risk", "event_rate", shipped_arrays("hypo_risk", "event_rate")
    ),
}


@pytest.mark.parametrize("change", RISK_CHANGES)
def test_what_else_refreshes_the_risk(tenant, change):
    tenant.send(trace([100, 104]))
    before = risk_computed_at(tenant)
    RISK_CHANGES[change](tenant)
    assert risk_computed_at(tenant) != before


@pytest.mark.parametrize(("waited_min", "refreshes"), [(45, False), (61, True)])
def test_a_risk_is_computed_again_after_an_hour(tenant, waited_min, refreshes):
    before = risk_computed_at(tenant)
    wait = f"UPDATE patients SET risk_due_at = risk_due_at - make_interval(mins => %(waited)s) WHERE id = {OWN_PATIENT}"
    sql(tenant, wait, waited=waited_min)
    assert (risk_computed_at(tenant) != before) == refreshes


def test_calibration_comes_after_three_hours_then_every_six_for_three_days_and_then_daily(tenant):
    queued_at_hours = []
    for hour in [0, 2.9, 3, 8.9, 9, 71, 76.9, 77, 83, 100.9, 101]:
        send_reading(tenant, NOON_S + hour * HOUR_S, 100)
        if tenant.run_jobs():
            queued_at_hours.append(hour)
    assert queued_at_hours == [3, 9, 71, 77, 101]


@pytest.mark.parametrize("verb", ["POST", "PATCH", "DELETE"])
def test_a_change_to_the_meals_that_were_calibrated_on_queues_a_calibration(tenant, verb):
    meal = {"time": iso(NOON_S - HOUR_S), "carbs_g": 30}
    (meal_id,) = ok(tenant.post(f"{PATIENT}/meals", meals=[meal]))["ids"]
    tenant.send(trace([100, 104], step_min=240))
    tenant.run_jobs()
    ok(tenant.post(f"{PATIENT}/meals", meals=[meal | {"time": iso(NOON_S + HOUR_S)}]))
    assert not is_calibration_queued(tenant)

    path, body = {
        "POST": ("meals", {"meals": [meal | {"time": iso(NOON_S - 2 * HOUR_S)}]}),
        "PATCH": (f"meals/{meal_id}", {"carbs_g": 50}),
        "DELETE": (f"meals/{meal_id}", None),
    }[verb]
    ok(tenant.request(verb, f"{PATIENT}/{path}", json=body))
    assert is_calibration_queued(tenant)


def test_the_costly_fits_wait_a_week_unless_their_records_change_or_they_are_asked_for(tenant):
    def send_morning(day):
        tenant.send(days(0.25, NOON_S + day * DAY_S))

    def refits_the_costly_forecast():
        (job,) = tenant.run_jobs()
        fitted = [each["method"] for each in job["result"]["calibrated"] if each["kind"] == "forecast"]
        assert "last_value" in fitted
        return "physiological" in fitted

    send_reading(tenant, NOON_S - 15 * DAY_S, 100)  # in a record's first two weeks, every job fits every method
    send_morning(0)
    assert refits_the_costly_forecast()
    send_morning(1)
    assert not refits_the_costly_forecast()

    send_reading(tenant, NOON_S + HOUR_S, 100)  # a late one
    assert refits_the_costly_forecast()

    send_morning(2)
    ok(tenant.post("/v1/jobs", kind="calibrate", patient_id="p"))
    assert refits_the_costly_forecast()

    send_morning(8)
    assert not refits_the_costly_forecast()
    send_morning(10)
    assert refits_the_costly_forecast()


def test_automatic_calibrations_do_not_count_against_the_cap(context):
    with tenant_with(Settings(max_queued_jobs=1), context) as tenant:
        tenant.send(days(0.2))
        assert is_calibration_queued(tenant)
        ok(tenant.post("/v1/jobs", kind="train", model="forecast"))
        problem(tenant.post("/v1/jobs", kind="train", model="hypo_risk"), 429, "too_many_jobs")


def add_calibrations(tenant, kind, base_version, ages_days):
    """One for each day of January 2025 in `ages_days`, made that many days ago. The 6th and the 13th are Mondays."""
    for day, age_days in ages_days.items():
        sql(
            tenant,
            f"""INSERT INTO calibrations
                (patient_id, kind, method, base_version, version, manifest, arrays, data_until, created_at)
            VALUES ({OWN_PATIENT}, %(kind)s, '', %(base)s, '', '', '', %(until)s, now() - %(age)s)""",
            kind=kind,
            base=base_version,
            until=datetime(2025, 1, day, 12, tzinfo=UTC),
            age=timedelta(days=age_days),
        )


def days_kept(tenant, base_version):
    kept = f"SELECT data_until FROM calibrations WHERE patient_id = {OWN_PATIENT} AND base_version = %(base)s"
    return sorted(until.day for (until,) in sql(tenant, kept, base=base_version))


AGES_DAYS = {1: 91, 6: 89, 7: 88, 13: 16, 14: 15, 15: 13, 16: 12}


@pytest.mark.parametrize("kind", ["forecast", "meal_response"])
def test_pruning_keeps_two_weeks_of_calibrations_and_then_the_first_of_each_week(tenant, context, kind):
    add_calibrations(tenant, kind, "base", AGES_DAYS)
    upkeep.prune(context)
    assert days_kept(tenant, "base") == [6, 13, 15, 16]


def test_pruning_keeps_every_meal_detection_calibration(tenant, context):
    add_calibrations(tenant, "meal_detection", "base", AGES_DAYS)
    upkeep.prune(context)
    assert days_kept(tenant, "base") == list(AGES_DAYS)


def test_pruning_keeps_the_newest_calibration_of_each_version_and_patient(tenant, stranger, context):
    stranger.add_patient("p")
    add_calibrations(stranger, "forecast", "old", {20: 1})
    add_calibrations(tenant, "forecast", "new", {20: 1})
    add_calibrations(tenant, "forecast", "old", {6: 200, 7: 199})
    upkeep.prune(context)
    assert days_kept(tenant, "old") == [7]


def test_pruning_keeps_ninety_days_of_served_forecasts(tenant, context):
    sql(
        tenant,
        f"""INSERT INTO served_forecasts
            (patient_id, method, last_reading, level, horizon_min, at, version, last_mg_dl, points)
        SELECT {OWN_PATIENT}, '', at, 0.95, 15, at, age::text, 100, ''
        FROM unnest(ARRAY[89, 91]) age, LATERAL (SELECT now() - age * interval '1 day' AS at) asked""",
    )
    upkeep.prune(context)
    assert sql(tenant, f"SELECT version FROM served_forecasts WHERE patient_id = {OWN_PATIENT}") == [("89",)]


def test_pruning_keeps_an_old_job_that_is_still_queued(tenant, context):
    job = ok(tenant.post("/v1/jobs", kind="calibrate", patient_id="p"))
    sql(tenant, "UPDATE jobs SET created_at = now() - interval '100 days' WHERE id = %(job)s", job=job["id"])
    upkeep.prune(context)
    assert is_calibration_queued(tenant)
