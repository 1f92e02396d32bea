"""Method `minirocket`: Giammarino et al. 2024. docs/models/hypo-risk.md lists the departures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from app.glucose.history import Array, History
from app.glucose.sampling import SEEN_S
from app.glucose.units import MINUTE_S, WEEK_S
from app.models import neural
from app.models.base import Training
from app.models.hypo_risk import base, rocket
from app.models.hypo_risk.base import OUTCOME, Factor, RiskModel
from app.models.hypo_risk.rocket import Rocket
from app.models.logistic import logistic, sigmoid

_STEP_S = 5 * MINUTE_S


def week_series(history: History, at_s: float) -> Array:
    """The week in five-minute steps, whatever the sensor. Gaps are left out, so the length varies."""
    week = history.between(at_s - WEEK_S, at_s)
    series = week.interpolated(np.arange(week.time_s[0], week.time_s[-1] + 1, _STEP_S), SEEN_S)
    return np.asarray(series[np.isfinite(series)])


def fit_classifier(x: Array, y: Array, held: Array, training: Training) -> tuple[Array, Any]:
    """Logistic regression with both penalties by gradient descent in TensorFlow, stopped early on the `held` rows.

    Returns the weights with the bias last, and the Keras model that holds them.
    """
    settings, rng, keras = training.settings, training.rng(), neural.load_keras(training.seed)
    penalty = keras.regularizers.L1L2(settings["l1"], settings["l2"])
    network = keras.Sequential(
        [keras.Input(x.shape[1:]), keras.layers.Dense(1, kernel_initializer="zeros", kernel_regularizer=penalty)]
    )
    loss = keras.losses.BinaryCrossentropy(from_logits=True)
    step, targets = (
        neural.stepper(network, loss, keras.optimizers.Adam(settings["learning_rate"])),
        y[:, None].astype(np.float32),
    )
    used, best, least, since = np.flatnonzero(~held), network.get_weights(), np.inf, 0
    batch = min(settings["batch"], len(used))
    for epoch in range(settings["epochs"]):
        for rows in rng.permutation(used)[: len(used) // batch * batch].reshape(-1, batch):
            step(x[rows], targets[rows])
        if (value := float(loss(targets[held], network(x[held])))) < least:
            best, least, since = network.get_weights(), value, 0
        elif (since := since + 1) >= settings["patience"]:
            break
        training.progress(epoch / settings["epochs"])
    network.set_weights(best)
    return np.append(*best), network


class MiniRocket(RiskModel):
    method = "minirocket"
    defaults = OUTCOME | {"l1": 0.005, "l2": 0.05, "batch": 32, "learning_rate": 1e-5, "epochs": 500, "patience": 10}

    def _assess(self, history: History, at_s: float) -> tuple[float, list[Factor]]:
        arrays, settings = self.weights.arrays, self.weights.settings
        features = rocket.transform(Rocket(*(arrays[name] for name in Rocket._fields)), week_series(history, at_s))
        score = np.append(neural.standardise(arrays, features), 1) @ arrays["weights"]
        lows = len(base.events(history.between(at_s - WEEK_S, at_s), settings))
        factors = [
            Factor("shape_of_the_week", f"The shape of this week's trace scores {score:+.2f}", round(float(score), 3)),
            Factor(
                "lows_this_week", base.lows_text(lows, settings, "this week; this method does not count them"), lows
            ),
        ]
        return float(sigmoid(arrays["link"] @ [1, score])), factors

    @classmethod
    def _fit(cls, histories: Sequence[History], training: Training) -> dict[str, Array]:
        people, rng = base.training_weeks(histories, training.settings, WEEK_S), training.rng()
        series = [week_series(each.history, at_s) for each in people for at_s in each.at_s]
        y = np.concatenate([each.events for each in people]) > 0
        held = np.repeat(rng.permutation(len(people)) < 0.3 * len(people), [len(each.at_s) for each in people])
        fitted = rocket.fit(series, rng)
        x = np.array([rocket.transform(fitted, each) for each in series])
        arrays = fitted._asdict() | neural.standardiser(x[~held])
        x = neural.standardise(arrays, x)
        weights, _ = fit_classifier(x, y, held, training)
        # Calibrated on the people whom the descent did not see. The slope is kept positive, as it must be.
        scores = np.column_stack([np.ones(held.sum()), x[held] @ weights[:-1] + weights[-1]])
        slope = max(logistic(scores, y[held], np.array([0, 1.0]))[1], 0.1)
        link = np.array([np.log((y.sum() + 1) / ((~y).sum() + 1)) - slope * scores[:, 1].mean(), slope])
        threshold = base.balanced_threshold(sigmoid(scores @ link), y[held])
        return arrays | {"weights": weights, "link": link, "threshold": np.array([threshold])}
