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

Loss = Callable[[Any, Any], Any]  # from a batch's targets and outputs to each example's loss, as tensors

_WARM_UP_PARTS = 20  # the learning rate rises over the first of this many parts of the steps
_MAX_GRADIENT_NORM = 1.0
_NOISE_BATCHES = 16  # noise is drawn once for this many batches, and each step takes a random slice of it
# Training that goes on from other weights goes gently, so that a few patients refine what many taught.
_REFINING_SLOWDOWN = 10
_REFINING_EPOCHS = 3
_MIN_INPUT_SCALE = np.float32(0.02)  # keeps an input that never varied in training from dividing by zero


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
    """SiLU layers of the widths in `hidden`, with dropout after the first, and a linear output."""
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
    epochs = training.settings["epochs"]
    learning_rate = training.settings["learning_rate"]
    if training.start is not None:
        network.set_weights(layers_of(training.start.arrays, prefix))
        epochs = _REFINING_EPOCHS
        learning_rate /= _REFINING_SLOWDOWN
    batch = min(training.settings["batch"], len(x))
    batches = len(x) // batch
    optimizer = _optimizer(keras, epochs * batches, learning_rate, training.settings["weight_decay"])
    step = stepper(network, loss, optimizer)

    rng = training.rng()
    noise = None
    if jitter is not None:
        noise = (jitter * rng.standard_normal((_NOISE_BATCHES * batch, *x.shape[1:]))).astype(np.float32)
    for epoch in range(epochs):
        for rows in rng.permutation(len(x))[: batches * batch].reshape(batches, batch):
            inputs = x[rows]
            if noise is not None:
                first = rng.integers(len(noise) - batch)
                inputs += noise[first : first + batch]
            step(inputs, y[rows])
        training.progress((epoch + 1) / epochs)
    return {f"{prefix}.{index}": array for index, array in enumerate(network.get_weights())}


def _optimizer(keras: Any, steps: int, learning_rate: float, weight_decay: float) -> Any:
    warm_up_steps = steps // _WARM_UP_PARTS
    schedule = keras.optimizers.schedules.CosineDecay(
        0.0, steps - warm_up_steps, warmup_target=learning_rate, warmup_steps=max(warm_up_steps, 1)
    )
    return keras.optimizers.AdamW(schedule, weight_decay=weight_decay, global_clipnorm=_MAX_GRADIENT_NORM)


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


def stacked(members: Sequence[Sequence[Array]]) -> list[Array]:
    """Several networks as one set of layers, so that `forward` runs them all with one matrix product a layer."""
    return [np.stack([np.atleast_2d(array) for array in layer]) for layer in zip(*members, strict=True)]


def layers_of(arrays: Mapping[str, Array], prefix: str = "net") -> list[Array]:
    """What `fit` exported, in order: each layer's matrix, then its bias."""
    count = sum(name.startswith(f"{prefix}.") for name in arrays)
    return [arrays[f"{prefix}.{index}"] for index in range(count)]


def forward(layers: Sequence[Array], x: Array) -> tuple[Array, Array]:
    """The last hidden layer and the output of a network made by `build_dense`."""
    *hidden_layers, (last_matrix, last_bias) = zip(layers[::2], layers[1::2], strict=True)
    for matrix, bias in hidden_layers:
        # SiLU, in a form that cannot overflow. It works in place, since a calibration's arrays are tens of MB.
        half = x @ matrix
        half += bias
        half *= 0.5
        x = np.tanh(half)
        x *= half
        x += half
    return x, x @ last_matrix + last_bias


def standardiser(x: Array, start: Weights | None = None) -> dict[str, Array]:
    """Each input's mean and scale. Weights that training goes on from need their inputs scaled as before."""
    if start is not None:
        return {name: start.arrays[name] for name in ("input_mean", "input_scale")}
    return {"input_mean": x.mean(0, dtype=np.float64).astype(np.float32), "input_scale": x.std(0) + _MIN_INPUT_SCALE}


def standardise(arrays: Mapping[str, Array], x: Array) -> Array:
    scaled: Array = (x - arrays["input_mean"]) / arrays["input_scale"]
    return scaled
