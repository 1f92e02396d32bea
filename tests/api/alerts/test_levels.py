"""Urgent levels, repeats, snoozes and a tenant's default rules. tests/models/test_episodes.py has the finer cases."""

import json
import re
import time
from types import SimpleNamespace

import pytest

from app.models.alerts.rules import RECOMMENDED_RULES
from app.services.alerts import alerting, rule_documents, stale_sensors
from app.services.alerts.rule_documents import AlertRules
from tests.api.alerts.checking import READING_ROUTES, events, send, send_high_by, set_rules, types
from tests.api.backstage import sql
from tests.manual.pages import ROOT
from tests.support import PATIENT, iso, ok, problem, trace

LOWS = {"low": {"glucose": 70, "repeat_min": 5}, "urgent_low": {"glucose": 54, "repeat_min": 5}}


def told(tenant):
    """A repeat ends in `+`."""
    return [event["type"].partition(".")[2] + "+" * event["data"]["repeat"] for event in events(tenant)]


def snooze(tenant, minutes):
    return tenant.post(f"{PATIENT}/alerts/snooze", minutes=minutes)


def set_default(tenant, **rules):
    return tenant.request("PUT", "/v1/alerts", json=rules)


def told_after_silence(tenant, monkeypatch, minutes):
    """What the worker tells so many minutes from now, if no reading comes."""
    events(tenant)
    sql(tenant, "UPDATE alerts SET stale_at = now() FROM patients WHERE id = patient_id AND tenant_id = %(tenant)s")
    with monkeypatch.context() as patch:
        patch.setattr(stale_sensors, "time", SimpleNamespace(time=lambda: time.time() + 60 * minutes))
        stale_sensors.report(tenant.context)
    return [event["data"] for event in tenant.items("events", "/v1", type="readings.stale")]


def test_the_guide_recommends_the_rules_that_are_evaluated():
    guide = (ROOT / "docs/guides/build-an-app.md").read_text()
    (body,) = re.findall(r"-X PUT \$V/patients/kim/alerts -d '(.+?)'", guide, re.DOTALL)
    assert rule_documents.read(AlertRules(**json.loads(body)), "mg/dL") == RECOMMENDED_RULES


def test_rules_come_back_as_they_were_set(tenant):
    rules = {
        "low_soon": {"chance": 0.3, "repeat_min": 30},
        "low": {"glucose": 3.9, "repeat_min": 15},
        "urgent_low": {"glucose": 3.0, "repeat_min": 5},
        "high": {"glucose": 13.9, "for_min": 45, "repeat_min": 120},
        "urgent_high": {"glucose": 19.4, "repeat_min": 60},
        "stale": {"minutes": 30, "repeat_min": 90},
        "unit": "mmol/L",
    }
    for path in ("/v1/alerts", f"{PATIENT}/alerts"):
        assert ok(tenant.request("PUT", path, json=rules)) == ok(tenant.get(path, unit="mmol/L")) == rules


@pytest.mark.parametrize("is_worker_behind", [False, True])
def test_whoever_sleeps_through_68_hears_of_47_and_of_low(tenant, is_worker_behind):
    ok(set_rules(tenant, low={"glucose": 70}, urgent_low=LOWS["urgent_low"]))
    for minutes_ago, glucose in ((14, 68), (9, 58), (4, 47), (-1, "Low")):
        reading = {"time": iso(time.time() - 60 * minutes_ago), "glucose": glucose}
        ok(tenant.post(f"{PATIENT}/readings", readings=[reading]))
        if not is_worker_behind:
            events(tenant)
    assert told(tenant) == ["low", "urgent_low", "urgent_low+"]
    assert [(each["data"]["glucose"], each["data"]["limit"]) for each in events(tenant)] == [
        (68, 70),
        (47, 54),
        (39, 54),
    ]


def test_a_batch_gives_one_event_at_the_level_of_its_newest_reading(tenant):
    ok(set_rules(tenant, **LOWS))
    tenant.send(trace([68, 58, 47, 41], time.time()))
    assert told(tenant) == ["urgent_low"]


@pytest.mark.parametrize(("high_readings", "expected"), [(12, []), (13, ["high"])])
def test_a_high_has_lasted_also_if_its_readings_came_in_one_batch(tenant, high_readings, expected):
    ok(set_rules(tenant, high={"glucose": 250, "for_min": 60}))
    tenant.send(trace([230, *range(260, 260 + high_readings)], time.time()))
    assert told(tenant) == expected


def test_a_snooze_holds_back_repeats_and_not_a_worsening(tenant):
    ok(set_rules(tenant, **LOWS))
    send(tenant, 66, minutes_ago=14)
    assert told(tenant) == ["low"]
    snoozed = ok(snooze(tenant, 60))
    assert snoozed["rules"] == ["low", "low_soon"]
    shown = ok(tenant.get(f"{PATIENT}/alerts"))
    assert shown["snoozed_until"] == snoozed["until"]
    assert ok(set_rules(tenant, **shown)) == shown
    for minutes_ago, glucose in ((9, 62), (4, 50), (-1, 48)):
        send(tenant, glucose, minutes_ago)
    assert told(tenant) == ["low", "urgent_low", "urgent_low+"]


@pytest.mark.parametrize("minutes", [0, 721, "30", None])
def test_a_snooze_needs_a_sensible_length(tenant, minutes):
    problem(snooze(tenant, minutes), 422, "invalid_request")


