import numpy as np
import pytest

from app.glucose import consensus, episodes, error_grid
from app.glucose.history import History
from app.glucose.sampling import interval_s, wear
from tests.support import NOON_S, PATIENT, codes, iso, ok, problem, trace


def test_scans_do_not_hide_a_fifteen_minute_sensor():
    time_s = np.sort(np.r_[np.arange(12) * 900.0, 3000, 3100, 7500, 9200])
    assert interval_s(time_s, len(time_s) - 1, 0) == 900


@pytest.mark.parametrize("step_min", [1, 5, 15])
def test_wear_is_in_time(step_min):
    assert wear(np.arange(0, 43_200, step_min * 60.0), 0, 86_400) == pytest.approx(0.5)


@pytest.mark.parametrize(("step_min", "low", "found"), [(1, 14, 0), (1, 15, 1), (5, 2, 0), (5, 3, 1), (15, 1, 1)])
def test_a_run_lasts_fifteen_minutes_on_any_sensor(step_min, low, found):
    history = trace([100] * 20 + [50] * low + [100] * 20, step_min=step_min)
    assert len(episodes.runs(history.time_s, history.glucose_mg_dl < 54, 900)) == found


def low_minutes(glucose, lost=(), step_min=5, recovery_s=0):
    """The length of each run under 54 mg/dL, once the readings at `lost` are taken out."""
    padded = np.r_[[100] * 20, glucose, [100] * 20]
    kept = np.delete(np.arange(len(padded)), np.array(lost, int) + 20)
    found_s = episodes.runs(kept * step_min * 60.0, padded[kept] < 54, 900, recovery_s)
    return (np.diff(found_s).ravel() / 60).tolist()


@pytest.mark.parametrize(
    ("step_min", "minutes", "lost"), [(5, 25, [2]), (5, 60, [6]), (1, 25, range(5, 20)), (15, 60, [1, 2])]
)
def test_lost_readings_neither_erase_nor_split_a_low(step_min, minutes, lost):
    assert low_minutes([50] * (minutes // step_min), lost, step_min) == [minutes]


@pytest.mark.parametrize("step_min", [1, 5, 15])
def test_a_gap_is_bridged_up_to_45_minutes(step_min):
    side, gap = 30 // step_min, 45 // step_min
    assert len(low_minutes([50] * (2 * side + gap), range(side, side + gap - 1), step_min)) == 1
    assert low_minutes([50] * (2 * side + gap), range(side, side + gap), step_min, recovery_s=3600) == [30, 30]


def test_a_gap_at_the_edge_of_a_low_adds_nothing_to_it():
    assert low_minutes([50] * 8, lost=range(1, 8)) == []
    assert low_minutes([50] * 8, lost=range(7)) == []
    assert low_minutes([50] * 8, lost=[0, 1, 7]) == [25]


def test_only_fifteen_minutes_back_end_an_episode():
    assert low_minutes([50] * 3 + [60] * 2 + [50] * 3) == [15, 15]
    assert low_minutes([50] * 3 + [60] * 2 + [50] * 3, lost=[3], recovery_s=900) == [40]
    assert low_minutes([50] * 3 + [60] * 3 + [50] * 3, lost=[4, 5], recovery_s=900) == [15, 15]


@pytest.mark.parametrize("step_min", [1, 5, 15])
def test_the_sustained_level_is_the_threshold_at_which_a_run_appears(step_min):
    rng = np.random.default_rng(step_min)
    for _ in range(50):
        steps = rng.choice([1, 2, 3, 9, 50], 60, p=[0.7, 0.1, 0.1, 0.05, 0.05])
        time_s = steps.cumsum() * step_min * 60.0 + rng.uniform(-5, 5, 60)
        glucose = rng.uniform(40, 100, 60)
        lowest = episodes.sustained_levels(time_s, glucose, 900).min()
        assert len(episodes.runs(time_s, glucose <= lowest, 900)) > 0
        assert len(episodes.runs(time_s, glucose < lowest, 900)) == 0


def test_measures_are_weighted_by_time():
    time_s = np.r_[np.arange(0, 720), np.arange(720, 1440, 15)] * 60.0
    found = consensus.measures(History(time_s, np.r_[[100.0] * 720, [200.0] * 48]), "mg/dL")
    assert (found.mean, found.cv_percent, found.gmi_percent) == (150, 33.3, 6.9)
    assert found.time_in_ranges == consensus.Ranges(very_low=0, low=0, in_range=0.5, high=0.5, very_high=0)
    assert (found.lbgi, found.hbgi) == pytest.approx((0.24, 5.8), abs=0.02)
    assert found.episodes["above_180"] == consensus.Episodes(count=1, minutes=720)


def test_parkes_zones():
    pairs = np.array([(100, 105), (100, 140), (200, 100), (60, 120), (40, 140), (400, 60), (20, 300)], float)
    assert [error_grid.zone_shares(*pair[:, None]).argmax() for pair in pairs] == [0, 1, 1, 2, 3, 3, 4]


def test_the_summary_counts_low_as_low_and_keeps_local_hours(tenant):
    tenant.add_patient("p", timezone="Asia/Tokyo")
    problem(tenant.get(f"{PATIENT}/summary"), 409, "insufficient_data")
    readings = [{"time": iso(NOON_S + 300 * i), "glucose": "Low" if i < 3 else 10.0} for i in range(12)]
    ok(tenant.post(f"{PATIENT}/readings", unit="mmol/L", readings=readings))
    summary = ok(tenant.get(f"{PATIENT}/summary", to=iso(NOON_S + 7200), unit="mmol/L"))
    assert (summary["time_in_ranges"]["very_low"], summary["time_in_ranges"]["in_range"], summary["wear"]) == (
        0.25,
        0.75,
        0.5,
    )
    assert summary["episodes"]["below_54"]["count"] == 1
    assert [(each["hour"], each["p50"]) for each in summary["time_of_day"]] == [(21, 10)]
    assert codes(summary) == ["short_record"]
    assert ok(tenant.get(f"{PATIENT}/summary"))["wear"] == 1
