"""MiniRocket (Dempster, Schmidt and Webb 2021) for series of any length, written from the paper's description.

Each of 84 convolution kernels has nine taps, three of weight 2 and six of -1. A dilation is the distance between the
taps. A feature is the share of a kernel's output, at one dilation, that lies above one bias.

A kernel's output is three times the sum of its heavy taps less the sum of all nine, and the kernels share that sum.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from app.compiled import vector_kernel
from app.glucose.history import Array

_TAPS = 9
_MIDDLE_TAP = _TAPS // 2
_HEAVY_TAPS = np.array(list(combinations(range(_TAPS), 3)))  # (kernels, 3): where each kernel's weight is 2
_KERNEL_COUNT = len(_HEAVY_TAPS)
_MAX_DILATIONS = 32
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # the fractional parts of its multiples spread evenly from 0 to 1


class Rocket(NamedTuple):
    """A fitted transform. A version stores the arrays under these names."""

    dilations: Array  # (dilations,)
    counts: Array  # (dilations,): how many biases each kernel has at each dilation
    biases: Array  # (features,): by dilation, and within one by kernel


def fit(series: Sequence[Array], rng: np.random.Generator, max_features: int = 10_000) -> Rocket:
    """Choose the dilations and the biases. A kernel's biases are quantiles of its output on one random series."""
    features_per_kernel = max_features // _KERNEL_COUNT
    dilations, counts = _dilations(max(map(len, series)), features_per_kernel)
    quantiles = np.arange(1, features_per_kernel * _KERNEL_COUNT + 1) * _GOLDEN_RATIO % 1
    biases = []
    feature = 0
    for dilation, count in zip(dilations, counts, strict=True):
        for heavy_taps in _HEAVY_TAPS:
            example = series[int(rng.integers(len(series)))]
            shifted = _shifted(example.astype(np.float32), dilation)
            output = 3 * shifted[heavy_taps].sum(axis=0) - shifted.sum(axis=0)
            biases.append(np.quantile(output, quantiles[feature : feature + count]))
            feature += count
    return Rocket(dilations, counts, np.concatenate(biases).astype(np.float32))


def transform(rocket: Rocket, series: Array) -> Array:
    """The (features,) of one series, each from 0 to 1."""
    return _transform(series.astype(np.float32), rocket.dilations, rocket.counts, rocket.biases)


def _dilations(max_length: int, features_per_kernel: int) -> tuple[Array, Array]:
    """The dilations, and how many of a kernel's features each gets.

    They are even on a log scale, up to the one at which a kernel spans the longest series. Small ones fall on the same
    whole number several times, and get that many shares of the features.
    """
    shares = min(features_per_kernel, _MAX_DILATIONS)
    max_dilation = max((max_length - 1) / (_TAPS - 1), 1)
    spaced = np.exp2(np.linspace(0, np.log2(max_dilation), shares))
    dilations, repeats = np.unique(spaced.astype(np.int64), return_counts=True)
    running_total = np.ceil(np.cumsum(repeats) * features_per_kernel / shares).astype(np.int64)
    return dilations, np.diff(running_total, prepend=0)


@vector_kernel
def _transform(series: Array, dilations: Array, counts: Array, biases: Array) -> Array:
    length = len(series)
    features = np.empty(len(biases), np.float32)
    all_taps = np.empty(length, np.float32)
    output = np.empty(length, np.float32)
    feature = 0
    for dilation_index, dilation in enumerate(dilations):
        shifted = _shifted(series, dilation)
        padding = _MIDDLE_TAP * dilation
        all_taps[:] = 0
        for tap in range(_TAPS):
            all_taps += shifted[tap]
        for kernel_index in range(_KERNEL_COUNT):
            first, second, third = _HEAVY_TAPS[kernel_index]
            _convolve(shifted[first], shifted[second], shifted[third], all_taps, output)
            # Every other kernel leaves out the padded ends, unless a short series has nothing else.
            without_ends = (dilation_index + kernel_index) % 2 == 1 and length > 2 * padding
            used = output[padding : length - padding] if without_ends else output
            for _ in range(counts[dilation_index]):
                features[feature] = _share_above(used, biases[feature])
                feature += 1
    return features


@vector_kernel
def _shifted(series: Array, dilation: int) -> Array:
    """The series as each tap sees it, (taps, length), padded with zeros."""
    length = len(series)
    shifted = np.zeros((_TAPS, length), np.float32)
    for tap in range(_TAPS):
        offset = (tap - _MIDDLE_TAP) * dilation
        first = max(-offset, 0)
        end = min(length - offset, length)
        if first < end:
            source = series[first + offset : end + offset]
            target = shifted[tap, first:end]
            for i in range(end - first):
                target[i] = source[i]
    return shifted


@vector_kernel
def _convolve(first_tap: Array, second_tap: Array, third_tap: Array, all_taps: Array, output: Array) -> None:
    """Fill `output` for the kernel that has these three heavy taps."""
    for i in range(len(output)):
        output[i] = np.float32(3) * (first_tap[i] + second_tap[i] + third_tap[i]) - all_taps[i]


@vector_kernel
def _share_above(values: Array, bias: np.float32) -> float:
    count = np.float32(0)  # exact to 16 million, and as wide as the values, which doubles the vector's lanes
    for i in range(len(values)):
        count += np.float32(1) if values[i] > bias else np.float32(0)
    return float(count / len(values))
