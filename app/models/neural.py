"""Dense networks: trained in Keras, served from their exported weights in NumPy."""

import importlib
import importlib.util
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from app.errors import Refusal
from app.glucose.history import Array
from app.models.base import Training, Weights

Loss = Callable[[Any, Any], Any]


def require_tensorflow() -> None:
    if importlib.util.find_spec("tensorflow") is None:
        raise Refusal(
            "train_extra_missing",
            "Training needs TensorFlow. Install Glycast with its `train` extra where the worker runs: "
            "pip install '.[train]' in a clone.",
        )


def load_keras(seed: int) -> Any:
    """Import Keras, seeded. The import costs seconds and hundreds of MB, so only training calls this."""
    require_tensorflow()
    os.environ["KERAS_BACKEND"] = "tensorflow"
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # One thread is nearly as fast on networks this small, repeats exactly, and leaves a core for requests.
    os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
    os.environ.setdefault("TF_NUM_INTEROP_THREADS", "1")
    keras = importlib.import_module("keras")
    keras.backend.clear_session()
    keras.utils.set_random_seed(seed)
    return keras


def build_dense(keras: Any, inputs: int, hidden: Sequence[int], outputs: int, dropout: float = 0.0) -> Any:
    layers = [keras.layers.Dense(width, activation="silu") for width in hidden]
    if dropout:
        layers.insert(1, keras.layers.Dropout(dropout))
    return keras.Sequential([keras.Input((inputs,)), *layers, keras.layers.Dense(outputs)])


def stepper(network: Any, loss: Loss, optimizer: Any) -> Callable[[Array, Array], Any]:
    """One compiled step of gradient descent."""
    tf = importlib.import_module("tensorflow")
    optimizer.build(network.trainable_variables)

    def step(x: Array, y: Array) -> Any:
        with tf.GradientTape() as tape:
            value = tf.reduce_mean(loss(y, network(x, training=True))) + sum(network.losses)
        optimizer.apply(tape.gradient(value, network.trainable_variables))
        return value

    compiled: Callable[[Array, Array], Any] = tf.function(step, autograph=False)
    return compiled


def fit(
    keras: Any,
    network: Any,
    x: Array,
    y: Array,
    loss: Loss,
    training: Training,
    *,
    prefix: str = "net",
    jitter: Array | np.floating | None = None,
) -> dict[str, Array]:
    """Train with AdamW on a cosine schedule, and export the weights under a prefix.

    The settings are `epochs`, `batch`, `learning_rate` and `weight_decay`. `jitter` is the spread of fresh
    noise on each input, which stops a network from learning records by heart.
    """
    settings, rng = training.settings, training.rng()
    if training.start is not None:  # go on gently, so that a few patients refine what many taught
        network.set_weights(layers_of(training.start.arrays, prefix))
        settings = {**settings, "learning_rate": settings["learning_rate"] / 10, "epochs": 3}
    batch = min(settings["batch"], len(x))
    steps = len(x) // batch
    total = steps * settings["epochs"]
    rate = keras.optimizers.schedules.CosineDecay(
        0.0, total - total // 20, warmup_target=settings["learning_rate"], warmup_steps=max(total // 20, 1)
    )
    optimizer = keras.optimizers.AdamW(rate, weight_decay=settings["weight_decay"], global_clipnorm=1.0)
    step = stepper(network, loss, optimizer)
    noise = None if jitter is None else (jitter * rng.standard_normal((16 * batch, *x.shape[1:]))).astype(np.float32)
    for epoch in range(settings["epochs"]):
        for rows in rng.permutation(len(x))[: steps * batch].reshape(steps, batch):
            step(x[rows] if noise is None else x[rows] + noise[rng.integers(15 * batch) :][:batch], y[rows])
        training.progress((epoch + 1) / settings["epochs"])
    return {f"{prefix}.{index}": array for index, array in enumerate(network.get_weights())}


def fit_ensemble(
    x: Array,
    y: Array,
    outputs: int,
    losses: Sequence[Callable[[Any], Loss]],
    training: Training,
    *,
    dropout: float,
    jitter: Array | np.floating,
) -> dict[str, Array]:
    """A dense network with the setting `hidden` for each loss, which is made from `keras.ops`, on scaled inputs."""
    arrays = standardiser(x, training.start)
    x = np.ascontiguousarray(standardise(arrays, x))
    for index, loss in enumerate(losses):
        member = replace(training.part(index, len(losses)), seed=training.seed + index)
        keras = load_keras(member.seed)
        network = build_dense(keras, x.shape[1], training.settings["hidden"], outputs, dropout)
        arrays |= fit(keras, network, x, y, loss(keras.ops), member, prefix=f"net{index}", jitter=jitter)
    return arrays


def members_of(weights: Weights) -> list[list[Array]]:
    """The layers of each network that `fit_ensemble` exported."""
    return [layers_of(weights.arrays, f"net{index}") for index in range(weights.settings["members"])]


def layers_of(arrays: Mapping[str, Array], prefix: str = "net") -> list[Array]:
    """What `fit` exported, in order: each layer's matrix, then its bias."""
    return [arrays[f"{prefix}.{index}"] for index in range(sum(name.startswith(f"{prefix}.") for name in arrays))]


def forward(layers: Sequence[Array], x: Array) -> tuple[Array, Array]:
    """The last hidden layer and the output of a network made by `build_dense`."""
    for index in range(0, len(layers) - 2, 2):
        half = 0.5 * (x @ layers[index] + layers[index + 1])
        x = half + half * np.tanh(half)  # SiLU, in a form that cannot overflow
    return x, x @ layers[-2] + layers[-1]


def standardiser(x: Array, start: Weights | None = None) -> dict[str, Array]:
    """Weights that training goes on from need their inputs scaled as before."""
    if start is not None:
        return {name: start.arrays[name] for name in ("input_mean", "input_scale")}
    return {"input_mean": x.mean(0, dtype=np.float64).astype(np.float32), "input_scale": x.std(0) + np.float32(0.02)}


def standardise(arrays: Mapping[str, Array], x: Array) -> Array:
    scaled: Array = (x - arrays["input_mean"]) / arrays["input_scale"]
    return scaled
