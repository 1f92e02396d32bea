"""The two particle swarms of Burgos et al. 2019, at the paper's sizes."""

import numpy as np

from app.compiled import kernel, vector_kernel
from app.glucose.history import Array
from app.models.forecast.equations import LOWER, UPPER, Inputs, run

RUNS, PARTICLES, ITERATIONS = 5, 60, 300
CHOOSERS, ROUNDS, CHOSEN = 30, 1000, 100
RESTART = MUTATION = 0.1
MUTATED = 5  # members that a mutation replaces; the paper says "some"
INERTIA, PULL = 0.7, 1.5
SENSOR_95 = (0.902, 1.098)
CUT_OFF_A_READING = 70 / 30
FEWEST_ELIGIBLE = 1000


def fit(inputs: Inputs, minutes: Array, readings: Array, prior: Array, seed: int = 0) -> Array:
    """The (10, 100) parameters whose curves together match the readings and their uncertainty.

    `prior` holds a mean and a spread for each parameter, from which particles are drawn.
    """
    rng = np.random.default_rng(seed)
    parameters, outputs, losses = _search(inputs, minutes, readings, prior, rng)
    eligible = np.flatnonzero(losses < CUT_OFF_A_READING * len(readings))
    if len(eligible) < FEWEST_ELIGIBLE:
        eligible = np.argsort(losses)[:FEWEST_ELIGIBLE]
    chosen: Array = parameters[eligible[_choose(outputs[eligible], readings, rng)]].T.copy()
    return chosen


@vector_kernel
def _search(
    inputs: Inputs, minutes: Array, readings: Array, prior: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Random PSO. Every evaluation is kept: its parameters, its glucose at the readings, and its loss."""
    size, total, row = len(LOWER), RUNS * ITERATIONS * PARTICLES, 0
    kept, outputs, losses = np.empty((total, size)), np.empty((total, len(minutes)), np.float32), np.zeros(total)
    position, speed, own_best = np.zeros((size, PARTICLES)), np.zeros((size, PARTICLES)), np.zeros((size, PARTICLES))
    for _ in range(RUNS):
        own_loss, leader = np.full(PARTICLES, np.inf), 0
        for iteration in range(ITERATIONS):
            for p in range(PARTICLES):
                afresh = iteration == 0 or rng.random() < RESTART
                for d in range(size):
                    if afresh:
                        speed[d, p], moved = 0.0, prior[0, d] + prior[1, d] * rng.standard_normal()
                    else:
                        own, best = own_best[d, p] - position[d, p], own_best[d, leader] - position[d, p]
                        speed[d, p] = INERTIA * speed[d, p] + PULL * (rng.random() * own + rng.random() * best)
                        moved = position[d, p] + speed[d, p]
                    position[d, p] = min(max(moved, LOWER[d]), UPPER[d])
            glucose = run(position, inputs, minutes[-1])
            for p in range(PARTICLES):
                for i in range(len(minutes)):
                    value = outputs[row, i] = glucose[minutes[i], p]
                    losses[row] += max(SENSOR_95[0] * readings[i] - value, value - SENSOR_95[1] * readings[i], 0.0)
                improved = losses[row] <= own_loss[p]  # the loss is flat at zero, and ties keep the swarm moving
                for d in range(size):
                    kept[row, d] = position[d, p]
                    if improved:
                        own_best[d, p] = position[d, p]
                if improved:
                    own_loss[p] = losses[row]
                    leader = p if losses[row] <= own_loss[leader] else leader
                row += 1
    return kept, outputs, losses


@vector_kernel
def mismatch(outputs: Array, subsets: Array, readings: Array) -> Array:
    """For each subset of rows: how far its mean and its 2.5 and 97.5 percentiles are from the readings'.

    Of 100 values those percentiles lie between the third and fourth from each end, so no sort is needed.
    """
    count, width = len(subsets), len(readings)
    lanes = count * width
    values, total = np.empty(lanes, np.float32), np.zeros(lanes, np.float32)
    lowest, highest = np.full((4, lanes), np.inf, np.float32), np.full((4, lanes), np.inf, np.float32)
    for member in range(CHOSEN):
        for s in range(count):
            row = subsets[s, member]
            for i in range(width):
                values[s * width + i] = outputs[row, i]
        for lane in range(lanes):
            total[lane] += values[lane]
        _keep_smallest(values, np.float32(1), lowest)
        _keep_smallest(values, np.float32(-1), highest)
    distances = np.zeros(count)
    for s in range(count):
        mean = low = high = 0.0
        for i in range(width):
            lane = s * width + i
            mean += (total[lane] / CHOSEN - readings[i]) ** 2
            low += (0.525 * lowest[2, lane] + 0.475 * lowest[3, lane] - SENSOR_95[0] * readings[i]) ** 2
            high += (0.525 * highest[2, lane] + 0.475 * highest[3, lane] + SENSOR_95[1] * readings[i]) ** 2
        distances[s] = np.sqrt(mean) + np.sqrt(low) + np.sqrt(high)
    return distances


@vector_kernel
def _keep_smallest(values: Array, sign: np.float32, four: Array) -> None:
    first, second, third, fourth = four[0], four[1], four[2], four[3]
    for lane in range(len(values)):
        value, a, b, c, d = sign * values[lane], first[lane], second[lane], third[lane], fourth[lane]
        first[lane], value = (value, a) if value < a else (a, value)
        second[lane], value = (value, b) if value < b else (b, value)
        third[lane], value = (value, c) if value < c else (c, value)
        fourth[lane] = value if value < d else d


@kernel
def _draw_unused(subset: Array, slot: int, mark: Array, stamp: int, rng: np.random.Generator) -> None:
    row = int(rng.random() * len(mark))
    while mark[row] == stamp:
        row = int(rng.random() * len(mark))
    subset[slot], mark[row] = row, stamp


@kernel
def _choose(outputs: Array, readings: Array, rng: np.random.Generator) -> Array:
    """The second swarm, whose particles are subsets. Each is redrawn from itself, its best and the swarm's best."""
    subsets, own_best = np.zeros((CHOOSERS, CHOSEN), np.int32), np.zeros((CHOOSERS, CHOSEN), np.int32)
    own_loss, leader = np.full(CHOOSERS, np.inf), 0
    union, mark, stamp = np.empty(3 * CHOSEN + 1, np.int32), np.zeros(len(outputs), np.int32), 0
    for iteration in range(ROUNDS):
        for s in range(CHOOSERS):
            subset = subsets[s]
            stamp += 1
            if iteration == 0 or rng.random() < RESTART:
                for slot in range(CHOSEN):
                    _draw_unused(subset, slot, mark, stamp, rng)
                continue
            size = 0
            for slot in range(CHOSEN):
                for row in (subsets[s, slot], own_best[s, slot], own_best[leader, slot]):
                    union[size] = row
                    size += mark[row] != stamp
                    mark[row] = stamp
            for slot in range(CHOSEN):
                pick = slot + int(rng.random() * (size - slot))
                subset[slot], union[pick] = union[pick], union[slot]
            if rng.random() < MUTATION:
                for slot in range(MUTATED):
                    _draw_unused(subset, slot, mark, stamp, rng)
        losses = mismatch(outputs, subsets, readings)
        for s in range(CHOOSERS):
            if losses[s] < own_loss[s]:
                own_loss[s], own_best[s] = losses[s], subsets[s]
        leader = int(np.argmin(own_loss))
    best: Array = own_best[leader]
    return best
