"""Two apps that upload one sensor."""

import numpy as np
import pytest

from app.evaluation.datasets import load_people
from app.glucose.sources import follow_one
from tests.support import NOON_S, PATIENT, codes, days, iso, ok, trace

DAY = days(1)


def mixed(*traces):
    time_s, glucose = (np.concatenate(column) for column in zip(*traces, strict=True))
    order = np.argsort(time_s)
    return time_s[order], glucose[order]


def second_app(lag_s, higher_by, which=slice(None)):
    return DAY.time_s[which] + lag_s, DAY.glucose_mg_dl[which] + higher_by


@pytest.mark.parametrize("lag_s", [35, 150, 260])
@pytest.mark.parametrize("higher_by", [25, -25])
def test_the_lower_trace_is_followed(lag_s, higher_by):
    time_s, _, disputed_s = follow_one(*mixed(second_app(0, 0), second_app(lag_s, higher_by)))
    lower_s = DAY.time_s if higher_by > 0 else DAY.time_s + lag_s
    assert time_s[-280:].tolist() == lower_s[-280:].tolist()
    assert disputed_s[-1] >= NOON_S - 300


def test_apps_that_win_each_instant_in_turn_are_told_apart():
    time_s, _, _ = follow_one(*mixed(second_app(0, 0, slice(0, None, 2)), second_app(0, 30, slice(1, None, 2))))
    assert set(time_s[-100:]) <= set(DAY.time_s[::2])


def test_apps_that_agree_are_both_kept():
    time_s, _, disputed_s = follow_one(*mixed(second_app(0, 0), second_app(60, 1)))
    assert (len(time_s), len(disputed_s)) == (2 * len(DAY), 0)


def test_a_missed_reading_does_not_change_sides():
    lower = second_app(0, 0, np.arange(len(DAY)) % 7 != 6)
    time_s, _, _ = follow_one(*mixed(lower, second_app(100, 25)))
    assert time_s[-200:].tolist() == lower[0][-200:].tolist()


def test_the_other_app_takes_over_when_the_followed_one_stops():
    time_s, _, _ = follow_one(*mixed(second_app(0, 0, slice(100)), second_app(100, 25)))
    assert np.diff(time_s).max() < 15 * 60
    assert time_s[-1] == DAY.time_s[-1] + 100


def test_later_readings_change_no_verdict():
    time_s, glucose = mixed(second_app(0, 0), second_app(100, 25, slice(10, 20)))
    kept_s, _, _ = follow_one(time_s, glucose)
    for end in range(50):
        so_far_s, _, _ = follow_one(time_s[:end], glucose[:end])
        assert so_far_s.tolist() == kept_s[: len(so_far_s)].tolist()


def test_real_records_are_disputed_only_where_they_hold_two_traces(shared):
    def disputed_share(people):
        histories = [person.history for person in people]
        disputed = sum(len(follow_one(each.time_s, each.glucose_mg_dl)[2]) for each in histories)
        return disputed / sum(map(len, histories))

    everyone = load_people(shared / "data")
    doubled = [person for person in everyone if person.name == "t1d_uom-2304"]
    on_a_grid = [person for person in everyone if person.cohort in ("weinstock", "cgmacros", "hall", "hupa")]
    assert disputed_share(doubled) > 0.1
    assert disputed_share(on_a_grid) < 1e-5


def test_the_forecast_does_not_flip_and_says_why(tenant):
    tenant.send(trace([110, 111] * 18))
    tenant.send(trace([135, 136] * 18, end_s=NOON_S + 140))
    answers = [ok(tenant.get(f"{PATIENT}/forecast", at=iso(NOON_S + lag_s))) for lag_s in (-300, -150, 0, 150)]
    assert all("sources_disagree" in codes(answer) for answer in answers)
    assert np.ptp([answer["points"][-1]["glucose"] for answer in answers]) < 4
    assert "sources_disagree" in codes(ok(tenant.get(f"{PATIENT}/summary")))
    assert len(tenant.items("readings")) == 72
