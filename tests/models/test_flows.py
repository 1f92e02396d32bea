"""Insulin and carbs as flows: a pump's rates, entries that last, settings by time of day, and exercise."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.glucose.history import ABSORPTIONS, ScheduleStep, Therapy
from app.glucose.units import DAY_S, HOUR_S
from app.models.forecast import physiological
from app.models.physiology import exercise
from app.models.physiology.action import BOLUS, PACE_OF, share_done, share_in_blood, shares_to_come
from app.models.physiology.body import takes_insulin
from app.models.physiology.effects import effects_at
from app.models.physiology.no_action import course_at
from app.models.physiology.schedule import table_of
from app.models.readiness import ready_moment
from tests.support import NOON_S, trace

STEPS_MIN = np.array([30.0, 60, 120])
PUMP = Therapy(50, 10, basal_units_a_day=24)


def level(glucose=150, therapy=PUMP, **details):
    return trace(np.full(120, float(glucose)), therapy=therapy, **details)


def effects(history):
    return effects_at(ready_moment(history, NOON_S), STEPS_MIN, from_moment=True)


def untreated(history):
    return course_at(ready_moment(history, NOON_S), STEPS_MIN).glucose_mg_dl[0]


def with_rate(history, ago_min, units_an_hour, duration_min=None):
    return history.with_entry("rates", NOON_S - 60 * ago_min, units_an_hour, duration_min=duration_min)


def with_meal(history, carbs_g, *, fat_g=np.nan, absorption=None, duration_min=None):
    speed = np.nan if absorption is None else ABSORPTIONS.index(absorption)
    return history.with_entry("meals", NOON_S, carbs_g, fat_g, fat_g, np.nan, np.nan, speed, duration_min=duration_min)


def on_schedule_for(history, hours):
    """Hourly rates up to noon: 2 U/h from 08:00 to 12:00, and else 0.5 U/h."""
    time_s = NOON_S - HOUR_S * np.arange(hours, 0, -1)
    hour = time_s % DAY_S / HOUR_S
    return replace(history, rates=np.column_stack([time_s, np.where((hour >= 8) & (hour < 12), 2, 0.5), 0 * hour + 60]))


@given(st.sampled_from([BOLUS, *PACE_OF.values()]), st.floats(-20, 600), st.floats(1, 360))
def test_a_flow_acts_as_many_small_entries_would(pace, age_min, duration_min):
    ages_min = age_min - duration_min * (np.arange(400) + 0.5) / 400
    for share in (share_done, share_in_blood):
        by_parts = np.mean([share(pace, each, 0.0) for each in ages_min])
        assert share(pace, age_min, duration_min) == pytest.approx(by_parts, abs=1e-4)
    by_parts = np.mean([shares_to_come(pace, each, 0.0, STEPS_MIN) for each in ages_min], axis=0)
    np.testing.assert_allclose(shares_to_come(pace, age_min, duration_min, STEPS_MIN), by_parts, atol=1e-4)


def test_a_high_rate_is_the_same_as_an_extended_bolus_of_its_extra_insulin():
    by_rate = with_rate(level(250), 90, 3, 120)
    by_bolus = level(250).with_entry("boluses", NOON_S - 5400, 4, duration_min=120)
    np.testing.assert_allclose(untreated(by_rate), untreated(by_bolus))
    assert untreated(by_rate)[-1] < untreated(level(250))[-1] - 80
    assert effects(by_rate).basal_on_board_units == pytest.approx(effects(by_bolus).insulin_on_board_units)


def test_the_scheduled_rate_and_a_gap_change_nothing():
    for history in (with_rate(level(), 600, 1), with_rate(level(), 600, 1, 30)):
        np.testing.assert_array_equal(untreated(history), untreated(level()))


def test_a_rate_ends_at_the_next_and_does_not_come_back():
    replaced = with_rate(with_rate(level(), 120, 4, 240), 90, 1, 5)
    np.testing.assert_allclose(untreated(replaced), untreated(with_rate(level(), 120, 4, 30)))


def test_a_running_rate_counts_to_its_end_but_is_on_board_only_as_far_as_it_was_given():
    ended, running = with_rate(level(), 30, 3, 30), with_rate(level(), 30, 3, 120)
    assert untreated(running)[-1] < untreated(ended)[-1] - 30
    assert effects(running).basal_on_board_units == pytest.approx(effects(ended).basal_on_board_units)


def test_a_rate_with_no_end_is_counted_on_for_half_an_hour_and_such_a_suspend_not_at_all():
    np.testing.assert_allclose(untreated(with_rate(level(), 30, 3)), untreated(with_rate(level(), 30, 3, 60)))
    np.testing.assert_allclose(untreated(with_rate(level(), 30, 0)), untreated(with_rate(level(), 30, 0, 30)))


def test_a_suspend_raises_the_curve_and_offsets_a_bolus():
    suspended = with_rate(level(120), 120, 0, 120)
    assert effects(suspended).basal_on_board_units == pytest.approx(-1.6, abs=0.1)
    assert untreated(suspended)[-1] > 170
    dosed = level(120).with_bolus(NOON_S - HOUR_S, 2)
    assert untreated(dosed)[-1] < 90
    assert untreated(with_rate(dosed, 120, 0, 120))[-1] == pytest.approx(120, abs=15)


def test_a_suspend_never_explains_away_a_low():
    assert untreated(with_rate(level(62), 180, 0, 300)).tolist() == [62, 62, 62]


def test_the_usual_rates_stand_in_for_a_schedule():
    for hours in (24, 100):
        usual = on_schedule_for(level(therapy=None), hours + 24)
        assert (effects(usual).basal_on_board_units, effects(usual).lacks_schedule) == (0, False)
        suspended = with_rate(usual, 59, 0, 59)
        assert effects(suspended).basal_on_board_units == pytest.approx(-1.9, abs=0.1)


def test_with_no_schedule_only_what_is_surely_extra_counts():
    unknown = level(therapy=None, weight_kg=70.0)
    assert not takes_insulin(unknown, NOON_S)
    assert takes_insulin(with_rate(unknown, 90, 0, 90), NOON_S)
    yesterday_too = with_rate(unknown, 30 * 60, 5, 90)
    suspended, high = (effects(with_rate(yesterday_too, 90, rate, 90)) for rate in (0, 5))
    assert (suspended.basal_on_board_units, suspended.lacks_schedule) == (0, True)
    assert (high.basal_on_board_units > 4, high.lacks_schedule) == (True, True)


def test_each_setting_holds_until_the_next_step_that_gives_it_also_past_midnight():
    steps = (ScheduleStep(6 * 3600, 1.5, 30), ScheduleStep(12 * 3600, 0.5), ScheduleStep(22 * 3600, None, 80))
    assert table_of(Therapy(50, 10, 24, steps)).tolist() == [
        [0, 0.5, 80, 10],
        [6 * 3600, 1.5, 30, 10],
        [12 * 3600, 0.5, 30, 10],
        [22 * 3600, 0.5, 80, 10],
    ]


def test_an_entry_acts_by_the_settings_of_its_own_local_time():
    steps = (ScheduleStep(0, 1, 20, 4), ScheduleStep(6 * 3600, 2, 100, 25))
    by_time = Therapy(50, 10, schedule=steps)

    def fed_and_dosed(therapy, timezone):
        history = level(200, therapy, timezone=timezone).with_bolus(NOON_S - 600, 1)
        return untreated(with_rate(with_meal(history, 20), 60, 1.5, 60))

    np.testing.assert_allclose(fed_and_dosed(by_time, "UTC"), fed_and_dosed(Therapy(100, 25, 48), "UTC"))
    np.testing.assert_allclose(fed_and_dosed(by_time, "Pacific/Honolulu"), fed_and_dosed(Therapy(20, 4, 24), "UTC"))


def test_carbs_come_as_fast_as_they_are_said_to():
    ways = ({"absorption": "fast"}, {}, {"absorption": "slow"}, {"duration_min": 360})
    after_an_hour = [untreated(with_meal(level(100), 40, **way))[1] for way in ways]
    assert (np.diff(after_an_hour) < -10).all()
    assert {effects(with_meal(level(100), 40, **way)).carbs_on_board_g.item() for way in ways} == {40}


def test_carbs_that_are_spread_still_act_after_eight_hours():
    history = level(100).with_entry("meals", NOON_S - 9 * HOUR_S, 120, duration_min=720)
    assert effects(history).carbs_on_board_g == pytest.approx(45, abs=1)


def test_a_retraction_takes_what_has_yet_to_act_and_no_more():
    fed = with_meal(level(100), 40)
    np.testing.assert_allclose(
        untreated(fed.with_entry("retractions", NOON_S, 35)), untreated(with_meal(level(100), 5))
    )
    np.testing.assert_allclose(untreated(fed.with_entry("retractions", NOON_S, 500)), 100)
    np.testing.assert_allclose(untreated(fed.with_entry("retractions", NOON_S - 60, 35)), untreated(fed))


def test_much_fat_and_protein_add_only_a_late_rise():
    added = untreated(with_meal(level(100), 20, fat_g=40)) - untreated(with_meal(level(100), 20))
    assert added.tolist() == [0, 0, pytest.approx(9, abs=1)]
    np.testing.assert_array_equal(untreated(with_meal(level(100), 20, fat_g=10)), untreated(with_meal(level(100), 20)))


def test_the_published_method_gets_the_flows_by_the_minute():
    history = with_rate(level(), 20, 4, 10).with_entry("boluses", NOON_S - 300, 3, duration_min=30)
    history = with_meal(history, 40).with_entry("retractions", NOON_S, 30)
    drivers = physiological.window(history, len(history) - 1, NOON_S).inputs
    assert (drivers.insulin_mu.sum(), drivers.insulin_mu.max()) == pytest.approx((3500, 100))
    assert drivers.carbs_g.sum() == pytest.approx(10)


@pytest.mark.parametrize(("start_h", "until_h"), [(17, 31), (5, 31), (23.5, 31), (1, 7)])
def test_exercise_is_recent_through_the_following_night(start_h, until_h):
    hours = np.arange(0, 60, 0.5)
    found = exercise.is_recent(np.array([[start_h * HOUR_S, 60]]), hours * HOUR_S, hours % 24 / 24)
    assert hours[found].tolist() == np.arange(start_h, until_h, 0.5).tolist()
