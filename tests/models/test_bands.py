"""The forecast's band: its level, its lead, and what a sensor fault or a change of sensor does to it."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest

from app.glucose.units import DAY_S
from app.models.forecast import calibration, network_factors
from app.models.forecast.curves import NORMAL_SCORES, Curves
from app.models.forecast.network_outputs import LEADS, STRANGER_HAZARD_FACTORS
from app.models.forecast.outcomes import outcomes
from app.models.readiness import ready_moments
from tests.api.backstage import activate_arrays, shipped_arrays
from tests.support import NOON_S, calm, codes, days, iso, ok, trace

# A stored version holds its errors at these quantiles, for every fifth minute of lead.
STORED_QUANTILES = [0.005, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.995]
SPREAD_A_STEP = 0.02  # the standard deviation that each five minutes add to the log of the error


def forecast(tenant, name="p", at_s=NOON_S, **params):
    return ok(tenant.get(f"/v1/patients/{name}/forecast", at=iso(at_s), **params))


def band(answer):
    """The lower and the upper edge at the horizon."""
    return answer["points"][-1]["lower"], answer["points"][-1]["upper"]


def width(answer):
    lower, upper = band(answer)
    return upper - lower


def noisy(history):
    noise = np.random.default_rng(0).normal(0, 12, len(history))
    return replace(history, glucose_mg_dl=(history.glucose_mg_dl + noise).clip(40, 400).round())


@pytest.fixture
def known_errors(tenant):
    """A tenant whose patient is at 150 mg/dL, and whose `last_value` has log-normal errors of a known size."""
    log_errors = shipped_arrays("forecast", "last_value")["log_errors"]  # (strata, leads, quantiles)
    spreads = SPREAD_A_STEP * np.arange(1, log_errors.shape[1] + 1)
    log_errors[:] = np.outer(spreads, [NormalDist().inv_cdf(quantile) for quantile in STORED_QUANTILES])
    activate_arrays(tenant, "forecast", "last_value", {"log_errors": log_errors})
    tenant.send(trace([*calm(11, 150), 150]))
    return tenant


def exact_band(level, lead_min):
    reach = NormalDist(0, SPREAD_A_STEP * lead_min / 5).inv_cdf((1 + level) / 2)
    return pytest.approx((150 * np.exp(-reach), 150 * np.exp(reach)), abs=0.2)


@pytest.mark.parametrize("level", [0.5, 0.68, 0.8, 0.95, 0.97, 0.99])
def test_a_band_holds_its_level_of_known_errors(known_errors, level):
    assert band(forecast(known_errors, method="last_value", level=level)) == exact_band(level, lead_min=15)


@pytest.mark.parametrize(("age_min", "horizon"), [(0, 5), (2, 15), (10, 15), (15, 60)])
def test_a_band_counts_from_the_newest_reading(known_errors, age_min, horizon):
    answer = forecast(known_errors, at_s=NOON_S + 60 * age_min, method="last_value", horizon=horizon)
    assert band(answer) == exact_band(0.95, lead_min=age_min + horizon)


@pytest.mark.parametrize("before_mg_dl", [120, 180], ids=["step up", "step down"])
def test_after_a_sensor_step_the_band_spans_both_readings_of_it(tenant, before_mg_dl):
    """`ar2` reads only the last two values, so two other patients can stand for the step's two readings."""
    tenant.add_patient("step", trace([*calm(30, before_mg_dl), before_mg_dl, 150]))
    tenant.add_patient("level", trace([*calm(30, 150), 150, 150]))
    tenant.add_patient("trend", trace([*np.linspace(before_mg_dl + 90, before_mg_dl, 31), 150]))
    step, level, trend = (forecast(tenant, name, method="ar2") for name in ("step", "level", "trend"))
    assert [codes(answer) for answer in (step, level, trend)] == [["sensor_step"], [], []]
    edges = [*band(level), *band(trend)]
    assert band(step) == (min(edges), max(edges))


@pytest.mark.parametrize("interval_min", [5, 15])
@pytest.mark.parametrize("needed", [0.6, 1 / 0.6])
def test_a_week_narrows_a_band_as_far_as_it_widens_one_on_any_sensor(interval_min, needed):
    history, leads_min = days(7, interval_min=interval_min), np.array([15.0])
    moments = calibration.recent_moments(history)
    errors = needed * np.resize([NormalDist().inv_cdf(share) for share in np.arange(0.005, 1, 0.01)], len(moments))
    centre = np.nan_to_num(outcomes(history, moments.at_s, leads_min)) - errors[:, None]
    curves = Curves(centre, centre[..., None] + NORMAL_SCORES, np.zeros((len(moments), 1, 2)))
    stretch = calibration.fit(moments, curves, leads_min).settings["band_stretch_95"]["15"]
    assert np.log(stretch) / np.log(needed) == pytest.approx(0.9, abs=0.1)


def test_a_calibration_is_left_out_on_another_kind_of_sensor(tenant):
    changed_s = NOON_S - DAY_S
    tenant.send(noisy(days(2, changed_s)))
    tenant.run_job(kind="calibrate", patient_id="p")
    tenant.add_patient("uncalibrated", noisy(days(2, changed_s)))
    for name in ("p", "uncalibrated"):
        tenant.send(days(1, interval_min=15), name)
    for method in ("quantile_net", "last_value"):
        assert band(forecast(tenant, "p", changed_s, method=method)) != band(
            forecast(tenant, "uncalibrated", changed_s, method=method)
        )
        assert band(forecast(tenant, "p", method=method)) == band(forecast(tenant, "uncalibrated", method=method))


def test_time_on_a_stuck_sensor_does_not_narrow_the_band(tenant):
    worn = noisy(days(1))
    tenant.add_patient("never_stuck", worn)
    tenant.send(trace([123] * 864, NOON_S - 2 * DAY_S))
    tenant.send(worn)
    forecast(tenant, method="last_value")  # so that automatic jobs fit it
    tenant.run_jobs()
    once_stuck, never_stuck = (forecast(tenant, name, method="last_value", level=0.8) for name in ("p", "never_stuck"))
    assert once_stuck["model"]["personal"]
    assert width(once_stuck) == pytest.approx(width(never_stuck), rel=0.05)


def test_the_chance_of_a_serious_low_starts_from_a_strangers_and_follows_the_patients_own_lows():
    def factors(history, stated):
        moments = ready_moments(history)
        p_low = np.full((len(moments), LEADS, 2), stated)
        return network_factors.of_hazards(moments, Curves(None, None, p_low))

    def dipping_to(lowest):
        history = days(7)
        return replace(history, glucose_mg_dl=np.where(np.arange(len(history)) % 72 == 0, lowest, 120.0))

    rare = (1e-9, 1e-9)
    np.testing.assert_allclose(factors(dipping_to(120), rare), STRANGER_HAZARD_FACTORS, rtol=1e-3)
    never, mild, serious = (factors(dipping_to(lowest), (0.02, 0.001)) for lowest in (120, 65, 45))
    assert never[0] < 1 < mild[0] == serious[0]
    assert never[1] < STRANGER_HAZARD_FACTORS[1] < mild[1] < serious[1]
