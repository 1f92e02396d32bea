"""The default forecast for a patient whose sensitivity is still a guess."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.evaluation import forecast
from app.evaluation.datasets import load_people
from app.glucose.history import Therapy
from app.glucose.units import DAY_S
from app.models.forecast.base import Case
from app.models.forecast.curves import BELOW_70, GLUCOSE, LOWER
from app.models.readiness import ready_moment
from tests.support import NOON_S, calm, trace


@pytest.fixture(scope="module")
def model(context):
    return context.registry.shipped("forecast", "quantile_net").model


def forecast_of(model, history):
    return model.forecast([Case(ready_moment(history, NOON_S))], 120)


def test_a_large_bolus_at_a_high_moves_the_band_and_the_chance_more_than_the_line(model):
    history = trace(calm(30, 190))
    plain, dosed = (forecast_of(model, each) for each in (history, history.with_bolus(NOON_S, 25)))
    assert 120 < dosed.points[0, -1, GLUCOSE] < plain.points[0, -1, GLUCOSE] - 10
    assert dosed.points[0, -1, LOWER] < 54
    assert dosed.p_low[0, -1, BELOW_70] > 0.25


@pytest.mark.parametrize(("level", "therapy"), [(110, None), (190, Therapy(45, 12))])
def test_it_counts_in_the_line_at_a_normal_level_or_with_known_settings(model, level, therapy):
    dosed = forecast_of(model, trace(calm(30, level), therapy=therapy).with_bolus(NOON_S, 25))
    assert dosed.points[0, -1, GLUCOSE] < 54
    assert dosed.p_low[0, -1, BELOW_70] > 0.7


def test_a_dose_that_is_nobodys_usual_one_counts_in_the_line_at_any_level(model):
    dosed = forecast_of(model, trace(calm(30, 250)).with_bolus(NOON_S, 60))
    assert dosed.points[0, -1, GLUCOSE] < 54
    assert dosed.p_low[0, -1, BELOW_70] > 0.6


@given(level=st.integers(60, 250), units=st.floats(1, 80), carbs_g=st.floats(1, 150), age_s=st.floats(0, 7200))
def test_each_entry_still_acts_in_its_own_direction(model, level, units, carbs_g, age_s):
    history = trace(calm(30, level)).with_bolus(NOON_S - age_s, units).with_meal(NOON_S - age_s, carbs_g)
    in_order = (history.with_bolus(NOON_S, 3), history, history.with_meal(NOON_S, 20))
    forecasts = [forecast_of(model, each) for each in in_order]
    assert np.diff([each.points for each in forecasts], axis=0).min() >= -1e-6
    assert np.diff([each.p_low for each in forecasts], axis=0).max() <= 1e-6


def test_the_log_of_someone_who_needs_much_insulin_does_no_harm(model, shared):
    (person,) = (each for each in load_people(shared / "data") if each.name == "azt1d-11")
    first_days = person.history.until(person.history.time_s[0] + 3 * DAY_S)
    trial = forecast.trial(model, replace(person, history=first_days))
    (table,) = (each for each in forecast.tables({model.method: [trial]}) if "with the log" in each.title)
    period, cohort, people, *ratios = table.rows[-1]
    assert (period, cohort, people) == ("First three days", "Everyone", "1")
    assert max(map(float, ratios)) < 1.05