def test_silence_during_a_repeating_low_is_told_with_no_rule_for_it(tenant, monkeypatch):
    ok(set_rules(tenant, **LOWS))
    send(tenant, 50)
    assert told_after_silence(tenant, monkeypatch, 19) == []
    (data,) = told_after_silence(tenant, monkeypatch, 21)
    assert (data["episode"], data["minutes"], data["repeat"]) == ("low", 20, False)


def test_silence_during_a_low_that_does_not_repeat_waits_for_its_rule(tenant, monkeypatch):
    ok(set_rules(tenant, low={"glucose": 70}, stale={"minutes": 30}))
    send(tenant, 50)
    assert [len(told_after_silence(tenant, monkeypatch, minutes)) for minutes in (21, 31)] == [0, 1]


def test_readings_that_always_come_too_late_for_the_rules_are_a_silence(tenant, monkeypatch):
    ok(set_rules(tenant, low={"glucose": 70}, stale={"minutes": 30}))
    for minutes_ago in (24, 22, 20):
        send(tenant, 50, minutes_ago)
        assert events(tenant) == []
    assert [len(told_after_silence(tenant, monkeypatch, minutes)) for minutes in (5, 7)] == [0, 1]


def test_a_late_reading_does_not_end_a_silence(tenant, monkeypatch):
    ok(set_rules(tenant, stale={"minutes": 30}))
    send(tenant, 100, minutes_ago=35)
    assert types(tenant) == ["readings.stale"]
    send(tenant, 100, minutes_ago=22)
    assert len(told_after_silence(tenant, monkeypatch, 20)) == 1


def test_a_late_reading_does_not_put_off_the_silence_after_a_fresh_one(tenant, monkeypatch):
    ok(set_rules(tenant, stale={"minutes": 30}))
    send(tenant, 100, minutes_ago=10)
    events(tenant)
    send(tenant, 100, minutes_ago=5)
    with monkeypatch.context() as patch:
        patch.setattr(alerting, "time", SimpleNamespace(time=lambda: time.time() + 60 * 12))
        events(tenant)
    assert [len(told_after_silence(tenant, monkeypatch, minutes)) for minutes in (19, 21)] == [0, 1]


def test_a_silence_ends_with_a_fresh_reading_also_with_no_rule_for_it(tenant, monkeypatch):
    ok(set_rules(tenant, **LOWS))
    send(tenant, 50, minutes_ago=5)
    assert len(told_after_silence(tenant, monkeypatch, 21)) == 1
    send(tenant, 120)
    events(tenant)
    assert ok(snooze(tenant, 60))["rules"] == ["high", "low", "low_soon", "stale"]


def test_silence_repeats_for_a_day_but_not_during_a_snooze(tenant, monkeypatch):
    def repeats_after(minutes):
        return [data["repeat"] for data in told_after_silence(tenant, monkeypatch, minutes)]

    ok(set_rules(tenant, stale={"minutes": 20, "repeat_min": 30}))
    send(tenant, 100, minutes_ago=25)
    assert [repeats_after(minutes) for minutes in (29, 31)] == [[False], [False, True]]
    assert ok(snooze(tenant, 120))["rules"] == ["stale"]
    assert [len(repeats_after(minutes)) for minutes in (119, 121, 25 * 60)] == [2, 3, 3]


@pytest.mark.parametrize("route", READING_ROUTES)
def test_default_rules_reach_a_new_patient_by_any_route(tenant, route):
    ok(set_default(tenant, high={"glucose": 250}))
    assert types(tenant) == []
    tenant.add_patient("new")
    send_high_by(route, tenant, "new")
    assert [(event["type"], event["data"]["patient_id"]) for event in events(tenant)] == [("glucose.high", "new")]


def test_default_rules_are_checked_when_they_are_set_and_for_their_tenant_alone(tenant, stranger):
    stranger.add_patient("p")
    for each in (tenant, stranger):
        send(each, 60)
    ok(set_default(tenant, **LOWS))
    assert (told(tenant), told(stranger)) == (["low"], [])
    assert ok(tenant.get(f"{PATIENT}/alerts")) == ok(tenant.get("/v1/alerts")) | {"inherited": True}


def test_own_rules_replace_the_default_even_if_they_are_none(tenant):
    ok(set_default(tenant, **LOWS))
    assert "inherited" not in ok(set_rules(tenant))
    send(tenant, 60)
    assert told(tenant) == []
    ok(tenant.request("DELETE", f"{PATIENT}/alerts"))
    assert told(tenant) == ["low"]
    ok(set_rules(tenant, low={"glucose": 75}))
    ok(tenant.request("DELETE", f"{PATIENT}/alerts"))
    assert told(tenant) == ["low"]


def test_without_the_default_only_own_rules_are_left(tenant, monkeypatch):
    tenant.add_patient("own")
    ok(tenant.request("PUT", "/v1/patients/own/alerts", json={"high": {"glucose": 250}}))
    ok(set_default(tenant, **LOWS, stale={"minutes": 20}))
    send(tenant, 100, minutes_ago=5)
    events(tenant)
    ok(tenant.request("DELETE", "/v1/alerts"))
    send(tenant, 50)
    send_high_by("live", tenant, "own")
    assert told_after_silence(tenant, monkeypatch, 30) == []
    assert (told(tenant), ok(tenant.get(f"{PATIENT}/alerts"))["low"]) == (["high"], None)
