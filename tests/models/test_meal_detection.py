from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.sarimax import SARIMAX

from app.errors import Refusal
from app.evaluation import meal_detection as scoring
from app.evaluation.datasets import load_people
from app.evaluation.people import Person, Terms
from app.glucose.history import TIME, History
from app.glucose.units import DAY_S, HOUR_S
from app.models import catalog, neural
from app.models.base import Training, Weights
from app.models.legacy.detectors import FirstGrid
from app.models.meal_detection import labels, limits, lstm, network, sarima
from app.models.meal_detection.context import CONTEXT_INPUTS, context_of
from app.models.meal_detection.flagging import flagged_rows
from app.models.meal_detection.grid import Grid
from app.models.meal_detection.rises import rises_of
from app.settings import bundled
from app.store.registry.artifacts import Artifact
from tests.support import NOON_S, PATIENT, calm, days, iso, ok, trace


@pytest.fixture(params=catalog.METHODS["meal_detection"])
def model(request, context):
    return context.registry.shipped("meal_detection", request.param).model


def one_meal(step_min=5):
    """It starts at 07:30."""
    since_min = np.arange(-360, 271, step_min)
    scaled = np.maximum(since_min, 0) / 70
    return trace(calm(len(since_min)) + 120 * scaled**2 * np.exp(2 - 2 * scaled), step_min=step_min, condition="type1")


def gapped():
    history = trace(calm(40) + calm(30, 190))
    return History(history.time_s + 2 * HOUR_S * (np.arange(70) >= 40), history.glucose_mg_dl)


@pytest.mark.parametrize("step_min", [1, 5, 15])
def test_one_flag_for_a_meal_on_any_sensor(model, step_min):
    flags, meal_s = (
        model.flags(one_meal(step_min), "high" if model.method == "sarima" else "normal"),
        NOON_S - 4.5 * HOUR_S,
    )
    assert len(flags.detected_s) == 1
    assert meal_s < flags.detected_s[0] <= meal_s + 45 * 60
    assert abs(flags.onset_s[0] - meal_s) <= 35 * 60


@pytest.mark.parametrize(
    "history",
    [
        trace(calm(288)),
        trace(np.linspace(300, 70, 100)),
        gapped(),
        trace(calm(40, 135) + calm(30, 175)),
        trace([*calm(40, 135), 105, 70, 62, 60, 61, 62, 75, 100, 122, 134, *calm(20, 135)], NOON_S - 7 * HOUR_S),
    ],
    ids=["flat", "falling", "gap", "calibration step", "lying on the sensor"],
)
def test_what_is_not_a_meal(model, history):
    assert len(model.flags(history, "high").detected_s) == 0


def test_a_flag_is_there_with_its_reading_and_the_log_plays_no_part(model):
    history = days(5)
    whole = model.flags(history, "high").detected_s
    assert len(whole) >= 3
    for detected_s in whole:
        so_far = model.flags(replace(history.until(detected_s), meals=history.meals[:0]), "high").detected_s
        assert so_far.tolist() == whole[whole <= detected_s].tolist()


def test_numpy_runs_the_lstm_as_keras_does(context):
    weights, x = context.registry.shipped("meal_detection", "lstm").model.weights, lstm.windows(rises_of(days(1)))
    network = lstm.build(neural.load_keras(0), weights.settings["units"])
    network.set_weights(neural.layers_of(weights.arrays))
    np.testing.assert_allclose(lstm.run(neural.layers_of(weights.arrays), x), network(x).numpy()[:, 0], atol=1e-4)


def test_the_innovations_are_those_of_statsmodels():
    log_glucose = np.log(days(1).glucose_mg_dl[-25:])
    fit = SARIMAX(100 * log_glucose, order=(0, 1, 2), seasonal_order=(0, 1, 2, 4)).filter([0.4, 0.2, -0.7, -0.1, 3.0])
    covariance = arma_acovf(fit.polynomial_reduced_ar, fit.polynomial_reduced_ma, 20, 3.0)
    ours = sarima.innovations(covariance, sarima.differenced(log_glucose)[None])[0]
    np.testing.assert_allclose(ours[-5:], fit.standardized_forecasts_error[0, -5:], atol=0.01)


def test_boluses_stand_in_for_a_missing_log():
    boluses = np.column_stack([NOON_S - DAY_S + HOUR_S * np.arange(4), [0.1, 0.5, 3, 2]])
    found = labels.labels_of(replace(days(3), meals=np.empty((0, 6)), boluses=boluses))
    assert (found.meals_s.tolist(), found.entries_s.tolist(), len(found.logged_days)) == (
        boluses[2:, TIME].tolist(),
        boluses[1:, TIME].tolist(),
        1,
    )


