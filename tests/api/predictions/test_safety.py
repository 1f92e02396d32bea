"""Answers that a person with diabetes would know to be right or wrong, through HTTP."""

from dataclasses import replace

import numpy as np
import pytest

from app.glucose.units import HOUR_S, MG_DL_PER_MMOL_L
from tests.support import NOON_S, PATIENT, calm, codes, days, iso, ok, problem, trace

NIGHT_S = NOON_S - 9 * HOUR_S
SETTINGS = {"insulin_sensitivity_mg_dl": 45, "carb_ratio_g": 12}
FALLING_TO_55 = [*calm(24), *np.linspace(110, 55, 13).round()]
FALLING_TO_76 = [*calm(24, 112), *np.linspace(112, 76, 10).round()]
LOW_AT_46 = [*calm(12, 90), *np.linspace(90, 46, 18).round(), 46, 45, 46]


def forecast(tenant, at_s=NOON_S, horizon=120, **params):
    return ok(tenant.get(f"{PATIENT}/forecast", at=iso(at_s), horizon=horizon, **params))


def meal(tenant, carbs_g, **body):
    return ok(tenant.post(f"{PATIENT}/meal-forecast", carbs_g=carbs_g, at=iso(NOON_S), **body))


def curve(answer, field="glucose"):
    return np.array([point[field] for point in answer["points"]])


