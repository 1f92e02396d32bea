"""Rounds of checks beside other workers, uploads, faults and slow models."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from app.services.alerts import alerting, forecasting, stale_sensors
from app.services.alerts.forecasting import AlertForecaster, BackgroundForecaster
from app.store.alerts import checks
from app.store.records import appending
from tests.api.alerts.checking import OWN, RULES, events, send, set_rules, types
from tests.api.backstage import sql, until_a_lock_is_awaited
from tests.processes.harness import wait_for
from tests.support import PATIENT, calm, iso, ok, trace


def postponed(tenant):
    query = "SELECT DISTINCT name FROM checks JOIN patients p ON p.id = patient_id WHERE tenant_id = %(tenant)s"
    return [name for (name,) in sql(tenant, f"{query} AND retry_at IS NOT NULL")]


def retry_now(tenant):
    sql(tenant, f"UPDATE checks SET retry_at = now() WHERE {OWN}")


def add_with_rules(tenant, **values_by_name):
    for name, values in values_by_name.items():
        tenant.add_patient(name, trace(values, time.time()))
        ok(tenant.request("PUT", f"/v1/patients/{name}/alerts", json=RULES))


def by_patient(tenant):
    return {event["data"]["patient_id"]: event["type"] for event in tenant.items("events", "/v1")}


def test_a_second_worker_takes_the_patients_whom_the_first_has_left(tenant):
    events(tenant)
    add_with_rules(tenant, a=[100], b=[100], c=[100], d=[100])
    database = tenant.context.database
    with database.transaction() as first, database.transaction() as second:
        taken = [{each.patient_id for each in checks.claim(worker, "rules", 2)} for worker in (first, second)]
    assert [len(each) for each in taken] == [2, 2]
    assert taken[0].isdisjoint(taken[1])


def test_tenants_take_turns_to_have_their_silences_told(tenant, stranger, monkeypatch):
    events(tenant)
    for each, names in ((tenant, "abc"), (stranger, "a")):
        for name in names:
            each.add_patient(name, trace([100], time.time() - 40 * 60))
            ok(each.request("PUT", f"/v1/patients/{name}/alerts", json={"stale": {"minutes": 20}}))
        alerting.check_queued(tenant.context)
    monkeypatch.setattr(stale_sensors, "_MAX_PATIENTS", 2)
    stale_sensors.report(tenant.context)
    assert [len(by_patient(each)) for each in (tenant, stranger)] == [1, 1]


@pytest.mark.parametrize("path", [f"{PATIENT}/alerts", "/v1/alerts"])
def test_an_upload_that_began_before_the_first_rules_is_checked(tenant, monkeypatch, path):
    waiting = appending._APPEND.replace("SELECT upload.*,", "SELECT pg_advisory_xact_lock(1)::text, upload.*,")
    monkeypatch.setattr(appending, "_APPEND", waiting)
    database = tenant.context.database
    with ThreadPoolExecutor(1) as pool, database.transaction() as holder:
        holder.exec_driver_sql("SELECT pg_advisory_xact_lock(1)")
        upload = pool.submit(send, tenant, 50)
        until_a_lock_is_awaited(database.conninfo)
        ok(tenant.request("PUT", path, json=RULES))
        assert types(tenant) == []
    upload.result()
    assert types(tenant) == ["glucose.low"]


@pytest.mark.parametrize("place", ["python", "postgres"])
def test_one_patients_fault_undoes_nothing_of_the_others_and_their_check_is_kept(tenant, monkeypatch, place):
    def advance(check):
        found = healthy_advance(check)
        if check.patient.name != "faulty":
            return found
        if place == "python":
            raise KeyError
        return [event._replace(type=None) for event in found]

    healthy_advance = alerting._advance
    add_with_rules(tenant, a=[50], faulty=[50], b=[300])
    with monkeypatch.context() as patch:
        patch.setattr(alerting, "_advance", advance)
        events(tenant)
    assert (by_patient(tenant), postponed(tenant)) == ({"a": "glucose.low", "b": "glucose.high"}, ["faulty"])
    retry_now(tenant)
    assert (types(tenant), postponed(tenant)) == (["glucose.low", "glucose.high", "glucose.low"], [])


@pytest.mark.parametrize("is_sent_during_the_round", [False, True])
def test_a_low_between_two_uploads_outlasts_a_passing_fault(tenant, monkeypatch, is_sent_during_the_round):
    def fail(*_):
        if is_sent_during_the_round:
            send(tenant, 72)
        raise KeyError

    ok(set_rules(tenant, low={"glucose": 70}))
    events(tenant)
    send(tenant, 50, minutes_ago=5)
    if not is_sent_during_the_round:
        send(tenant, 72)
    with monkeypatch.context() as patch:
        patch.setattr(alerting, "_advance", fail)
        alerting.check_queued(tenant.context)
    retry_now(tenant)
    assert [(event["type"], event["data"]["glucose"]) for event in events(tenant)] == [("glucose.low", 50)]


def test_a_lasting_fault_does_not_fill_the_queue(tenant, monkeypatch):
    ok(set_rules(tenant, **RULES))
    monkeypatch.setattr(alerting, "_advance", lambda *_: 1 / 0)
    for minutes_ago in (50, 40, 30, 10, 5):
        send(tenant, 100, minutes_ago)
        events(tenant)
    assert sql(tenant, f"SELECT count(*) FROM checks WHERE {OWN}") == [(3,)]


def test_a_low_whose_episode_cannot_be_read_is_told_anew(tenant):
    ok(set_rules(tenant, **RULES))
    send(tenant, 60, minutes_ago=5)
    events(tenant)
    sql(tenant, f"""UPDATE alerts SET episodes = '{{"low": 1}}' WHERE {OWN}""")
    send(tenant, 58)
    assert types(tenant) == ["glucose.low", "glucose.low"]


def test_an_episode_that_release_0_2_0_stored_goes_on(tenant):
    ok(set_rules(tenant, **RULES))
    low = {"alarm": "low", "seen_s": time.time() - 600, "least_margin_mg_dl": -10, "margin_mg_dl": -10}
    sql(tenant, f"UPDATE alerts SET episodes = %(stored)s WHERE {OWN}", stored=json.dumps({"low": low}))
    send(tenant, 58, minutes_ago=5)
    send(tenant, 120)
    assert types(tenant) == ["glucose.recovered"]


@pytest.mark.parametrize("fault", ["no model", "no number"])
def test_without_a_forecast_limits_and_falls_are_told_and_the_check_is_kept(tenant, monkeypatch, fault):
    def of_no_number(*asked):
        return [[each._replace(chance=np.nan) for each in own] for own in with_forecasts(*asked)]

    with_forecasts = forecasting.with_forecasts
    if fault == "no model":
        monkeypatch.setattr(tenant.context.registry, "_newest_shipped", {})
    else:
        monkeypatch.setattr(forecasting, "with_forecasts", of_no_number)
    add_with_rules(tenant, low=calm(12, 60), falling=[*calm(12, 120), 105, 92, 80])
    events(tenant)
    assert by_patient(tenant) == {"low": "glucose.low", "falling": "glucose.low_soon"}
    assert sorted(postponed(tenant)) == ["falling", "low"]


def test_a_missing_forecast_is_no_recovery(tenant, monkeypatch):
    ok(set_rules(tenant, **RULES))
    tenant.send(trace(calm(24, 130), time.time() - 14 * 60))
    ok(tenant.post(f"{PATIENT}/insulin", doses=[{"time": iso(time.time() - 60), "units": 12, "kind": "bolus"}]))
    assert types(tenant) == ["glucose.low_soon"]
    monkeypatch.setattr(forecasting, "with_forecasts", lambda *_: 1 / 0)
    for minutes_ago in (9, 4, -1, -4.9):
        send(tenant, 165, minutes_ago)
    assert types(tenant) == ["glucose.low_soon"]


def test_a_low_goes_out_while_the_model_loads_and_a_dose_is_warned_of_afterwards(tenant, monkeypatch):
    is_loaded = threading.Event()
    monkeypatch.setattr(AlertForecaster, "warm_up", lambda _: is_loaded.wait(60))
    add_with_rules(tenant, low=calm(12, 60), dosed=calm(24, 130))
    add_dose(tenant, "dosed")
    monkeypatch.setattr(forecasting, "_MAX_WAIT_S", 0)
    forecaster = BackgroundForecaster(AlertForecaster(tenant.context))
    while alerting.check_queued(tenant.context, forecaster):
        pass
    assert by_patient(tenant) == {"low": "glucose.low"}

    is_loaded.set()
    retry_until_done(tenant, forecaster)
    assert types(tenant) == ["glucose.low", "glucose.low_soon"]


@pytest.fixture
def slow(tenant, monkeypatch):
    """A warm `forecaster`, in which the forecast of a patient named `slow` waits for `may_end`."""

    def calibration_of(_self, patient):
        if patient.name == "slow":
            may_end.wait(60)

    may_end = threading.Event()
    events(tenant)
    AlertForecaster(tenant.context).warm_up()
    monkeypatch.setattr(type(tenant.context.calibrations), "of", calibration_of)
    monkeypatch.setattr(forecasting, "_MAX_WAIT_S", 1)
    yield SimpleNamespace(forecaster=BackgroundForecaster(AlertForecaster(tenant.context)), may_end=may_end)
    may_end.set()


def add_dose(tenant, name):
    ok(tenant.post(f"/v1/patients/{name}/insulin", doses=[{"time": iso(time.time()), "units": 12, "kind": "bolus"}]))


def retry_until_done(tenant, forecaster):
    def is_done():
        retry_now(tenant)
        alerting.check_queued(tenant.context, forecaster)
        return not postponed(tenant)

    wait_for(is_done)


def test_one_tenants_slow_forecast_costs_no_other_its_own(tenant, stranger, slow):
    add_with_rules(tenant, slow=calm(12, 60))
    add_with_rules(stranger, dosed=calm(24, 130))
    add_dose(stranger, "dosed")
    alerting.check_queued(tenant.context, slow.forecaster)
    assert (by_patient(tenant), postponed(tenant)) == ({"slow": "glucose.low"}, ["slow"])
    assert (by_patient(stranger), postponed(stranger)) == ({"dosed": "glucose.low_soon"}, [])


def test_a_forecast_that_is_always_late_serves_the_retry(tenant, slow, monkeypatch):
    add_with_rules(tenant, slow=calm(24, 130))
    add_dose(tenant, "slow")
    monkeypatch.setattr(forecasting, "_MAX_WAIT_S", 0)
    monkeypatch.setattr(slow.may_end, "wait", lambda _: time.sleep(0.2))
    retry_until_done(tenant, slow.forecaster)
    assert by_patient(tenant) == {"slow": "glucose.low_soon"}


def test_a_late_forecast_does_not_stand_for_a_dose_that_came_after_it(tenant, slow):
    add_with_rules(tenant, slow=calm(24, 130))
    alerting.check_queued(tenant.context, slow.forecaster)
    add_dose(tenant, "slow")
    alerting.check_queued(tenant.context, slow.forecaster)
    slow.may_end.set()
    retry_until_done(tenant, slow.forecaster)
    assert by_patient(tenant) == {"slow": "glucose.low_soon"}