def test_calibration_finds_the_meals_of_someone_who_rises_little(context):
    model, wide = context.registry.shipped("meal_detection", "rise_net").model, days(20)
    history, split_s = replace(wide, glucose_mg_dl=95 + (wide.glucose_mg_dl - 112) / 7), NOON_S - 8 * DAY_S
    meals_s = history.meal_times_s[history.meal_times_s > split_s]

    def found(calibrations):
        return labels.any_between(
            model.flags(history, "normal", calibrations).detected_s, meals_s - 900, meals_s + 5400
        ).mean()

    assert found([(split_s, model.calibrate(history.until(split_s)))]) > max(found(()), 0.7)


def with_no_amounts(history):
    return replace(history, meals=history.meals[:0], unmeasured_meal_times_s=history.meal_times_s)


def test_food_with_no_amount_is_loaded_apart_from_meals(tmp_path):
    (tmp_path / "study").mkdir()
    pd.DataFrame({"person": ["a"], "cohort": "study", "condition": "none"}).to_csv(tmp_path / "people.csv")
    rows = pd.DataFrame({"person": "a", "time": ["1970-01-01T01:00:00", "1970-01-01T02:00:00"]})
    rows.assign(glucose_mg_dl=[90, None]).to_csv(tmp_path / "study" / "readings.csv.gz")
    rows.assign(carbs_g=[40, None]).to_csv(tmp_path / "study" / "meals.csv.gz")
    (history,) = (person.history for person in load_people(tmp_path))
    assert (history.glucose_mg_dl.tolist(), history.carbs_g.tolist()) == ([90], [40])
    assert history.unmeasured_meal_times_s.tolist() == [2 * HOUR_S]
    assert len(history.until(HOUR_S).unmeasured_meal_times_s) == 0
    assert len(history.without_logs().unmeasured_meal_times_s) == 0


def test_food_with_no_amount_clears_a_flag_but_need_not_be_found():
    measured, unmeasured = labels.labels_of(days(4)), labels.labels_of(with_no_amounts(days(4)))
    assert unmeasured.logged_days.tolist() == measured.logged_days.tolist() != []
    assert unmeasured.entries_s.tolist() == measured.entries_s.tolist()
    assert len(unmeasured.meals_s) == 0


def test_a_new_rise_that_begins_during_the_wait_is_flagged_when_it_ends():
    rises = rises_of(trace([*calm(24), *range(120, 170, 10), *[150] * 7, *range(156, 210, 6)]))
    is_above = rises.lags_mg_dl[:, 0] >= 130
    first_s, second_s = rises.time_s[flagged_rows(rises, is_above)]
    assert second_s - first_s == 75 * 60
    assert len(FirstGrid(Weights())._flagged_rows(rises, is_above)) == 1


def test_the_context_tells_a_noisy_sensor_and_a_quick_return_to_the_mean():
    time_s = np.arange(0, 2 * DAY_S, 300.0)

    def last(glucose, name):
        return context_of(time_s, glucose, np.array([len(time_s) - 1]))[0, CONTEXT_INPUTS.span(name)][-1]

    slow, quick = (140 + 40 * np.sin(2 * np.pi * time_s / (hours * HOUR_S)) for hours in (12, 3))
    assert last(slow + np.random.default_rng(0).normal(0, 3, len(time_s)), "noise") > 5 * last(slow, "noise")
    assert last(slow, "four_hour_change") > 3 * last(slow, "hour_change")
    assert last(quick, "four_hour_change") < 1.2 * last(quick, "hour_change")


def test_people_who_differ_get_more_room_under_the_limit():
    def bound(false_counts):
        return limits.false_rate_bound(
            [limits.DetectionCounts(np.zeros(1), np.array([each]), 40) for each in false_counts]
        )

    assert 0.5 < bound([20] * 40) < bound([20] * 14) < bound([0, 40] * 7)
    # However well a few people agree, they may all be from one study.
    assert bound([20] * 4) == bound([20] * 12) > 1


def test_thresholds_come_from_scorers_that_never_met_the_person():
    met_before = []

    class Spy(Grid):
        @classmethod
        def _fit_scores(cls, people, training):
            return {"met": np.array([person.rises.rise_mg_dl.sum() for person in people])}

        def scores(self, rises, calibration=None):
            met_before.append(rises.rise_mg_dl.sum() in self.weights.arrays["met"])
            return super().scores(rises)

    trained = Spy.train([days(6, seed=seed) for seed in range(4)], Training())
    assert len(trained.weights.arrays["met"]) == 4
    assert len(met_before) >= 4
    assert not any(met_before)
    with pytest.raises(Refusal, match="people who log"):
        Spy.train([days(20)], Training())


