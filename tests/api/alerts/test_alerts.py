"""Alert rules and the list of events. The test does the worker's checks itself."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from app.compiled import NotCompiled
from app.services.alerts import alerting, meals
from app.services.operations import maintenance
from app.services.predictions.risk_refresh import RiskRefresher
from app.store.events import log
from app.store.events.log import NewEvent
from tests.api.alerts.checking import READING_ROUTES, RULES, events, send, send_high_by, set_rules, types
from tests.api.backstage import sql, until_a_lock_is_awaited
from tests.support import PATIENT, calm, days, iso, ok, problem, readings_of, trace


def test_a_patient_has_no_rules_until_they_are_set(tenant):
    assert ok(tenant.get(f"{PATIENT}/alerts")) == dict.fromkeys([*RULES, "stale"]) | {"unit": "mg/dL"}
    send(tenant, 45)
    assert types(tenant) == []
    ok(set_rules(tenant, **RULES))
    assert types(tenant) == ["glucose.low"]
    ok(set_rules(tenant, low={"glucose": 75}))
    assert types(tenant) == ["glucose.low"]
    ok(tenant.request("DELETE", f"{PATIENT}/alerts"))
    assert ok(tenant.get(f"{PATIENT}/alerts"))["low"] is None


@pytest.mark.parametrize(
    "rules",
    [
        {"low": {"glucose": 3.9}},
        {"high": {"glucose": 250}, "unit": "mmol/L"},
        {"low": {"glucose": 140}, "high": {"glucose": 120}},
        {"low_soon": {"chance": 40}},
        {"lo": {"glucose": 70}},
        {"urgent_low": {"glucose": 3.0}},
        {"low": {"glucose": 70}, "urgent_low": {"glucose": 70}},
        {"high": {"glucose": 250}, "urgent_high": {"glucose": 240}},
        {"urgent_low": {"glucose": 120}, "urgent_high": {"glucose": 110}},
        {"low": {"glucose": 70, "repeat_min": 4}},
        {"low": {"glucose": 70, "for_min": 10}},
        {"urgent_high": {"glucose": 350, "for_min": 10}},
    ],
)
def test_a_rule_that_could_never_work_is_refused(tenant, rules):
    problem(set_rules(tenant, **rules), 422, "invalid_request")


def test_rules_and_events_in_mmol(tenant):
    assert ok(set_rules(tenant, low={"glucose": 3.9}, unit="mmol/L"))["low"] == {"glucose": 3.9}
    for minutes_ago, glucose in ((5, 3.9), (0, 3.5)):
        rows = [{"time": iso(time.time() - 60 * minutes_ago), "glucose": glucose}]
        ok(tenant.post(f"{PATIENT}/readings", unit="mmol/L", readings=rows))
    (event,) = events(tenant, unit="mmol/L")
    assert (event["data"]["glucose"], event["data"]["limit"], event["data"]["unit"]) == (3.5, 3.9, "mmol/L")


@pytest.mark.parametrize(("glucose", "is_low"), [(70, False), (69.6, False), (69, True)])
def test_a_limit_of_3_9_mmol_agrees_with_the_range_in_now(tenant, glucose, is_low):
    ok(set_rules(tenant, low={"glucose": 3.9}, unit="mmol/L"))
    send(tenant, glucose)
    assert (types(tenant) == ["glucose.low"], ok(tenant.get(f"{PATIENT}/now"))["range"] == "low") == (is_low, is_low)


def test_a_fast_fall_warns_in_a_new_sensors_first_quarter_hour(tenant):
    ok(set_rules(tenant, **RULES))
    tenant.send(trace(calm(24), time.time() - 3 * 3600))
    tenant.send(trace([92, 80, 71], time.time()))
    (event,) = events(tenant)
    assert (event["type"], event["data"]["cause"], event["data"]["chance"]) == ("glucose.low_soon", "chance", None)


def test_an_event_has_the_trend_that_now_shows(tenant):
    ok(set_rules(tenant, low={"glucose": 70}))
    tenant.send(trace([*calm(12, 110), 104, 92, 80, 68], time.time()))
    for unit, rate in (("mg/dL", -2.4), ("mmol/L", -0.133)):
        (event,) = events(tenant, unit=unit)
        for answer in (event["data"], ok(tenant.get(f"{PATIENT}/now", unit=unit))):
            assert (answer["trend"], answer["rate_per_min"]) == ("falling", rate)
        assert event["data"]["repeat"] is False


def test_a_fall_is_foretold_then_told_then_over_though_the_worker_was_behind(tenant):
    ok(set_rules(tenant, **RULES))
    tenant.send(trace([*calm(12, 150), *np.linspace(150, 82, 7)], time.time() - 12 * 60))
    for minutes_ago, glucose in ((10, 72), (8, 66), (6, 71), (4, 64)):
        send(tenant, glucose, minutes_ago)
    send(tenant, 130, -4)
    soon, low, recovered = events(tenant, type=["glucose.low_soon", "glucose.low", "glucose.recovered"])
    assert (soon["type"], soon["data"]["cause"], soon["data"]["glucose"]) == ("glucose.low_soon", "chance", 82)
    assert (low["type"], low["data"]["glucose"], low["data"]["patient_id"]) == ("glucose.low", 66, "p")
    assert (recovered["type"], recovered["data"]["episode"]) == ("glucose.recovered", "low")


def test_a_large_dose_without_food_warns_at_once(tenant):
    ok(set_rules(tenant, **RULES))
    tenant.send(trace(calm(24, 130), time.time()))
    assert types(tenant) == []
    ok(tenant.post(f"{PATIENT}/insulin", doses=[{"time": iso(time.time()), "units": 12, "kind": "bolus"}]))
    (event,) = events(tenant)
    assert (event["type"], event["data"]["cause"]) == ("glucose.low_soon", "insulin")


@pytest.mark.parametrize("route", READING_ROUTES)
def test_rules_are_checked_by_any_route(tenant, route):
    ok(set_rules(tenant, **RULES))
    assert types(tenant) == []
    send_high_by(route, tenant)
    assert types(tenant) == ["glucose.high"]


@pytest.mark.parametrize("fault", [ValueError, KeyError])
def test_one_patients_damaged_calibration_silences_no_one_else(tenant, monkeypatch, fault):
    def calibration_of(_self, patient):
        if patient.name == "damaged":
            raise fault

    monkeypatch.setattr(type(tenant.context.calibrations), "of", calibration_of)
    tenant.add_patient("damaged")
    for path, lowest in (("/v1/patients/damaged", 60), (PATIENT, 78)):
        ok(tenant.request("PUT", f"{path}/alerts", json=RULES))
        falling = trace([*calm(12, 150), *np.linspace(150, lowest, 7)], time.time())
        ok(tenant.post(f"{path}/readings", readings=readings_of(falling)))
    told = {event["data"]["patient_id"]: event["type"] for event in events(tenant)}
    assert told == {"damaged": "glucose.low", "p": "glucose.low_soon"}


def test_the_past_raises_no_alarm(tenant):
    ok(set_rules(tenant, **RULES, stale={"minutes": 30}))
    tenant.send(days(3, time.time() - 86_400))
    send(tenant, 45, minutes_ago=180)
    assert types(tenant) == []
    tenant.send(trace([50, 300, 50, *calm(9)], time.time()))
    send(tenant, 45, minutes_ago=100)
    assert types(tenant) == []


def test_a_backfill_raises_no_alarm_though_it_is_checked_together_with_the_present(tenant):
    ok(set_rules(tenant, **RULES))
    send(tenant, 110)
    send(tenant, 65, minutes_ago=10)
    assert types(tenant) == []


def test_silence_is_told_once_until_readings_are_fresh_again(tenant):
    ok(set_rules(tenant, stale={"minutes": 20}))
    send(tenant, 100, minutes_ago=40)
    (event,) = events(tenant)
    assert (event["type"], event["data"]["minutes"]) == ("readings.stale", 20)
    send(tenant, 100, minutes_ago=30)
    assert len(events(tenant)) == 1
    send(tenant, 100, minutes_ago=10)
    assert len(events(tenant)) == 1
    ok(set_rules(tenant, stale={"minutes": 5}))
    assert len(events(tenant)) == 2


@pytest.mark.parametrize("is_logged", [False, True])
def test_a_meal_flag_is_told_once_unless_the_meal_is_logged(tenant, is_logged):
    ok(set_rules(tenant))
    rising = trace([*calm(100, 100), 106, 118, 135, 155, 176], time.time())
    if is_logged:
        ok(tenant.post(f"{PATIENT}/meals", meals=[{"time": iso(time.time() - 1800), "carbs_g": 60}]))
    tenant.send(rising.until(rising.time_s[-2]))
    events(tenant)
    tenant.send(rising)
    (flag,) = tenant.items("meal-flags")
    assert [event["data"]["detected_at"] for event in events(tenant)] == ([] if is_logged else [flag["detected_at"]])


def test_a_meal_check_stays_queued_if_the_worker_stops_before_its_kernels_are_compiled(tenant, monkeypatch):
    def stop_waiting(*_):
        raise NotCompiled

    ok(set_rules(tenant))
    tenant.send(trace([*calm(100, 100), 106, 118, 135, 155, 176], time.time()))
    while alerting.check_queued(tenant.context):
        pass
    with monkeypatch.context() as patch:
        patch.setattr(meals.meal_flags, "listing", stop_waiting)
        with pytest.raises(NotCompiled):
            meals.check_queued(tenant.context)
    assert "meal.detected" in types(tenant)


def add(connection, tenant, name):
    log.add(connection, [NewEvent(tenant.id, None, "job.finished", {"patient_id": None, "kind": name})])


def test_a_cursor_misses_no_event_of_a_transaction_that_commits_late(tenant):
    def add_alone():
        with tenant.context.database.transaction() as connection:
            add(connection, tenant, "second")

    with ThreadPoolExecutor(1) as pool, tenant.context.database.transaction() as slow:
        add(slow, tenant, "first")
        pool.submit(add_alone)
        until_a_lock_is_awaited(tenant.context.database.conninfo)
        seen = tenant.items("events", "/v1")
    seen += tenant.items("events", "/v1", **({"cursor": seen[-1]["id"]} if seen else {}))
    assert [event["data"]["kind"] for event in seen] == ["first", "second"]


def test_pages_and_filters(tenant):
    ok(set_rules(tenant, **RULES))
    for minutes_ago, glucose in ((10, 50), (5, 300)):
        send(tenant, glucose, minutes_ago)
    ids = [event["id"] for event in events(tenant)]
    first = ok(tenant.get("/v1/events", limit=2))
    assert (first["next"], ok(tenant.get("/v1/events", cursor=first["next"]))["items"][0]["id"]) == tuple(ids[1:3])
    assert [event["id"] for event in ok(tenant.get("/v1/events", order="desc"))["items"]] == ids[::-1]
    assert [event["type"] for event in events(tenant, type="glucose.high", patient_id="p")] == ["glucose.high"]
    assert events(tenant, patient_id="q") == []
    problem(tenant.get("/v1/events", cursor="7"), 422, "invalid_request")


def test_events_go_with_age_and_with_their_patient(tenant):
    ok(set_rules(tenant, **RULES))
    for minutes_ago, glucose in ((10, 50), (5, 120)):
        send(tenant, glucose, minutes_ago)
    events(tenant)
    for event_type, age in (("glucose.low", "31 days"), ("glucose.recovered", "29 days")):
        aged = "UPDATE events SET created_at = now() - %(age)s::interval WHERE tenant_id = %(tenant)s AND type = %(t)s"
        sql(tenant, aged, age=age, t=event_type)
    maintenance.prune(tenant.context)
    assert types(tenant) == ["glucose.recovered"]
    ok(tenant.request("DELETE", PATIENT))
    assert types(tenant) == []


def test_a_jobs_end_is_told_whether_it_went_well_or_not(tenant):
    failed = tenant.run_job(kind="calibrate", patient_id="p")
    tenant.send(days(1))
    (succeeded,) = tenant.run_jobs()
    told = [(each["data"]["job_id"], each["data"]["status"], each["data"]["code"]) for each in events(tenant)]
    assert told == [(failed["id"], "failed", "insufficient_data"), (succeeded["id"], "succeeded", None)]


def test_a_risk_is_told_when_it_crosses_the_threshold(tenant):
    def told_after(values):
        ok(tenant.request("DELETE", f"{PATIENT}/readings", params={"from": iso(0), "to": iso(time.time())}))
        tenant.send(trace(values, time.time()))
        while RiskRefresher(tenant.context).refresh_due():
            pass
        return [event["data"]["at_risk"] for event in events(tenant, type="risk.changed")]

    safe, unsafe = calm(7 * 288, 170), [*calm(270, 90), *calm(18, 48)] * 7
    assert [told_after(values) for values in (safe, unsafe, unsafe, safe)] == [[], [True], [True], [True, False]]


def test_deleting_the_meal_that_balanced_a_dose_warns(tenant):
    ok(set_rules(tenant, **RULES))
    now = iso(time.time())
    tenant.send(trace(calm(24, 130), time.time()))
    (meal_id,) = ok(tenant.post(f"{PATIENT}/meals", meals=[{"time": now, "carbs_g": 140}]))["ids"]
    ok(tenant.post(f"{PATIENT}/insulin", doses=[{"time": now, "units": 12, "kind": "bolus"}]))
    assert types(tenant) == []
    ok(tenant.request("DELETE", f"{PATIENT}/meals/{meal_id}"))
    assert types(tenant) == ["glucose.low_soon"]
