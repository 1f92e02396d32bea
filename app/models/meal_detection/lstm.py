"""Method `lstm`: O'Callaghan et al. 2020. Trained in Keras, and served from its exported weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from app.glucose.history import Array, History
from app.models import neural
from app.models.base import Training, Weights
from app.models.logistic import sigmoid
from app.models.meal_detection.base import Detector, cross_entropy, examples
from app.models.meal_detection.rises import LAGS, Rises


def windows(rises: Rises) -> Array:
    """Two hours, oldest first: the level, the change, and whether both were seen. A gap is masked to zero."""
    lags, seen = rises.lags[:, ::-1], (rises.seen[:, 1:] & rises.seen[:, :-1])[:, ::-1]
    channels = np.stack([np.log(lags[:, 1:] / 120) * 2, np.arcsinh(np.diff(lags) / 4), seen], axis=-1)
    return np.asarray(channels * seen[..., None], np.float32)


def build(keras: Any, units: int) -> Any:
    """The sigmoid of the output is left to the loss, and to the flag's probability."""
    layers = keras.layers
    tail = [layers.Dropout(0.4), layers.Dense(units // 2, activation="tanh"), layers.Dense(1)]
    return keras.Sequential([keras.Input((LAGS - 1, 3)), layers.LSTM(units, unroll=True), *tail])


def run(layers: Sequence[Array], x: Array) -> Array:
    """Keras keeps the gates in the order input, forget, cell, output."""
    inward, recurrent, bias, hidden, hidden_bias, out, out_bias = layers
    state = memory = np.zeros((len(x), len(recurrent)), np.float32)
    for step in range(x.shape[1]):
        admit, keep, new, show = np.split(x[:, step] @ inward + state @ recurrent + bias, 4, axis=1)
        memory = sigmoid(keep) * memory + sigmoid(admit) * np.tanh(new)
        state = sigmoid(show) * np.tanh(memory)
    return np.asarray(np.tanh(state @ hidden + hidden_bias) @ out + out_bias)[:, 0]


class Lstm(Detector):
    method = "lstm"
    calibrates_weekly = True
    defaults = {"units": 32, "epochs": 10, "batch": 256, "learning_rate": 0.005, "weight_decay": 0.01}

    def scores(self, rises: Rises, personal: Weights | None = None) -> Array:
        return run(neural.layers_of(self.weights.arrays), windows(rises))

    @classmethod
    def _fit_scores(cls, records: Sequence[tuple[History, Rises]], training: Training) -> dict[str, Array]:
        (rises, y), keras = examples(records), neural.load_keras(training.seed)
        return neural.fit(
            keras, build(keras, training.settings["units"]), windows(rises), y, cross_entropy(keras.ops), training
        )