def test_each_person_is_scored_by_the_member_that_was_not_trained_on_them(monkeypatch):
    trained_on, scored_by = {}, []

    def fit_member(people, scaling, member, training):
        trained_on[member] = [person.rises.rise_mg_dl.sum() for person in people]
        return {f"net{member}.0": np.array([member])}

    def scores(self, rises, calibration=None):
        scored_by.append((self.weights.arrays["net0.0"].item(), rises.rise_mg_dl.sum()))
        return rises.rise_mg_dl

    monkeypatch.setattr(network, "_fit_member", fit_member)
    monkeypatch.setattr(network.RiseNetwork, "scores", scores)
    monkeypatch.setattr(network.RiseNetwork, "calibrates_weekly", True)  # so that no correction is fitted
    network.RiseNetwork.train([days(4, seed=seed) for seed in range(5)], Training())
    assert {member for member, _ in scored_by} == {0, 1, 2, 3}
    assert not any(person in trained_on[member] for member, person in scored_by)


def test_with_no_log_the_log_only_judges(context):
    model, history = context.registry.shipped("meal_detection", "rise_net").model, days(8)
    late = replace(history, meals=history.meals + 3 * HOUR_S * (np.arange(history.meals.shape[1]) == 0))
    right, wrong = (scoring.trial(model, Person("a", "made_up", each)) for each in (history, late))
    unlogged, logged = scoring.Setup("no log"), scoring.Setup("own log")
    assert right.days == wrong.days
    np.testing.assert_array_equal(right.outcomes[unlogged].probability, wrong.outcomes[unlogged].probability)
    assert right.outcomes[unlogged].is_logged.sum() > wrong.outcomes[unlogged].is_logged.sum()
    assert right.outcomes[logged].probability.tolist() != wrong.outcomes[logged].probability.tolist()


def test_the_report_pools_the_others_and_leaves_out_logs_with_no_amounts(context):
    model, history = context.registry.shipped("meal_detection", "grid").model, replace(days(4), condition="none")
    people = [
        Person("a", "trained", history),
        Person("b", "scored", history, Terms(trainable=False)),
        Person("c", "no_amounts", with_no_amounts(history.thinned(3))),
    ]
    by_group, _, by_cohort, _ = scoring.tables({"grid": [scoring.trial(model, person) for person in people]})
    assert [row[1] for row in by_group.rows[::2]] == ["others", "scored", "others, with the scored cohorts"]
    assert by_cohort.rows[0][:4] == ("no_amounts", "15-minute", "no log", "-")


def test_a_version_of_the_first_design_keeps_its_one_group_for_slow_sensors():
    weights = Artifact.read(bundled("models_store") / "meal_detection" / "rise_net-20261219-99c8b1ab").weights()
    model, history = catalog.open_version("meal_detection", "rise_net", weights), days(4, interval_min=15)
    type_1, others = (np.array(model.flags(replace(history, condition=each))) for each in ("type1", "none"))
    assert type_1.size
    np.testing.assert_allclose(type_1, others)


def test_the_route(tenant):
    assert ok(tenant.get(f"{PATIENT}/meal-flags"))["items"] == []
    tenant.send(one_meal())
    (flag,) = tenant.items("meal-flags", unlogged=True)
    assert flag["onset"] < flag["detected_at"]
    assert 0 < flag["probability"] < 1
    ok(tenant.post(f"{PATIENT}/meals", meals=[{"time": iso(NOON_S - 4.5 * HOUR_S), "carbs_g": 60}]))
    assert tenant.items("meal-flags", unlogged=True) == []
    assert tenant.items("meal-flags", to=flag["detected_at"]) == [flag | {"logged": True}]
    assert tenant.items("meal-flags", **{"from": iso(NOON_S + DAY_S)}) == []


def test_later_readings_and_calibrations_move_no_flag_and_backfill_adds_some(tenant):
    seen = []
    for day in (4, 2, 0):
        tenant.send(days(2, NOON_S - day * DAY_S))
        now = tenant.items("meal-flags")
        assert now[: len(seen)] == seen
        tenant.run_jobs()
        assert tenant.items("meal-flags") == (seen := now)
    assert tenant.items("meal-flags", **{"from": seen[-3]["detected_at"]}) == seen[-3:]
    low, high = (len(tenant.items("meal-flags", sensitivity=each)) for each in ("low", "high"))
    assert low < high
    tenant.send(days(2, NOON_S - 6 * DAY_S))
    assert tenant.items("meal-flags")[0]["detected_at"] < seen[0]["detected_at"]
