"""The answers about one moment, side by side."""

import time
from datetime import datetime

import numpy as np
import pytest

from app.glucose.units import DAY_S, HOUR_S
from app.services.alerts import alerting
from tests.support import NOON_S, PATIENT, calm, codes, iso, ok, trace

BEDTIME_S = NOON_S + 11 * HOUR_S
A_WEEK = 7 * 288  # readings


def answers(tenant, at_s=BEDTIME_S):
    now = ok(tenant.get(f"{PATIENT}/now", at=iso(at_s), horizon=120))
    night = ok(tenant.get(f"{PATIENT}/night-risk", at=iso(at_s)))
    assert now["if_no_action"] == night["if_no_action"]
    return now, night


def left_alone(now):
    return np.array([point["if_no_action"] for point in now["forecast"]["points"]])


def add(tenant, readings, end_s=BEDTIME_S, sensitivity=50, **details):
    tenant.add_patient("p", trace(readings, end_s), **{"condition": "type1"} | details)
    settings = {"insulin_sensitivity_mg_dl": sensitivity, "carb_ratio_g": sensitivity / 5}
    ok(tenant.request("PUT", f"{PATIENT}/therapy", json=settings))


def dose(tenant, units, time_s):
    ok(tenant.post(f"{PATIENT}/insulin", doses=[{"time": iso(time_s), "units": units, "kind": "bolus"}]))


def test_stacked_corrections_at_bedtime_show_in_the_night(tenant):
    add(tenant, [*calm(A_WEEK, 150), *np.linspace(150, 240, 24).round(), *calm(36, 240)])
    before = answers(tenant)[1]
    for units, ago_min in ((4, 100), (4, 50), (3, 5)):
        dose(tenant, units, BEDTIME_S - 60 * ago_min)
    now, night = answers(tenant)
    assert before["if_no_action"]["probability"] < 0.05
    assert (night["if_no_action"]["probability"] > 0.9, night["if_no_action"]["lowest"] < 54) == (True, True)
    assert datetime.fromisoformat(night["if_no_action"]["lowest_at"]).timestamp() > BEDTIME_S + HOUR_S
    assert night["probability"] > 0.18
    assert "insulin_without_carbs" in set(codes(now)) & set(codes(night))


def test_one_unit_for_a_small_child_is_warned_of_and_alerted(tenant):
    now_s = int(time.time())  # never ahead of the clock, or the dose would be yet to come
    add(tenant, calm(60, 140), now_s, sensitivity=200, weight_kg=15)
    ok(tenant.request("PUT", f"{PATIENT}/alerts", json={"low_soon": {}}))
    dose(tenant, 1, now_s)
    now, _ = answers(tenant, now_s)
    while alerting.check_queued(tenant.context):
        pass
    assert ("insulin_without_carbs" in codes(now), now["if_no_action"]["probability"] > 0.9) == (True, True)
    assert [event["type"] for event in tenant.items("events", "/v1")] == ["glucose.low_soon"]
    assert ok(tenant.post(f"{PATIENT}/meal-forecast", carbs_g=15))["insulin"] == "logged"


@pytest.mark.parametrize("at_the_top", [0, 12])
def test_the_rise_after_a_failed_pump_goes_on_and_is_warned_of(tenant, at_the_top):
    add(tenant, [*calm(24), *np.linspace(110, 401 if at_the_top else 380, 72).round(), *[401] * at_the_top])
    now, night = answers(tenant)
    assert (np.diff(left_alone(now), prepend=now["last_reading"]["glucose"]) > 0).all()
    assert "unexplained_rise" in set(codes(now)) & set(codes(night))

    ok(tenant.post(f"{PATIENT}/meals", meals=[{"time": iso(BEDTIME_S - 3 * HOUR_S), "carbs_g": 80}]))
    fed, _ = answers(tenant)
    assert ("unexplained_rise" in codes(fed), (left_alone(fed) >= left_alone(now)).all()) == (False, True)
    dose(tenant, 8, BEDTIME_S - 3 * HOUR_S)
    assert "unexplained_rise" in codes(answers(tenant)[0])


@pytest.mark.parametrize(("top", "condition"), [(401, "type1"), (360, "type1"), (401, None)])
def test_a_fast_rise_that_stays_very_high_is_warned_of_whatever_was_just_eaten(tenant, top, condition):
    readings = [*calm(24, 150), *np.linspace(150, top, 24).round(), *[top] * 72]
    tenant.add_patient("p", trace(readings, BEDTIME_S), condition=condition)
    now, _ = answers(tenant)
    ok(tenant.post(f"{PATIENT}/meals", meals=[{"time": iso(BEDTIME_S), "carbs_g": 30}]))
    fed, _ = answers(tenant)
    assert "unexplained_rise" in set(codes(now)) & set(codes(fed))
    if condition:
        assert top <= left_alone(now).min() <= left_alone(now)[-1] < left_alone(fed)[-1]


def test_a_steady_level_just_over_70_is_no_certain_low(tenant):
    add(tenant, calm(288, 76))
    assert 0.4 < answers(tenant)[0]["if_no_action"]["probability"] < 0.8


def test_a_rise_that_has_turned_or_is_a_meals_is_not_lasting(tenant):
    add(tenant, [*calm(48), *np.linspace(110, 280, 18).round()], BEDTIME_S - DAY_S)
    tenant.send(trace([*np.linspace(110, 380, 72).round(), 375, 368, 360, 350], BEDTIME_S))
    for at_s in (BEDTIME_S - DAY_S, BEDTIME_S):
        assert "unexplained_rise" not in codes(answers(tenant, at_s)[0])


def test_the_night_is_no_safer_than_its_first_two_hours(tenant):
    add(tenant, [*calm(A_WEEK, 150), *np.linspace(150, 105, 7).round()])
    now, night = answers(tenant)
    assert night["probability"] >= now["forecast"]["p_below_70"] > 0.05


@pytest.mark.parametrize("last", [[66, 62, 58, 56, 55], [130, 122, 114, 106, 98], [100, 106, 112, 118, 124]])
def test_the_night_tells_the_arrows_direction(tenant, last):
    add(tenant, [*calm(36, last[0] + 2), *last])
    now, night = answers(tenant)
    (text,) = (each["text"] for each in night["factors"] if each["name"] in ("glucose", "already_low"))
    assert text.endswith(f" and {now['trend'].replace('_', ' ')}")


def test_the_nights_factors_lead_from_the_baseline_to_its_figure(tenant):
    add(tenant, calm(A_WEEK, 120))
    for units in (0.1, 12):
        dose(tenant, units, BEDTIME_S - units)
        night = answers(tenant)[1]
        odds = night["baseline"] / (1 - night["baseline"]) * np.exp(sum(each["effect"] for each in night["factors"]))
        assert (odds / (1 + odds), night["baseline"]) == (
            pytest.approx(night["probability"], abs=0.001),
            pytest.approx(0.18, abs=0.05),
        )


def test_someone_on_no_insulin_gets_no_course_without_action(tenant):
    tenant.add_patient("p", trace(calm(36), BEDTIME_S), condition="prediabetes")
    now, night = answers(tenant)
    assert (now["if_no_action"], now["risks_apply"], night["applies"]) == (None, False, False)
