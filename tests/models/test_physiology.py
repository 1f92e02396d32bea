from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from app.glucose.history import Therapy
from app.glucose.units import DAY_S, HOUR_S
from app.models.base import Weights
from app.models.forecast.curves import minutes_up_to
from app.models.physiology import refinement
from app.models.physiology.action import BOLUS, MIXED_MEAL, PACE_OF, Pace, share_done, shares_to_come
from app.models.physiology.body import UNREFINED, Refinement, SensitivitySource, body_of
from app.models.physiology.no_action import course_at
from app.models.readiness import ready_moment
from tests.support import NOON_S, calm, trace

STEPS_MIN = minutes_up_to(120)
ADULT = {"condition": "type1", "weight_kg": 70.0}


def untreated(history):
    moment = ready_moment(history, NOON_S)
    return course_at(moment, STEPS_MIN).glucose_mg_dl[0]


def with_habit(history, *, units, carbs_g=None):
    """Three boluses a day, with or without their meals, in the week before the last day."""
    for hours in range(25, 8 * 24, 8):
        history = history.with_bolus(NOON_S - hours * HOUR_S, units)
        if carbs_g:
            history = history.with_meal(NOON_S - hours * HOUR_S, carbs_g)
    return history


def test_the_share_done_solves_the_two_compartments():
    def flow(_, state):
        first, second, _done = state
        return np.array([-first, first - second, second]) / BOLUS.peak_min

    solved = solve_ivp(flow, (0, 300), [1, 0, 0], t_eval=[30, 120, 300], rtol=1e-8)
    np.testing.assert_allclose([share_done(BOLUS, t + BOLUS.delay_min) for t in solved.t], solved.y[2], atol=1e-5)


@given(st.sampled_from([BOLUS, *PACE_OF.values()]), st.floats(-20, 480), st.floats(0, 600), st.floats(0, 210))
def test_no_more_is_to_come_than_is_left(pace, age_min, duration_min, lead_min):
    (share,) = shares_to_come(pace, age_min, duration_min, np.array([lead_min]))
    assert 0 <= share <= 1 - share_done(pace, age_min, duration_min) + 1e-9


def test_settings_come_before_logs_and_logs_before_weight():
    unknown = trace(calm(12), condition="type1")
    weighed = replace(unknown, weight_kg=35.0)
    logged = with_habit(weighed, units=12)
    given_settings = replace(logged, therapy=Therapy(80, 20))
    bodies = [body_of(each, NOON_S) for each in (unknown, weighed, logged, given_settings)]
    assert [body.source for body in bodies] == [
        SensitivitySource.TYPICAL_ADULT,
        SensitivitySource.WEIGHT,
        SensitivitySource.LOGGED_INSULIN,
        SensitivitySource.THERAPY,
    ]
    assert [body.sensitivity.fall_mg_dl_a_unit for body in bodies] == pytest.approx([47, 94, 29, 80], abs=1)


def test_long_acting_insulin_tells_the_daily_dose_and_is_no_bolus():
    history = with_habit(trace(calm(12), **ADULT), units=4)
    nightly = np.array([[NOON_S - day * DAY_S - HOUR_S, 40.0] for day in range(7, -1, -1)])
    on_basal = replace(history, basal_doses=nightly)
    np.testing.assert_array_equal(untreated(on_basal), untreated(history))
    with_basal, without = (body_of(each, NOON_S).sensitivity for each in (on_basal, history))
    assert with_basal.fall_mg_dl_a_unit < 0.6 * without.fall_mg_dl_a_unit


def test_an_entry_of_the_last_day_changes_no_sensitivity():
    history = with_habit(trace(calm(12), **ADULT), units=5, carbs_g=50)
    changed = history.with_bolus(NOON_S - 23 * HOUR_S, 60).with_meal(NOON_S - 23 * HOUR_S, 300)
    assert body_of(changed, NOON_S) == body_of(history, NOON_S)


def test_nothing_pulls_glucose_out_of_a_low():
    assert untreated(trace(np.linspace(85, 55, 10), **ADULT)).max() < 55