def at(answer, minutes, field="glucose"):
    return curve(answer, field)[minutes // 5 - 1]


def dose(tenant, units, time_s=NOON_S, kind="bolus"):
    ok(tenant.post(f"{PATIENT}/insulin", doses=[{"time": iso(time_s), "units": units, "kind": kind}]))


def eat(tenant, carbs_g, time_s=NOON_S):
    ok(tenant.post(f"{PATIENT}/meals", meals=[{"time": iso(time_s), "carbs_g": carbs_g}]))


def set_therapy(tenant, **settings):
    return tenant.request("PUT", f"{PATIENT}/therapy", json=SETTINGS | settings)


def test_therapy_settings_are_kept_apart_from_the_patients_details(tenant):
    problem(tenant.get(f"{PATIENT}/therapy"), 404, "therapy_not_found")
    stored = ok(set_therapy(tenant))
    tenant.add_patient("p", weight_kg=60)
    assert ok(tenant.get(f"{PATIENT}/therapy")) == stored == SETTINGS | {"basal_units_a_day": None}
    assert ok(tenant.get(f"{PATIENT}/export"))["therapy"] == stored
    ok(tenant.request("DELETE", f"{PATIENT}/therapy"))
    problem(tenant.get(f"{PATIENT}/therapy"), 404, "therapy_not_found")


@pytest.mark.parametrize("bad", [{"insulin_sensitivity_mg_dl": 2.5}, {"carb_ratio_g": 0}, {"target": 100}])
def test_settings_that_cannot_be_right_are_refused(tenant, bad):
    assert next(iter(bad)) in problem(set_therapy(tenant, **bad), 422, "invalid_request")


def test_the_settings_size_a_bolus(tenant):
    tenant.send(trace(calm(30, 135)))
    plain = at(forecast(tenant), 120, "if_no_action")
    dose(tenant, 1)
    assert forecast(tenant)["sensitivities"] == {"source": "typical_adult", "calibrated": False}
    falls = []
    for sensitivity in (30, 90):
        ok(set_therapy(tenant, insulin_sensitivity_mg_dl=sensitivity))
        falls.append(plain - at(forecast(tenant), 120, "if_no_action"))
    assert forecast(tenant)["sensitivities"]["source"] == "therapy"
    assert 15 < falls[0] < 30
    assert falls[1] == pytest.approx(3 * falls[0], abs=0.5)


def test_a_low_lasts_unless_it_is_treated(tenant):
    tenant.send(trace(FALLING_TO_55))
    answer = forecast(tenant)
    assert curve(answer, "if_no_action").max() < 55
    assert at(answer, 60) > 70
    assert "recovery_assumed" in codes(answer)
    assert "recovery_assumed" in codes(forecast(tenant, horizon=5))
    eat(tenant, 15)
    treated = forecast(tenant)
    assert at(treated, 60, "if_no_action") > 70
    assert (treated["on_board"], codes(treated)) == ({"carbs_g": 15, "insulin_units": 0, "basal_units": 0}, [])


def test_fifteen_units_and_no_meal_is_an_emergency(tenant):
    tenant.send(trace(calm(30, 109)))
    assert codes(forecast(tenant)) == []
    dose(tenant, 15)
    answer = forecast(tenant, horizon=60)
    assert at(answer, 60, "if_no_action") < 40
    assert at(answer, 60) < 70
    assert answer["p_below_70"] > 0.5
    assert answer["on_board"]["insulin_units"] == 15
    assert codes(forecast(tenant, horizon=5))[0] == "insulin_without_carbs"


def test_long_acting_insulin_is_no_bolus(tenant):
    tenant.send(trace(calm(30)))
    before = forecast(tenant)
    dose(tenant, 24, NOON_S - 1800, "basal")
    assert forecast(tenant) == before


def test_no_action_is_shown_only_to_someone_on_insulin(tenant):
    tenant.add_patient("p", trace(calm(30)), condition="type2")
    assert set(curve(forecast(tenant), "if_no_action")) == {None}
    dose(tenant, 20, NOON_S - 14 * HOUR_S, "basal")
    in_mg, in_mmol = (at(forecast(tenant, unit=unit), 60, "if_no_action") for unit in ("mg/dL", "mmol/L"))
    assert in_mg == pytest.approx(110, abs=3)
    assert in_mmol == pytest.approx(in_mg / MG_DL_PER_MMOL_L, abs=0.01)


@pytest.mark.parametrize(("units", "is_unusual"), [(7, False), (25, True)])
def test_a_dose_far_beyond_the_patients_own_is_warned_of(tenant, units, is_unusual):
    tenant.send(trace(calm(30)))
    for hours in range(6, 100, 8):
        dose(tenant, 5, NOON_S - hours * HOUR_S)
    dose(tenant, units, NOON_S - 600)
    assert ("unusual_dose" in codes(forecast(tenant))) == is_unusual


def test_a_dose_that_is_always_taken_in_parts_is_not_unusual(tenant):
    tenant.send(trace(calm(30)))
    for day in range(5):
        for minutes in (10, 15, 20):
            dose(tenant, 3, NOON_S - day * 24 * HOUR_S - minutes * 60)
    assert "unusual_dose" not in codes(forecast(tenant))


@pytest.mark.parametrize(("step_min", "age_min", "is_old"), [(5, 6, False), (5, 10, True), (15, 14, False)])
def test_an_old_reading_is_warned_of(tenant, step_min, age_min, is_old):
    tenant.send(trace(calm(12), step_min=step_min))
    assert ("old_reading" in codes(forecast(tenant, NOON_S + 60 * age_min))) == is_old


def test_an_ordinary_day_has_no_warning(tenant):
    history = days(4, seed=2)
    history = replace(history, glucose_mg_dl=np.maximum(history.glucose_mg_dl, calm(len(history), 100)))
    tenant.add_patient("p", history, weight_kg=70)
    for time_s, carbs_g in history.meals[:, :2]:
        dose(tenant, round(carbs_g / 12, 1), time_s)
    moments_s = NOON_S - np.arange(0, 24 * HOUR_S, 1800)
    assert {code for at_s in moments_s for code in codes(forecast(tenant, at_s))} == set()


def test_the_rebound_after_a_likely_compression_is_no_rise(tenant):
    tenant.send(trace([*calm(30), 85, 62, 55, 56, 58, 80, 104], NIGHT_S))
    answer = forecast(tenant, NIGHT_S)
    assert max(curve(answer).max(), curve(answer, "if_no_action").max()) <= 112


@pytest.mark.parametrize("slope", [-9, -4, 5, 12])
def test_a_slow_sensors_line_does_not_zigzag(tenant, slope):
    tenant.send(trace(150 + slope * np.arange(-11, 1).clip(-5), step_min=15))
    answer = forecast(tenant, horizon=30)
    for field in ("glucose", "lower", "upper"):
        rises = np.diff(curve(answer, field)) > 0
        assert np.count_nonzero(np.diff(rises)) <= 1, field


def test_what_cannot_reach_two_hours_says_so(tenant):
    tenant.send(days(0.2))
    refused = tenant.get(f"{PATIENT}/forecast", at=iso(NOON_S), horizon=65, method="physiological")
    assert "up to 60 minutes" in problem(refused, 422, "horizon_too_long")
    assert len(forecast(tenant, method="ar2")["points"]) == 24
    ok(tenant.post("/v1/models/forecast/activate", version="quantile_net-20261219-c6470bcb"))
    problem(tenant.get(f"{PATIENT}/forecast", at=iso(NOON_S), horizon=120), 422, "horizon_too_long")
    problem(tenant.get(f"{PATIENT}/accuracy", horizon=120), 422, "horizon_too_long")
    np.testing.assert_allclose(curve(meal(tenant, 0))[:12], curve(forecast(tenant, horizon=60)), atol=0.11)


@pytest.mark.parametrize("condition", ["type1", "none", None])
def test_sugar_ends_a_low(tenant, condition):
    tenant.add_patient("p", trace(LOW_AT_46), condition=condition, weight_kg=70)
    nothing, treatment, feast = (meal(tenant, carbs_g) for carbs_g in (0, 15, 60))
    assert treatment["insulin"] == "logged"
    assert "usual_dosing_assumed" not in codes(treatment)
    assert 20 < at(treatment, 45) - at(nothing, 45) < 90
    assert at(feast, 45) > at(treatment, 45)


@pytest.mark.parametrize("condition", ["type1", None])
def test_juice_that_heads_off_a_low_assumes_no_bolus(tenant, condition):
    tenant.add_patient("p", trace(FALLING_TO_76), condition=condition)
    juice, undosed = (meal(tenant, 15, absorption="fast", insulin=each) for each in (None, "logged"))
    assert juice == undosed
    assert "usual_dosing_assumed" not in codes(juice)
    assert 76 < at(juice, 30) < 110


def test_a_low_is_near_by_the_forecast_and_not_by_the_reading(tenant):
    tenant.add_patient("p", trace(calm(30, 76)))
    assert meal(tenant, 15)["insulin"] == "usual"
    tenant.send(trace(calm(30, 130), NOON_S + 3 * HOUR_S))
    dose(tenant, 8, NOON_S + 3 * HOUR_S - 600)
    later = ok(tenant.post(f"{PATIENT}/meal-forecast", carbs_g=15, at=iso(NOON_S + 3 * HOUR_S)))
    assert later["insulin"] == "logged"


def test_a_fall_brings_no_low_near_for_someone_on_no_insulin(tenant):
    tenant.add_patient("p", trace(FALLING_TO_76), condition="none")
    assert meal(tenant, 15)["insulin"] == "usual"


def test_food_that_heads_off_a_low_counts_the_same_once_it_is_logged(tenant):
    tenant.send(trace(FALLING_TO_76))
    planned = meal(tenant, 40)
    eat(tenant, 40)
    np.testing.assert_allclose(curve(forecast(tenant), "if_no_action"), curve(planned)[:24], atol=0.11)
    np.testing.assert_allclose(curve(meal(tenant, 40)), curve(planned), atol=0.11)


def test_the_same_food_does_several_times_more_in_a_small_child(tenant):
    tenant.send(trace(calm(30)))
    rises = {}
    for weight_kg in (16, 110):
        tenant.add_patient("p", weight_kg=weight_kg)
        fed, unfed = (meal(tenant, carbs_g, insulin="logged") for carbs_g in (30, 0))
        rises[weight_kg] = at(fed, 60) - at(unfed, 60)
        assert ("outside_model_population" in codes(fed)) == (weight_kg == 16)
    assert rises[16] > 4 * rises[110] > 0


def test_a_portion_that_is_huge_for_the_weight_is_warned_of(tenant):
    tenant.add_patient("p", trace(calm(30)), weight_kg=16)
    assert ["unusual_portion" in codes(meal(tenant, carbs_g)) for carbs_g in (0, 30, 90)] == [False, False, True]


@pytest.mark.parametrize("method", ["hierarchical", "physiological"])
def test_no_food_is_the_forecast(tenant, method):
    tenant.send(days(2))
    dose(tenant, 2, NOON_S - 1200)
    tenant.run_jobs()
    plain, usual = forecast(tenant), meal(tenant, 0, insulin="usual", method=method)
    for field in ("glucose", "lower", "upper"):
        np.testing.assert_allclose(curve(usual, field)[:24], curve(plain, field), atol=0.11)
    logged = meal(tenant, 0, insulin="logged", method=method)
    np.testing.assert_allclose(curve(logged)[:24], curve(plain, "if_no_action"), atol=0.11)


@pytest.mark.parametrize(
    ("readings", "body"),
    [(LOW_AT_46, {}), (calm(30), {"insulin": "logged", "absorption": "fast"}), (calm(30), {"absorption": "fast"})],
)
def test_a_meal_that_was_just_logged_is_not_counted_twice(tenant, readings, body):
    tenant.send(trace(readings))
    planned = meal(tenant, 15, **body)
    eat(tenant, 15)
    np.testing.assert_allclose(curve(meal(tenant, 15, **body)), curve(planned), atol=0.11)


@pytest.mark.parametrize("insulin", ["usual", "logged"])
def test_a_snack_does_not_hide_a_large_dose(tenant, insulin):
    tenant.send(trace(calm(30)))
    ok(set_therapy(tenant))
    dose(tenant, 15)
    snack, feast = (meal(tenant, carbs_g, insulin=insulin) for carbs_g in (20, 180))
    assert (at(snack, 120) < 70, "insulin_without_carbs" in codes(snack)) == (True, True)
    assert (at(feast, 120) < 70, "insulin_without_carbs" in codes(feast)) == (False, False)


def test_a_planned_meal_is_the_one_that_a_bolus_was_assumed_to_go_with(tenant):
    tenant.send(trace(calm(30)))
    ok(set_therapy(tenant))
    for hours in range(0, 100, 8):
        dose(tenant, 5, NOON_S - hours * HOUR_S - 600)
    planned = meal(tenant, 60, insulin="logged")
    eat(tenant, 60)
    assert at(planned, 120) == pytest.approx(at(forecast(tenant), 120, "if_no_action"), abs=0.11)


@pytest.mark.parametrize("insulin", ["usual", "logged"])
def test_juice_acts_sooner_than_pizza(tenant, insulin):
    tenant.send(trace(calm(30)))
    juice, mixed, pizza = (meal(tenant, 40, insulin=insulin, absorption=each) for each in ("fast", "medium", "slow"))
    assert at(juice, 45) > at(mixed, 45) + 4 > at(pizza, 45) + 6


@pytest.mark.parametrize(
    ("condition", "fasting_mg_dl", "peak_mg_dl"), [("none", 104, 193), ("prediabetes", 113, 275), ("type2", 142, 279)]
)
def test_a_glucose_drink_peaks_as_in_real_tests(tenant, condition, fasting_mg_dl, peak_mg_dl):
    """The mean fasting glucose and the median peak are those of stanford_ogtt."""
    tenant.add_patient("p", trace(calm(30, fasting_mg_dl)), condition=condition)
    assert meal(tenant, 75, absorption="fast")["peak"] == pytest.approx(peak_mg_dl, rel=0.1)


def test_the_thesis_curve_does_not_plunge_from_a_high(tenant):
    tenant.send(trace(calm(30, 300)))
    answer = meal(tenant, 50, method="physiological")
    assert at(answer, 60) > 270
    assert curve(answer).min() > 180
