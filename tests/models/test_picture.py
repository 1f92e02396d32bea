"""The rules that tie the answers about one moment together, on generated moments and on real ones."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.evaluation.datasets import load_people
from app.glucose.history import Therapy
from app.glucose.units import DAY_S, HOUR_S
from app.models.alerts.observations import with_forecasts
from app.models.forecast.base import Case
from app.models.forecast.outlook import outlook
from app.models.forecast.picture import picture_of, projection_of
from app.models.forecast.warnings import INSULIN_WITHOUT_CARBS, NOTICES
from app.models.readiness import ready_moment, ready_moments
from tests.support import NOON_S, calm, days, trace

ROUNDING = 1e-6
_FED = days(9)
_DOSED = replace(_FED, boluses=np.column_stack([_FED.meal_times_s, _FED.carbs_g / 10]))
PATIENTS = [
    _DOSED,
    replace(_DOSED, meals=_DOSED.meals[:0]),
    replace(_DOSED, weight_kg=16.0, therapy=Therapy(180, 25, 6)),
    _DOSED.thinned(3),
    _DOSED.between(NOON_S - 27 * HOUR_S, NOON_S).without_logs(),
]
entries = st.lists(st.tuples(st.floats(0, 6 * HOUR_S), st.floats(0.05, 15)), max_size=3)


@pytest.fixture(scope="module")
def models(context):
    return context.registry.shipped("forecast", "quantile_net").model, context.registry.shipped(
        "night_risk", "additive"
    ).model


def assert_agreement(models, history, at_s):
    forecaster, night_model = models
    case = Case(ready_moment(history, at_s))
    forecast, picture = outlook(forecaster, [case], 120), picture_of(case, forecaster)
    night = night_model.assess(history, at_s, picture=picture)
    ((observation,),) = with_forecasts(forecaster, [case])
    alone = picture.if_no_action

    warns = bool(forecast.warnings.item() & INSULIN_WITHOUT_CARBS)
    assert warns == observation.insulin_brings_low == (NOTICES[INSULIN_WITHOUT_CARBS] in night.notices)
    assert not warns or (forecast.if_no_action.min() < 70 and alone.probability > 0.5)
    assert alone.lowest_mg_dl <= forecast.if_no_action.min() + ROUNDING
    assert alone.lowest_mg_dl >= 70 or alone.probability > 0.4
    assert alone.lowest_mg_dl <= 110 or alone.probability < 0.65
    assert night.probability >= min(forecast.forecasts.p_low[0, -1, 0], 0.99) - ROUNDING
    assert night.probability >= 0.2 * alone.probability - ROUNDING
    return alone.probability, night.probability


@given(
    history=st.sampled_from(PATIENTS),
    before_s=st.floats(0, DAY_S),
    steps=st.lists(st.floats(-25, 25), max_size=8),
    rise_mg_dl=st.sampled_from([0, 0, 250]),
    boluses=entries,
    meals=entries,
    added=st.tuples(st.floats(0, 6 * HOUR_S), st.floats(0.05, 10)),
)
def test_generated_moments_agree_and_move_together(models, history, before_s, steps, rise_mg_dl, boluses, meals, added):
    at_s = NOON_S - before_s
    history = history.until(at_s)
    swing = np.cumsum(np.append(np.zeros(len(history) - len(steps)), steps))
    rise = np.interp(history.time_s, [at_s - 5 * HOUR_S, at_s], [0, rise_mg_dl])
    history = replace(history, glucose_mg_dl=(history.glucose_mg_dl + swing + rise).clip(39, 401))
    for age_s, units in boluses:
        history = history.with_bolus(at_s - age_s, units)
    for age_s, tens_of_grams in meals:
        history = history.with_meal(at_s - age_s, 10 * tens_of_grams)

    age_s, amount = added
    changed = (history.with_meal(at_s - age_s, 10 * amount), history, history.with_bolus(at_s - age_s, amount))
    chances = [assert_agreement(models, each, at_s) for each in changed]
    assert (np.diff(chances, axis=0) >= -ROUNDING).all()


def test_real_moments_agree(models, shared):
    rng = np.random.default_rng(0)
    people = [person for person in load_people(shared / "data") if len(person.history.boluses)]
    for history in (person.history for person in people):
        for at_s in rng.choice(ready_moments(history).at_s, 4):
            assert_agreement(models, history.until(at_s), at_s)
    assert len(people) > 40


def test_the_doubt_is_wide_for_a_stranger_and_narrows_with_their_record():
    stranger, known = (trace(calm(count, 150), condition="type1") for count in (12, 288))
    chances = [projection_of(Case(ready_moment(each, NOON_S))).probability for each in (stranger, known)]
    assert chances[0] > 0.1 > 0.02 > chances[1]

    # The same 47 mg/dL for a unit, as a guess and as a setting.
    dosed = known.with_bolus(NOON_S, 0.8)
    guessed, given_settings = (
        projection_of(Case(ready_moment(each, NOON_S))) for each in (dosed, replace(dosed, therapy=Therapy(46.75, 13)))
    )
    assert guessed.lowest_mg_dl == pytest.approx(given_settings.lowest_mg_dl, abs=0.1)
    assert guessed.probability > given_settings.probability + 0.02
