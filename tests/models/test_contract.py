"""What every method of every kind has to do."""

from dataclasses import replace

import numpy as np
import pytest

from app.errors import Refusal
from app.glucose.history import History
from app.glucose.units import DAY_S
from app.models import catalog
from app.models.base import Training
from app.models.forecast.base import Case
from app.models.readiness import ready_moment
from app.store.artifacts import Artifact
from tests.support import NOON_S, days

METHODS = [method for methods in catalog.METHODS.values() for method in methods.values()]
QUICK = {"epochs": 1, "members": 2, "windows": 8}
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: f"{method.kind}-{method.method}")


def answer(model, history, personal=None):
    """Any kind's answer at noon, as numbers."""
    if model.kind == "forecast":
        found = model.forecast([Case(ready_moment(history, NOON_S), personal)], 60)
        return np.append(found.points, found.p_low)
    if model.kind == "meal_response":
        return model.respond(ready_moment(history, NOON_S), np.array([50, 20, np.nan, 4, np.nan]), 0.9, personal).points
    if model.kind == "hypo_risk":
        return np.array([model.assess(history, NOON_S).probability])
    flags = np.array(model.flags(history, "high", [(NOON_S - 3 * DAY_S, personal)] if personal else ()))
    return flags[:, flags[0] <= NOON_S]


def reopened(method, weights, folder):
    return Artifact.read(Artifact.of(method.kind, method.method, weights).write(folder)).weights()


@every_method
def test_data_after_the_moment_changes_nothing(context, method):
    model, whole = context.registry.shipped(method.kind, method.method).model, days(12, NOON_S + 2 * DAY_S)
    boluses = np.array([[NOON_S - 900, 2], [NOON_S + 1, 9]])
    whole = replace(whole, boluses=boluses, glucose_mg_dl=whole.glucose_mg_dl + 150 * (whole.time_s > NOON_S))
    known = answer(model, whole.until(NOON_S))
    assert known.size
    np.testing.assert_allclose(answer(model, whole), known, rtol=1e-5)


@every_method
def test_saving_and_loading_changes_nothing(context, method, tmp_path):
    model, history = context.registry.shipped(method.kind, method.method).model, days(10)
    personal = model.calibrate(history) if method.calibration_span_s else None
    loaded = method(reopened(method, model.weights, tmp_path / "shared"))
    again = answer(loaded, history, personal and reopened(method, personal, tmp_path / "personal"))
    np.testing.assert_array_equal(again, answer(model, history, personal))


@every_method
def test_the_same_seed_gives_the_same_model(method, monkeypatch):
    monkeypatch.setattr("app.models.forecast.empirical._MIN_ERRORS", 4)
    people = (
        [days(22, seed=seed) for seed in range(6)]
        if method.kind == "hypo_risk"
        else [days(9, seed=seed) for seed in range(2)]
    )
    first, second = (method.train(people, Training(3, QUICK)) for _ in range(2))
    known = answer(first, days(8, seed=9))
    assert np.isfinite(known).all()
    np.testing.assert_array_equal(answer(second, days(8, seed=9)), known)


@every_method
def test_unfit_input_gets_a_named_refusal(context, method):
    model, empty = context.registry.shipped(method.kind, method.method).model, History(np.empty(0), np.empty(0))
    for history in (empty, days(0.01)):
        with pytest.raises(Refusal) as refused:
            method.train([history], Training())
        assert refused.value.code == "insufficient_data"
        with pytest.raises(Refusal):
            model.calibrate(history)
    if method.kind == "meal_detection":
        assert not answer(model, empty).size
    else:
        with pytest.raises(Refusal) as refused:
            answer(model, empty)
        assert refused.value.code in ("stale_data", "insufficient_data")
