import time
from dataclasses import replace

import numpy as np
import pytest

from app.glucose.units import DAY_S
from app.models.base import Training
from app.models.hypo_risk import minirocket, rocket
from app.models.hypo_risk.event_rate_inputs import INPUTS, input_row, measure
from app.models.hypo_risk.link import balanced_threshold
from app.models.hypo_risk.outcome import Outcome, weeks
from app.services import hypo_risk
from tests.support import NOON_S, PATIENT, codes, days, iso, ok, problem, trace


def with_lows(count, end_s=NOON_S, span=8, **options):
    """Never near a low, but for half an hour at 39 on each of the last few days."""
    history = days(span, end_s, **options)
    age_s = end_s - history.time_s
    low = (age_s < count * DAY_S) & (np.abs(age_s % DAY_S - 40_000) < 900)
    return replace(history, glucose_mg_dl=np.where(low, 39, history.glucose_mg_dl + 60), meals=history.meals[:0])


@pytest.mark.parametrize("interval_min", [1, 5, 15])
def test_one_label_for_every_sensor(interval_min):
    history = with_lows(3, span=14, interval_min=interval_min)
    assert weeks(history, Outcome()).lows_after.tolist() == [3]
    assert weeks(history, Outcome(event_min=45)).lows_after.tolist() == [0]


def test_the_threshold_is_where_sensitivity_meets_specificity():
    assert balanced_threshold(np.arange(8) / 10, np.array([0, 0, 0, 1, 0, 1, 1, 1], bool)) == 0.3


def test_the_event_rates_inputs_are_in_the_order_that_stored_slopes_expect():
    stored_order = ["lows_this_week", "days_with_lows", "usual_daily_low", "time_below_70", "slow_sensor"]
    assert [each.name for each in INPUTS.inputs] == stored_order
    measures = measure(with_lows(3), NOON_S, Outcome())
    assert input_row(measures).tolist() == [measures[name].model_input for name in stored_order]


def test_the_transform_is_the_share_of_a_convolution_above_a_bias():
    series = np.random.default_rng(0).normal(size=300)
    fitted = rocket.fit([series], np.random.default_rng(0))
    features = rocket.transform(fitted, series)
    count = fitted.counts[0]
    assert len(features) == 9996
    for kernel, taps, mode in ((0, [0, 1, 2], "same"), (1, [0, 1, 3], "valid")):
        output = np.correlate(series, np.where(np.isin(np.arange(9), taps), 2.0, -1.0), mode)
        own = slice(kernel * count, (kernel + 1) * count)
        np.testing.assert_allclose(features[own], (output[:, None] > fitted.biases[own]).mean(0), atol=0.004)
    assert np.isfinite(rocket.transform(fitted, series[:20])).all()


def test_minirocket_tells_shapes_apart_and_numpy_agrees_with_tensorflow():
    rng = np.random.default_rng(0)
    y = np.arange(120) % 2 == 1
    saws = [(np.arange(rng.integers(200, 400)) / 25 + rng.random()) % 1 for _ in y]
    series = [(saw if rising else 1 - saw) + rng.normal(0, 0.2, len(saw)) for saw, rising in zip(saws, y, strict=True)]
    fitted = rocket.fit(series[:80], rng)
    x = np.array([rocket.transform(fitted, each) for each in series])
    x = (x - x[:80].mean(0)) / (x[:80].std(0) + 0.02)
    training = Training(settings=minirocket.MiniRocket.defaults | {"epochs": 20})
    classifier = minirocket.fit_classifier(x[:80], y[:80], np.arange(80) < 24, training)
    scores = x[80:] @ classifier.slopes + classifier.intercept
    assert np.mean((scores > 0) == y[80:]) >= 0.95
    np.testing.assert_allclose(scores, classifier.network(x[80:]).numpy()[:, 0], atol=1e-4)


def test_lows_raise_the_risk_and_the_factors_say_so(tenant):
    tenant.send(with_lows(3))
    tenant.add_patient("steady", with_lows(0), condition="type2")
    often, never = (ok(tenant.get(f"/v1/patients/{name}/hypo-risk", at=iso(NOON_S))) for name in ("p", "steady"))
    assert never["probability"] + 0.2 < often["probability"]
    assert any(factor["text"].startswith("3 lows under 54 mg/dL this week") for factor in often["factors"])
    assert (codes(often), codes(never), never["at_risk"]) == ([], ["outside_model_population"], False)


def test_a_stuck_week_is_not_passed_off_as_a_safe_one(tenant):
    tenant.send(trace([100] * 2000))
    assert codes(ok(tenant.get(f"{PATIENT}/hypo-risk", at=iso(NOON_S)))) == ["sensor_stuck"]


def test_too_little_wear_is_refused_with_the_wear_found(tenant):
    tenant.send(days(3.5, interval_min=1))
    refused = tenant.get(f"{PATIENT}/hypo-risk", at=iso(NOON_S))
    assert "50.0%" in problem(refused, 409, "insufficient_data")
    assert refused.json()["wear"] == 0.5


def test_the_ranking_is_kept_by_the_worker(tenant, stranger, context):
    def refreshed():
        while any(item["status"] == "pending" for item in tenant.items("hypo-risk", "/v1")):
            hypo_risk.refresh_due(context)
        hypo_risk.refresh_due(context)
        return tenant.items("hypo-risk", "/v1")

    now_s = time.time()
    tenant.send(with_lows(1, now_s, span=2))
    tenant.add_patient("often", with_lows(5, now_s))
    tenant.add_patient("never", with_lows(0, now_s))
    assert {item["status"] for item in tenant.items("hypo-risk", "/v1")} == {"pending"}
    often, never, unworn = refreshed()
    assert [item["patient_id"] for item in (often, never, unworn)] == ["often", "never", "p"]
    assert (unworn["status"], unworn["probability"], unworn["at_risk"]) == ("insufficient_data", None, None)
    assert unworn["computed_at"]
    first = ok(tenant.get("/v1/hypo-risk", limit=1))
    assert ok(tenant.get("/v1/hypo-risk", cursor=first["next"]))["items"] == [never, unworn]

    tenant.send(with_lows(1, now_s))  # the rest of the week arrives late
    assert [item["patient_id"] for item in refreshed()] == ["often", "p", "never"]
    assert [item["status"] for item in tenant.items("hypo-risk", "/v1", at=iso(NOON_S))] == ["insufficient_data"] * 3
    assert stranger.items("hypo-risk", "/v1") == []
    assert [item["patient_id"] for item in tenant.for_patient("p").items("hypo-risk", "/v1")] == ["p"]


def test_training_on_one_class_fails_and_leaves_the_active_version(tenant, context):
    for seed in range(8):
        tenant.add_patient(f"t{seed}", with_lows(0, span=15, seed=seed, interval_min=15))
    before = tenant.items("models", "/v1")
    assert tenant.run_job(kind="train", model="hypo_risk")["code"] == "one_class"
    assert tenant.items("models", "/v1") == before


def test_training_settings_are_recorded_in_the_manifest(tenant):
    for seed in range(8):
        tenant.add_patient(f"t{seed}", with_lows(14 * (seed % 2), span=15, seed=seed, interval_min=15))
    version = tenant.run_job(kind="train", model="hypo_risk", settings={"low_mg_dl": 60})["result"]["version"]
    (listed,) = [item for item in tenant.items("models", "/v1") if item["version"] == version]
    assert listed["manifest"]["settings"] == {"min_wear": 0.7, "low_mg_dl": 60, "event_min": 15}