def test_a_bolus_with_its_meal_is_balanced_and_without_it_is_not():
    history = with_habit(trace(calm(30), **ADULT), units=5, carbs_g=55).with_bolus(NOON_S, 5)
    assert untreated(history.with_meal(NOON_S, 55)).min() > 90
    assert untreated(history).min() < 50


def test_someone_who_logs_only_boluses_is_not_shown_a_crash_at_a_usual_one():
    history = with_habit(trace(calm(30), **ADULT), units=5)
    assert untreated(history.with_bolus(NOON_S - 600, 5)).min() > 80
    assert untreated(history.with_bolus(NOON_S - 600, 20)).min() < 50


def test_the_trace_tells_whether_a_bolus_had_an_unlogged_meal():
    rising, falling = (
        with_habit(trace([*calm(30, 130), *np.linspace(130, end, 8)], **ADULT), units=5) for end in (175, 100)
    )
    assert untreated(rising.with_bolus(NOON_S - 2400, 5)).min() > 120
    assert untreated(falling.with_bolus(NOON_S - 2400, 5)).min() < 50


def test_a_reading_from_before_a_long_gap_does_not_cancel_a_bolus():
    whole = trace([100] * 48 + [200] * 12, **ADULT).with_bolus(NOON_S - 2100, 4)
    is_recent = whole.time_s >= NOON_S - 1800
    kept = is_recent | (whole.time_s <= NOON_S - 4 * HOUR_S)
    with_gap, alone = (
        replace(whole, time_s=whole.time_s[rows], glucose_mg_dl=whole.glucose_mg_dl[rows]) for rows in (kept, is_recent)
    )
    np.testing.assert_allclose(untreated(with_gap), untreated(alone))


def test_a_rise_since_a_bolus_stands_for_a_forgotten_meal():
    history = trace([*calm(30), *np.linspace(110, 160, 8)], **ADULT).with_bolus(NOON_S - 2400, 5)
    assert untreated(history).min() > 110


def living_by(true_refinement):
    """Ten days of a patient whose meals and boluses, at unrelated times, act as a refinement says."""
    rng = np.random.default_rng(0)
    history = trace(np.zeros(2880), condition="type1", therapy=Therapy(40, 10))
    for time_s in rng.choice(history.time_s, 40):
        history = history.with_meal(time_s, 30)
    for time_s in rng.choice(history.time_s, 40):
        history = history.with_bolus(time_s, 2)
    meal_pace = Pace(MIXED_MEAL.delay_min, true_refinement.meal_peak_min)
    glucose = rng.normal(150, 2, len(history))
    for log, pace, size in (
        (history.meals, meal_pace, 4 * true_refinement.carbs_factor),
        (history.boluses, BOLUS, -40 * true_refinement.insulin_factor),
    ):
        for time_s, amount in log[:, :2]:
            glucose += [amount * size * share_done(pace, (now_s - time_s) / 60) for now_s in history.time_s]
    return replace(history, glucose_mg_dl=glucose)


def test_a_calibration_finds_the_patients_own_sizes_and_pace():
    assert refinement.refine(living_by(Refinement(1.25, 1.6, 63.0))) == pytest.approx((1.25, 1.6, 63), rel=0.15)


def test_a_calibration_cannot_talk_insulin_away():
    assert refinement.refine(living_by(Refinement(insulin_factor=-0.5))).insulin_factor == 0.7


def test_new_settings_hold_as_given_until_they_are_calibrated_on():
    history = trace(calm(12), therapy=Therapy(40, 10))
    refined = Refinement(0.8, 1.5, 50.0)
    calibration = Weights(refinement.as_arrays(refined, history))
    assert refinement.refinement_in(calibration, history) == refined
    assert refinement.refinement_in(calibration, replace(history, therapy=Therapy(60, 10))) == UNREFINED


@pytest.mark.parametrize(("apart_min", "usual_units"), [(5, 9), (20, 3)])
def test_a_dose_that_is_taken_in_parts_counts_whole(apart_min, usual_units):
    times_s = [NOON_S - (day + 0.5) * DAY_S + part * apart_min * 60 for day in (3, 2, 1) for part in range(3)]
    history = replace(trace(calm(12)), boluses=np.array([[time_s, 3.0] for time_s in times_s]))
    assert body_of(history, NOON_S).usual_bolus_units == usual_units
