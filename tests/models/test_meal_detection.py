from dataclasses import replace

import numpy as np
import pytest
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.sarimax import SARIMAX

from app.glucose.history import TIME, History
from app.glucose.units import DAY_S, HOUR_S
from app.models import catalog, neural
from app.models.meal_detection import labels, lstm, sarima
from app.models.meal_detection.rises import rises_of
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


def test_the_surprises_are_those_of_statsmodels():
    log_glucose = np.log(days(1).glucose_mg_dl[-25:])
    fit = SARIMAX(100 * log_glucose, order=(0, 1, 2), seasonal_order=(0, 1, 2, 4)).filter([0.4, 0.2, -0.7, -0.1, 3.0])
    covariance = arma_acovf(fit.polynomial_reduced_ar, fit.polynomial_reduced_ma, 20, 3.0)
    ours = sarima.surprises(covariance, sarima.differenced(log_glucose)[None])[0]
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
