"""MiniRocket (Dempster, Schmidt and Webb 2021) for series of any length, written from the paper's description.

Each of 84 kernels has nine taps, three of weight 2 and six of -1. A feature is the share of a kernel's
output, at one dilation, that lies above one bias.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from app.compiled import vector_kernel
from app.glucose.history import Array

_TAPS = 9
_KERNELS = np.array(list(combinations(range(_TAPS), 3)))  # where the weight is 2
_MOST_DILATIONS = 32
_GOLDEN = (1 + 5**0.5) / 2


class Rocket(NamedTuple):
    dilations: Array
    counts: Array  # of biases for each kernel, at each dilation
    biases: Array


def fit(series: Sequence[Array], rng: np.random.Generator, features: int = 10_000) -> Rocket:
    """Dilations are even on a log scale, up to the longest series. Biases are quantiles of a random one's output."""
    per_kernel = features // len(_KERNELS)
    slots = min(per_kernel, _MOST_DILATIONS)
    widest = np.log2(max((max(map(len, series)) - 1) / (_TAPS - 1), 1))
    dilations, repeats = np.unique(np.exp2(np.linspace(0, widest, slots)).astype(np.int64), return_counts=True)
    counts = np.diff(np.ceil(np.cumsum(repeats) * per_kernel / slots).astype(np.int64), prepend=0)
    quantiles = iter(np.arange(1, per_kernel * len(_KERNELS) + 1) * _GOLDEN % 1)
    biases = []
    for dilation, count in zip(dilations, counts, strict=True):
        for taps in _KERNELS:
            shifted = _shifted(series[int(rng.integers(len(series)))].astype(np.float32), dilation)
            biases.append(
                np.quantile(3 * shifted[taps].sum(0) - shifted.sum(0), [next(quantiles) for _ in range(count)])
            )
    return Rocket(dilations, counts, np.concatenate(biases).astype(np.float32))


def transform(rocket: Rocket, series: Array) -> Array:
    return _transform(series.astype(np.float32), *rocket)


@vector_kernel
def _shifted(series: Array, dilation: int) -> Array:
    """The series as each tap sees it, padded with zeros."""
    length = len(series)
    shifted = np.zeros((_TAPS, length), np.float32)
    for tap in range(_TAPS):
        offset = (tap - _TAPS // 2) * dilation
        first, end = max(-offset, 0), min(length - offset, length)
        if first < end:
            source, target = series[first + offset : end + offset], shifted[tap, first:end]
            for i in range(end - first):
                target[i] = source[i]
    return shifted


@vector_kernel
def _share_above(values: Array, bias: np.float32) -> float:
    count = np.float32(0)  # exact to 16 million, and as wide as the values, which doubles the vector's lanes
    for i in range(len(values)):
        count += np.float32(1) if values[i] > bias else np.float32(0)
    return float(count / len(values))


@vector_kernel
def _transform(series: Array, dilations: Array, counts: Array, biases: Array) -> Array:
    length, feature = len(series), 0
    features, output, total = (
        np.empty(len(biases), np.float32),
        np.empty(length, np.float32),
        np.empty(length, np.float32),
    )
    for d, dilation in enumerate(dilations):
        shifted, margin = _shifted(series, dilation), (_TAPS // 2) * dilation
        total[:] = 0
        for tap in range(_TAPS):
            total += shifted[tap]
        for k in range(len(_KERNELS)):
            one, two, three = shifted[_KERNELS[k, 0]], shifted[_KERNELS[k, 1]], shifted[_KERNELS[k, 2]]
            for i in range(length):
                output[i] = np.float32(3) * (one[i] + two[i] + three[i]) - total[i]
            # Every other kernel leaves out the padded ends, unless a short series has nothing else.
            used = output[margin : length - margin] if (d + k) % 2 and length > 2 * margin else output
            for _ in range(counts[d]):
                features[feature] = _share_above(used, biases[feature])
                feature += 1
    return features
