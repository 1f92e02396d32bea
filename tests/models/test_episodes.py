"""An episode gives one signal for each level, its repeats, and then `recovered`, however it wobbles."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.evaluation import alerts
from app.models.alerts import observations, snoozes
from app.models.alerts.episodes import OpenEpisodes, advance
from app.models.alerts.observations import Observation
from app.models.alerts.rules import RECOMMENDED_RULES, Rules
from app.models.alerts.snoozes import Snooze
from app.models.readiness import moments_of
from tests.support import NOON_S, trace

LIMITS = Rules(low_mg_dl=70, high_mg_dl=250)
ALL = Rules(low_soon_chance=0.4, low_mg_dl=70, high_mg_dl=250)


def signals(rules, *readings):
    """`step:name` for each signal. A reading is a value, a value with what its forecast says, or None in a gap."""
    episodes, found = OpenEpisodes(), []
    for step, reading in enumerate(readings):
        if reading is not None:
            observation = Observation(NOON_S + 300 * step, *np.atleast_1d(reading))
            episodes, new = advance(rules, episodes, observation)
            assert advance(rules, episodes, observation) == (episodes, [])  # seeing it again changes nothing
            found += [f"{step}:{signal.name}" for signal in new]
    return " ".join(found)


@pytest.mark.parametrize(
    ("rules", "readings", "expected"),
    [
        (LIMITS, [70, 250, 100], ""),
        (LIMITS, [80, 68, 72, 66, 85, 69, 82, 84, 83, 85], "1:low 9:recovered"),
        (LIMITS, [60, 105], "0:low 1:recovered"),
        (LIMITS, [60, *[74] * 7, 60], "0:low 7:recovered 8:low"),
        (LIMITS, [260, 245, 255, 235, 252, 215], "0:high 5:recovered"),
        (LIMITS, [60, *[None] * 13, 60], "0:low 14:low"),
        (LIMITS, [60, *[None] * 13, 300], "0:low 14:recovered 14:high"),
        (Rules(), [40, 400], ""),
        (Rules(low_soon_chance=0.4), [65], "0:low_soon"),
        (ALL, [(60, 1)], "0:low"),
        (ALL, [(90, 0.5), (88, 0.1), (80, 0.6), (68, 1), (75, 0.5), (66, 1), (110, 0)], "0:low_soon 3:low 6:recovered"),
        (ALL, [(95, 0.5), (96, 0.3), (97, 0.3), *[(99, 0.1)] * 4], "0:low_soon 6:recovered"),
        (ALL, [(200, 0, True), (201, 0), (199, 0, True), *[(199, 0)] * 4], "0:low_soon 6:recovered"),
        (ALL, [(60, 1), *[(74, 0.5)] * 7, (60, 1)], "0:low 8:low"),
        (ALL, [*[(80, 0.5)] * 7, (74, 0.39), (72, 0.6), (78, 0.3)], "0:low_soon 9:recovered"),
        (ALL, [(300, 0, True)], "0:low_soon 0:high"),
    ],
)
def test_episodes(rules, readings, expected):
    assert signals(rules, *readings) == expected


def unforecast(glucose_mg_dl):
    """A reading that awaits its forecast."""
    return glucose_mg_dl, None, False, True


@pytest.mark.parametrize(
    ("readings", "expected"),
    [
        ([*[(130, 0, True)] * 7, unforecast(130), (130, 0, True)], "0:low_soon"),
        ([(130, 0, True), *[unforecast(130)] * 40, (130, 0)], "0:low_soon 41:recovered"),
        ([(130, 0, True), *[unforecast(130)] * 40, (130, 0, True)], "0:low_soon 41:low_soon"),
        ([(130, 0, True), *[None] * 13, unforecast(130), (130, 0, True)], "0:low_soon 15:low_soon"),
        ([(60, 1), *[(110, 0, True)] * 14, unforecast(110), (110, 0, True)], "0:low"),
        ([(60, 1), (75, 0.5), *[None] * 13, unforecast(110), (110, 0)], "0:low 16:recovered"),
        ([(60, 1), *[unforecast(120)] * 40], "0:low 13:recovered"),
        ([(60, 1), *[unforecast(72)] * 40], "0:low"),
        ([unforecast(60)] * 40, "0:low"),
    ],
)
def test_a_missing_forecast_ends_only_a_real_low_that_is_long_over(readings, expected):
    assert signals(ALL, *readings) == expected


LEVELS = replace(LIMITS, urgent_low_mg_dl=54, urgent_high_mg_dl=350)
REPEATS = replace(LEVELS, low_repeat_min=15, urgent_low_repeat_min=5, high_repeat_min=10)
LASTING = replace(LEVELS, high_for_min=20)
SOON = Rules(low_soon_chance=0.3)


def replayed(rules, values, *, snooze_after=None, snooze_min=120, step_min=5):
    """As `signals`, on a whole trace with no forecast. A repeat ends in `+`."""
    history = trace(values, step_min=step_min)
    episodes, snooze, found = OpenEpisodes(), Snooze(), []
    for step, observation in enumerate(observations.of_readings(moments_of(history, history.time_s))):
        episodes, new = advance(rules, episodes, observation, snooze.held_at(observation.time_s))
        snooze = snooze.after(new)
        if step == snooze_after:
            episodes, snooze = snoozes.begin(episodes, observation.time_s + 60 * snooze_min, is_silent=False)
        assert advance(rules, episodes, observation, snooze.held_at(observation.time_s)) == (episodes, [])
        found += [f"{step}:{signal.name}{'+' * signal.is_repeat}" for signal in new]
    return " ".join(found)


@pytest.mark.parametrize(
    ("rules", "values", "expected"),
    [
        (LIMITS, [68, 58, 47, 39], "0:low"),
        (LEVELS, [68, 58, 47, 39, 60, 105], "0:low 2:urgent_low 5:recovered"),
        (LEVELS, [255, 340, 360, 401], "0:high 2:urgent_high"),
        (LEVELS, [80, 45], "1:urgent_low"),
        (LEVELS, [53, 55, 52, 58, 53], "0:urgent_low"),
        (LEVELS, [47, 66, 45], "0:urgent_low 2:urgent_low"),
        (LEVELS, [47, *[57] * 7, 45], "0:urgent_low 8:urgent_low"),
        (LEVELS, [355, 335, 360, 315, 360], "0:urgent_high 4:urgent_high"),
        (Rules(urgent_low_mg_dl=54), [60, 50, *[66] * 8, 100], "1:urgent_low 10:recovered"),
        (REPEATS, [68, 58, 47, 39, 39], "0:low 2:urgent_low 3:urgent_low+ 4:urgent_low+"),
        (REPEATS, [47, 58, 60, 61, 62], "0:urgent_low 3:low+"),
        (REPEATS, [68, 71, 69, 72, 69, 71, 68, 69], "0:low 4:low+ 7:low+"),
        (REPEATS, [260, 360, 370, 380], "0:high 1:urgent_high 3:urgent_high+"),
        (replace(SOON, low_soon_repeat_min=10), [65, 64, 63], "0:low_soon 2:low_soon+"),
        (LASTING, [260, 270, 280, 270, 200], ""),
        (LASTING, [260, 270, 280, 270, 260, 200], "4:high 5:recovered"),
        (LASTING, [252, 248, 253, 247, 251], "4:high"),
        (LASTING, [260, 260, 235, 260, 260, 260, 260], ""),
        (LASTING, [260, 248, 248, 248, 260], ""),
        (LASTING, [260, 360], "1:urgent_high"),
        (SOON, [92, 80, 71], "1:low_soon"),
        (SOON, [95, 88, 91], ""),
        (SOON, [200, 188, 176], ""),
    ],
)
def test_levels_and_repeats(rules, values, expected):
    assert replayed(rules, values) == expected


@pytest.mark.parametrize(
    ("values", "snooze_after", "expected"),
    [
        ([68, 66, 65, 64, 63], 0, "0:low"),
        ([68, 66, 65, 64, 50, 48], 0, "0:low 4:urgent_low 5:urgent_low+"),
        ([50, 48, 47, 60, 60, 60], 0, "0:urgent_low"),
        ([50, 57, 52, 51], 1, "0:urgent_low 2:urgent_low 3:urgent_low+"),
        ([50, 66, 45, 44], 0, "0:urgent_low 2:urgent_low 3:urgent_low+"),
        ([68, 110, 68, 67, 66, 65], 0, "0:low 1:recovered 2:low 5:low+"),
        ([260, 68, 67, 66, 65], 0, "0:high 1:recovered 1:low 4:low+"),
        ([100, 68, 67, 66, 65, 50, 49], 0, "1:low 5:urgent_low 6:urgent_low+"),
    ],
)
def test_a_snooze_holds_back_only_repeats_of_what_was_known(values, snooze_after, expected):
    assert replayed(REPEATS, values, snooze_after=snooze_after) == expected


def test_a_snooze_does_not_outlast_a_gap_into_a_new_low():
    assert replayed(REPEATS, [65] * 3, snooze_after=0, snooze_min=720, step_min=55) == "0:low"
    episodes, _ = advance(REPEATS, OpenEpisodes(), Observation(NOON_S, 65))
    episodes, snooze = snoozes.begin(episodes, NOON_S + 720 * 60, is_silent=False)
    _, after_gap = advance(REPEATS, episodes, Observation(NOON_S + 65 * 60, 65), snooze.rules)
    assert ([signal.name for signal in after_gap], snooze.after(after_gap).rules) == (["low"], set())


def test_repeats_go_on_when_a_snooze_ends():
    assert replayed(REPEATS, [50] * 6, snooze_after=0, snooze_min=20) == "0:urgent_low 4:urgent_low+ 5:urgent_low+"


def test_a_sensors_short_five_minutes_miss_no_repeat_and_a_fast_sensor_adds_none():
    assert replayed(REPEATS, [50] * 3, step_min=4.97) == "0:urgent_low 1:urgent_low+ 2:urgent_low+"
    assert replayed(REPEATS, [50] * 9, step_min=1) == "0:urgent_low 5:urgent_low+"


@given(st.lists(st.integers(39, 110), min_size=1, max_size=16))
def test_under_the_recommended_rules_every_reading_under_54_is_told(values):
    told = [each.partition(":")[0] for each in replayed(RECOMMENDED_RULES, values).split() if "urgent_low" in each]
    assert told == [str(step) for step, value in enumerate(values) if value < 54]


@given(st.lists(st.integers(55, 99), min_size=1, max_size=12))
def test_no_wobble_gives_a_second_low_without_a_recovery(values):
    names = [each.partition(":")[2] for each in signals(LIMITS, *values).split()]
    assert names == (["low", "recovered"] * 6)[: len(names)]
    assert bool(names) == (min(values) < 70)
    assert values[-1] >= 70 or names[-1] == "low"


def test_the_replay_counts_only_a_warning_that_came_in_time_and_still_stood():
    history = trace([100] * 40 + [60] * 4 + [100] * 40 + [60] * 4 + [100] * 40 + [60] * 4 + [100] * 40)
    at = history.time_s
    warnings = [(at[5], at[9]), (at[36], at[90]), (at[120], at[124]), (at[128], at[134])]
    found = alerts.tally(history, [alerts.SentWarning(*each) for each in warnings])
    assert (found.lows, found.warning_min, found.under_warning, found.false_warnings) == (3, [20], 2, 1)


def test_the_replay_counts_repeats_silences_and_a_warning_ten_minutes_before_a_serious_low():
    early, late = [65] * 2 + [50] * 3, [50] * 3
    history = trace([100] * 3 + early + [120] * 12 + late + [120] * 2)
    history = replace(history, time_s=history.time_s + 3600 * (np.arange(len(history)) == len(history) - 1))
    seen = list(map(Observation, history.time_s, history.glucose_mg_dl))
    sent = alerts.events_under(RECOMMENDED_RULES, seen)
    assert sent.first == {"low": 1, "urgent_low": 2, "recovered": 2, "stale": 1}
    assert +sent.repeats == {"urgent_low": 4}
    found = alerts.tally(history, sent.warnings)
    assert (found.serious_lows, found.serious_in_time, found.false_warnings) == (2, 1, 0)
