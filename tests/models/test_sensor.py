from datetime import datetime, timedelta

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

from app.evaluation.sensor_physics import SimulatedSensor
from app.models.sensor.estimators import ExponentialDecay, GeneralizedLogistic, Logistic
from tests.ingest.samples import workbook
from tests.support import Tenant, codes, ok, problem

SENSOR = "/v1/sensors/s"
T = np.linspace(0, 8, 81)
CURVES = {
    ExponentialDecay: 1 + 2 * np.exp(-0.7 * T),
    Logistic: 3 - 2 / (1 + np.exp(-1.5 * (T - 2))),
    GeneralizedLogistic: 3 - 2 / (1 + np.exp(-1.5 * (T - 2))) ** 2,
}
PHYSICS = SimulatedSensor(hop_per_min=6, half_saturation_mm=3, electrode_min=0.3, noise_v=0.004)


@pytest.mark.parametrize("family", CURVES)
def test_a_fit_recovers_its_curve_and_its_derivative(family):
    with pytest.raises(NotFittedError):
        family().predict(T)
    fitted = family().fit(T, CURVES[family])
    assert fitted.final_voltage_ == pytest.approx(1, abs=1e-3)
    differences = (fitted.predict(T + 1e-5) - fitted.predict(T - 1e-5)) / 2e-5
    np.testing.assert_allclose(fitted.time_derivative(T), differences, atol=1e-6)


def test_nu_of_one_is_the_logistic():
    np.testing.assert_allclose(GeneralizedLogistic.progress(T, 1.5, 2, 1), Logistic.progress(T, 1.5, 2))


def test_the_uncertainty_matches_the_scatter_and_priors_reduce_it():
    noisy = CURVES[ExponentialDecay][:21] + np.random.default_rng(0).normal(0, 0.02, (80, 21))
    scatter = []
    for priors in (None, {"B": (0.7, 0.001)}):
        fits = [ExponentialDecay(priors).fit(T[:21], each) for each in noisy]
        scatter.append(np.std([fit.final_voltage_ for fit in fits]))
        assert np.mean([fit.final_voltage_sd_ for fit in fits]) == pytest.approx(scatter[-1], rel=0.3)
    assert scatter[1] < scatter[0] / 2


@pytest.mark.parametrize("family", CURVES)
def test_they_clone_and_grid_search(family):
    wrong = {"K": (2.5, 1e-4)}
    assert clone(family(wrong, 0.1)).get_params() == {"priors": wrong, "noise_sd": 0.1}
    order = np.random.default_rng(0).permutation(len(T))
    search = GridSearchCV(family(noise_sd=0.1), {"priors": [wrong, None]}, cv=3).fit(
        T[order, None], CURVES[family][order]
    )
    assert search.best_params_ == {"priors": None}


def body(trace, **rest):
    return {"minutes": trace.minutes.tolist(), "voltages": trace.voltages.tolist(), **rest}


@pytest.fixture(scope="module")
def lab(client, context):
    lab = Tenant(client, context)
    standards = np.repeat([2.0, 5, 10, 20], 2)
    traces = PHYSICS.run(standards, np.random.default_rng(0))
    for trace, concentration in zip([*traces, traces[-1].until(1.5)], [*standards, 20], strict=True):
        ok(lab.post(f"{SENSOR}/experiments", **body(trace, concentration=concentration)))
    assert lab.post(f"{SENSOR}/calibrate").status_code == 202
    (job,) = lab.run_jobs()
    assert (job["result"]["experiments"], job["result"]["skipped_unsettled"], job["sensor_id"]) == (8, 1, "s")
    return lab


def test_an_early_read_out_narrows_as_the_trace_grows(lab):
    inside, beyond = PHYSICS.run(np.array([7.0, 60]), np.random.default_rng(1))
    answers = [ok(lab.post(f"{SENSOR}/estimate", **body(inside.until(cut)))) for cut in (1, 2, 5)]
    widths = [each["concentration"]["upper"] - each["concentration"]["lower"] for each in answers]
    assert widths == sorted(widths, reverse=True)
    assert answers[1]["concentration"]["value"] == pytest.approx(7, rel=0.1)
    assert answers[1]["final_voltage"]["lower"] < inside.settled_v < answers[1]["final_voltage"]["upper"]
    assert codes(answers[1]) == []
    assert "outside_calibrated_range" in codes(
        ok(lab.post(f"{SENSOR}/estimate", **body(beyond.until(3), method="logistic")))
    )
    (version,) = lab.items("models", "/v1", kind="sensor")
    assert (version["version"], version["active"]) == (answers[0]["model"]["version"], True)


