import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.glucose.history import History
from app.models import neural
from app.models.forecast import equations, network_losses, network_outputs, swarms
from app.models.forecast.base import Case
from app.models.forecast.network_examples import INPUTS
from app.models.forecast.physiological import WIDE_PRIOR, window
from app.models.physiology.effects import effects_at
from app.models.readiness import ready_moments
from tests.support import NOON_S, days, trace


@pytest.mark.parametrize("method", ["quantile_net", "ar2", "last_value"])
@given(st.lists(st.tuples(st.floats(35, 1500), st.floats(20, 600)), min_size=12, max_size=40), st.floats(0.5, 0.98))
def test_any_trace_gives_ordered_possible_values(context, method, readings, level):
    steps, values = np.array(readings).T
    moments = ready_moments(History(np.cumsum([*steps[:-3], 600, 600, 600]), values.copy()))
    model = context.registry.shipped("forecast", method).model
    narrow, wide = (model.forecast([Case(moments)], 120, each) for each in (level, 0.99))
    glucose, lower, upper = np.moveaxis(narrow.points, -1, 0)
    chain = np.array(
        [
            np.full_like(lower, 20),
            wide.points[..., 1],
            lower,
            glucose,
            upper,
            wide.points[..., 2],
            np.full_like(lower, 600),
        ]
    )
    assert (np.diff(chain, axis=0) >= -1e-6).all()
    assert (np.diff(narrow.p_low, axis=1) >= -1e-9).all()
    assert (
        (narrow.p_low[..., 1] >= 0)
        & (narrow.p_low[..., 1] <= narrow.p_low[..., 0])
        & (narrow.p_low[..., 0] <= 1 + 1e-9)
    ).all()


def test_numpy_runs_the_network_as_keras_does(context):
    weights = context.registry.shipped("forecast", "quantile_net").model.weights
    layers = neural.layers_of(weights.arrays, "net0")
    network = neural.build_dense(neural.load_keras(0), INPUTS.width, weights.settings["hidden"], len(layers[-1]), 0.1)
    network.set_weights(layers)
    x = np.random.default_rng(0).normal(size=(50, INPUTS.width)).astype(np.float32)
    np.testing.assert_allclose(neural.forward(layers, x)[1], network(x).numpy(), atol=1e-4)


def test_serving_decodes_the_outputs_as_the_losses_do():
    history = days(1).with_bolus(NOON_S - 1800, 3).with_meal(NOON_S - 900, 40)
    moments = ready_moments(history, history.time_s[-12:])
    effects = effects_at(moments, network_outputs.LEADS_MIN)
    outputs = np.random.default_rng(0).normal(0, 0.7, (12, network_outputs.OUTPUTS.width)).astype(np.float32)
    served = network_outputs.trace_curves(outputs, moments.glucose_mg_dl)
    network_outputs.add_entries(served, outputs, effects, network_outputs.Factors.of_population(12))

    ops, targets = neural.load_keras(0).ops, network_losses.targets_at(history, moments, effects)
    mean, quantiles = map(np.array, network_losses.curve_tensors(ops, targets, outputs))
    hazard = np.array(network_losses.hazard_tensor(ops, targets, outputs)).reshape(12, 2, -1)
    now, usual = moments.glucose_mg_dl[:, None], network_outputs.USUAL_CHANGE_MG_DL
    np.testing.assert_allclose(served.mean, now + usual * mean, atol=0.01)
    changes = usual[:, None] * quantiles.reshape(served.quantiles.shape)
    np.testing.assert_allclose(served.quantiles, now[..., None] + changes, atol=0.01)
    unforeseen = np.outer(network_outputs.LEADS_MIN / 60, network_outputs.UNFORESEEN_HAZARD_AN_HOUR)
    np.testing.assert_allclose(served.p_low, 1 - np.exp(-hazard.transpose(0, 2, 1) - unforeseen), atol=1e-5)


def five_equations(parameters, g0, weight, carbs, insulin, start):
    """As printed, from rest. Glucose is held until `start`, where the unlogged state is added."""
    a_g, k_g, s_g0, u_endo, a_x, k_x, g_start, u0, v0, x0 = parameters
    u = v = x = x1 = 0.0
    curve = [g0 * g_start]
    for t, (ch, i) in enumerate(zip(carbs, insulin, strict=True)):
        if t == start:
            u, v, x, x1 = u + u0, v + v0, x + x0, x1 + x0
        if t >= start:
            g = curve[-1]
            curve.append(g - x * g - s_g0 * g + u_endo + 5000 / 9 * u / weight)
        u, v = u + v, v - 2 * a_g * v - a_g**2 * u + k_g * a_g**2 * ch
        x, x1 = x - a_x * x + a_x * x1, x1 - a_x * x1 + k_x * a_x * i / weight
    return curve


def test_the_kernel_agrees_with_the_five_equations():
    carbs, insulin = np.zeros(200), np.zeros(200)
    carbs[[20, 110]], insulin[[15, 70, 120]] = (60, 20), (4000, 500, 1500)
    inputs = equations.Drivers(
        120.0, 80.0, carbs[100:], insulin[100:], equations.carried_states(carbs[:100], insulin[:100], 80)
    )
    parameters = np.random.default_rng(0).uniform(equations.LOWER, equations.UPPER, (20, 10))
    plain = [five_equations(each, 120, 80, carbs, insulin, 100) for each in parameters]
    np.testing.assert_allclose(equations.run(parameters.T.copy(), inputs, 100).T, plain, rtol=1e-3)


def test_sixty_grams_move_glucose_plausibly():
    curve = five_equations([1 / 40, 0.6, 0.012, 1.2, 1 / 60, 0.01, 1, 0, 0, 0], 100, 70, [60] + [0] * 179, [0] * 180, 0)
    assert 60 < max(curve) - 100 < 160


def test_the_second_swarms_loss_is_the_papers():
    rng = np.random.default_rng(0)
    outputs, readings = rng.normal(120, 8, (500, 7)).astype(np.float32), np.linspace(110, 130, 7)
    subset = rng.permutation(500)[:100]
    found = (outputs[subset].mean(0), *np.percentile(outputs[subset], [2.5, 97.5], axis=0))
    wanted = sum(
        np.linalg.norm(curve - share * readings) for curve, share in zip(found, (1, 0.902, 1.098), strict=True)
    )
    assert swarms.mismatch(outputs, subset[None], readings)[0] == pytest.approx(wanted, rel=1e-4)


def test_the_chosen_curves_span_the_sensors_interval():
    inputs, minutes, readings = window(trace(np.linspace(120, 138, 7)), 6, NOON_S)
    curves = equations.run(swarms.fit(inputs, minutes, readings, WIDE_PRIOR), inputs, 30)[minutes]
    np.testing.assert_allclose(curves.mean(1), readings, rtol=0.02)
    np.testing.assert_allclose(
        np.percentile(curves, [2.5, 97.5], axis=1), np.outer([0.902, 1.098], readings), rtol=0.04
    )


@pytest.mark.parametrize("method", ["quantile_net", "physiological"])
def test_a_logged_meal_lifts_the_forecast(context, method):
    model, history = context.registry.shipped("forecast", method).model, days(0.2, NOON_S - 7 * 3600)
    meal = np.array([[history.time_s[-1] - 600, 80, *[np.nan] * 4]])
    fed = History(history.time_s, history.glucose_mg_dl, meal, condition="type1")
    without, with_meal = (
        model.forecast([Case(ready_moments(each, each.time_s[-1:]))], 30).points[0, -1, 0] for each in (history, fed)
    )
    assert with_meal > without