def test_a_trace_unlike_the_experiments_is_warned_of(lab):
    (trace,) = PHYSICS.run(np.array([7.0]), np.random.default_rng(1))
    minutes, voltages = trace.until(2)
    for changed, warned in ((6 - voltages, "outside_calibrated_range"), (voltages + 0.3, "unlike_calibration")):
        assert warned in codes(ok(lab.post(f"{SENSOR}/estimate", minutes=minutes.tolist(), voltages=changed.tolist())))


def test_another_tenant_sees_nothing_of_it(lab, stranger):
    experiment = lab.items("experiments", SENSOR)[0]["id"]
    paths = [("GET", ""), ("DELETE", ""), ("GET", "/experiments"), ("POST", "/calibrate")]
    for method, path in [*paths, ("GET", f"/experiments/{experiment}"), ("DELETE", f"/experiments/{experiment}")]:
        problem(stranger.request(method, SENSOR + path), 404, "sensor_not_found")
        problem(lab.for_patient("p").request(method, SENSOR + path), 404, "not_found")
    assert stranger.items("sensors", "/v1") == []
    answer = ok(
        stranger.post(f"{SENSOR}/estimate", minutes=T[:21].tolist(), voltages=CURVES[ExponentialDecay][:21].tolist())
    )
    assert (answer["concentration"], codes(answer)) == (None, ["not_calibrated"])
    assert answer["final_voltage"]["value"] == pytest.approx(1, abs=0.01)
    ok(stranger.post(f"{SENSOR}/experiments", minutes=T.tolist(), voltages=T.tolist(), concentration=1))
    assert ok(lab.get(SENSOR))["experiments"] == 9


@pytest.mark.parametrize(
    ("minutes", "voltages", "status", "code"),
    [
        (T[:3], T[:3], 422, "too_few_points"),
        (T[:20], T[:19], 422, "unequal_lengths"),
        (T[:20][::-1], T[:20], 422, "time_not_increasing"),
        (T[:20], 3 - T[:20], 409, "no_convergence"),
    ],
)
def test_unfit_traces(tenant, minutes, voltages, status, code):
    sent = {"minutes": minutes.tolist(), "voltages": voltages.tolist(), "method": "exponential"}
    problem(tenant.post(f"{SENSOR}/estimate", **sent), status, code)


def test_every_kind_of_table_is_the_same_experiment(tenant):
    points = [
        (i / 2, round(3 - i / 10, 1), datetime(2025, 1, 1, 23, 58) + timedelta(seconds=30 * i)) for i in range(10)
    ]

    def table(header, row):
        return "\n".join([header, *(row(*point) for point in points)]).encode()

    times_min, voltages, _ = zip(*points, strict=True)
    first = ok(tenant.post(f"{SENSOR}/experiments", minutes=times_min, voltages=voltages, concentration=5))
    for content in (
        table("Zeit (min);Spannung (V)", lambda minutes, volts, _: f"{minutes};{volts}".replace(".", ",")),
        table("time_s\tvoltage [mV]", lambda minutes, volts, _: f"{minutes * 60}\t{volts * 1000}"),
        table("Time,Voltage", lambda _, volts, clock: f"{clock:%H:%M:%S},{volts}"),
        table("Time,Voltage", lambda minutes, volts, _: f"{int(minutes):02}:{minutes % 1 * 60:02.0f},{volts}"),
        table("Time,Signal\ns,mV", lambda minutes, volts, _: f"{minutes * 60},{volts * 1000}"),
        workbook({"Run": [["Time", "Voltage"], *([clock, volts] for _, volts, clock in points)]}),
    ):
        assert ok(tenant.request("POST", f"{SENSOR}/experiments?concentration=5", content=content))["id"] == first["id"]
    titled = table("Concentration: 6 mM\nminutes,voltage", lambda minutes, volts, _: f"{minutes},{volts}")
    problem(
        tenant.request("POST", f"{SENSOR}/experiments", files={"file": ("a.csv", titled)}),
        409,
        "conflicting_experiment",
    )
    unclear = table("time,voltage", lambda minutes, volts, _: f"{minutes * 10},{volts}")
    problem(
        tenant.request("POST", f"{SENSOR}/experiments?concentration=5", content=unclear), 422, "ambiguous_time_unit"
    )

    tenant.post(f"{SENSOR}/calibrate")
    assert "at least 5" in tenant.run_jobs()[0]["reason"]
    ok(tenant.request("DELETE", SENSOR))
    assert tenant.items("sensors", "/v1") == []
