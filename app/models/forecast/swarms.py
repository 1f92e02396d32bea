"""The two particle swarms of Burgos et al. 2019, at the paper's sizes.

The first searches for parameters whose curves stay inside the sensor's 95% interval around each reading. The second
chooses, from all that the first tried, an ensemble whose curves together fill that interval.
"""

from typing import NamedTuple

import numpy as np

from app.compiled import kernel, vector_kernel
from app.glucose.history import Array
from app.models.forecast.equations import LOWER, SENSOR_LOWER, SENSOR_UPPER, UPPER, Drivers, run

RESTART_CHANCE = 0.1  # that a particle of either swarm is drawn afresh in place of a move

# The first swarm, whose particles are sets of parameters.
SEARCH_RUNS = 5
SEARCH_PARTICLES = 60
SEARCH_ITERATIONS = 300
INERTIA = 0.7  # the share of its speed that a particle keeps; our choice
PULL = 1.5  # towards its own best position and the swarm's; our choice

# The evaluations that the second swarm may choose from.
MAX_LOSS_PER_READING_MG_DL = 70 / 30  # the paper's cut-off is 70 for its 30 readings
MIN_ELIGIBLE = 1000  # when fewer pass the cut-off, this many of the best are taken

# The second swarm, whose particles are subsets of those evaluations.
CHOICE_PARTICLES = 30
CHOICE_ITERATIONS = 1000
ENSEMBLE_SIZE = 100
MUTATION_CHANCE = 0.1
MUTATED_MEMBERS = 5  # the paper says "some"

# The 2.5th percentile of 100 values lies between the third and the fourth smallest, with these weights, and the 97.5th
# likewise from the top. So four values from each end take the place of a sort. This holds for that ENSEMBLE_SIZE only.
_KEPT_FROM_EACH_END = 4
_THIRD, _FOURTH = 2, 3
_THIRD_WEIGHT, _FOURTH_WEIGHT = 0.525, 0.475


class _Evaluations(NamedTuple):
    """A row for each set of parameters that the first swarm tried."""

    parameters: Array  # (n, PARAMETERS)
    curves: Array  # (n, readings): glucose in mg/dL at the minute of each reading
    losses: Array  # (n,): how far the curve is outside the sensor's interval, in mg/dL summed over the readings


class _Swarm(NamedTuple):
    """The state of the first swarm, with a column for each particle."""

    position: Array  # (PARAMETERS, SEARCH_PARTICLES)
    speed: Array  # likewise
    own_best: Array  # likewise: the best position that each has had
    own_loss: Array  # (SEARCH_PARTICLES,): the loss there


def fit(inputs: Drivers, minutes: Array, readings: Array, prior: Array, seed: int = 0) -> Array:
    """The (PARAMETERS, ENSEMBLE_SIZE) parameters whose curves together match the readings and their uncertainty.

    `minutes` gives each reading's time from the start of the window. `prior` is (2, PARAMETERS): the means and the
    standard deviations from which particles are drawn.
    """
    rng = np.random.default_rng(seed)
    prior_mean, prior_sd = prior
    tried = _search(inputs, minutes, readings, prior_mean, prior_sd, rng)
    eligible = np.flatnonzero(tried.losses < MAX_LOSS_PER_READING_MG_DL * len(readings))
    if len(eligible) < MIN_ELIGIBLE:
        eligible = np.argsort(tried.losses)[:MIN_ELIGIBLE]
    chosen = eligible[_choose(tried.curves[eligible], readings, rng)]
    ensemble: Array = tried.parameters[chosen].T.copy()
    return ensemble


@vector_kernel
def _search(
    inputs: Drivers, minutes: Array, readings: Array, prior_mean: Array, prior_sd: Array, rng: np.random.Generator
) -> _Evaluations:
    """The first swarm: random particle swarm optimisation, of which every evaluation is kept."""
    total = SEARCH_RUNS * SEARCH_ITERATIONS * SEARCH_PARTICLES
    tried = _Evaluations(
        parameters=np.empty((total, len(LOWER))),
        curves=np.empty((total, len(minutes)), np.float32),
        losses=np.zeros(total),
    )
    shape = (len(LOWER), SEARCH_PARTICLES)
    row = 0
    for _ in range(SEARCH_RUNS):
        swarm = _Swarm(
            position=np.zeros(shape),
            speed=np.zeros(shape),
            own_best=np.zeros(shape),
            own_loss=np.full(SEARCH_PARTICLES, np.inf),
        )
        leader = 0
        for iteration in range(SEARCH_ITERATIONS):
            _move(swarm, leader, iteration == 0, prior_mean, prior_sd, rng)
            glucose = run(swarm.position, inputs, minutes[-1])
            _record(tried, row, swarm.position, glucose, minutes, readings)
            leader = _update_bests(swarm, leader, tried.losses[row : row + SEARCH_PARTICLES])
            row += SEARCH_PARTICLES
    return tried


@vector_kernel
def _move(
    swarm: _Swarm, leader: int, restart_all: bool, prior_mean: Array, prior_sd: Array, rng: np.random.Generator
) -> None:
    """Pull each particle towards its own best position and the leader's, or now and then draw it from the prior."""
    position, speed, own_best, _ = swarm
    for p in range(SEARCH_PARTICLES):
        restart = restart_all or rng.random() < RESTART_CHANCE
        for parameter in range(len(LOWER)):
            if restart:
                speed[parameter, p] = 0.0
                moved = prior_mean[parameter] + prior_sd[parameter] * rng.standard_normal()
            else:
                to_own_best = own_best[parameter, p] - position[parameter, p]
                to_leader = own_best[parameter, leader] - position[parameter, p]
                pull = rng.random() * to_own_best + rng.random() * to_leader
                speed[parameter, p] = INERTIA * speed[parameter, p] + PULL * pull
                moved = position[parameter, p] + speed[parameter, p]
            position[parameter, p] = min(max(moved, LOWER[parameter]), UPPER[parameter])


@vector_kernel
def _record(
    tried: _Evaluations, first_row: int, position: Array, glucose: Array, minutes: Array, readings: Array
) -> None:
    """Fill a row of `tried` for each particle. The loss at a reading is the distance to its interval's nearer edge."""
    parameters, curves, losses = tried
    for p in range(SEARCH_PARTICLES):
        row = first_row + p
        for parameter in range(len(LOWER)):
            parameters[row, parameter] = position[parameter, p]
        for i in range(len(minutes)):
            value = glucose[minutes[i], p]
            curves[row, i] = value
            losses[row] += max(SENSOR_LOWER * readings[i] - value, value - SENSOR_UPPER * readings[i], 0.0)


@vector_kernel
def _update_bests(swarm: _Swarm, leader: int, losses: Array) -> int:
    """Remember each position that is its particle's best so far, and return the particle that now leads."""
    position, _, own_best, own_loss = swarm
    for p in range(SEARCH_PARTICLES):
        if losses[p] <= own_loss[p]:  # the loss is flat at zero, and ties keep the swarm moving
            own_loss[p] = losses[p]
            for parameter in range(len(LOWER)):
                own_best[parameter, p] = position[parameter, p]
            if losses[p] <= own_loss[leader]:
                leader = p
    return leader


@kernel
def _choose(curves: Array, readings: Array, rng: np.random.Generator) -> Array:
    """The second swarm: the ENSEMBLE_SIZE rows of `curves` with the least `mismatch` that it finds.

    Each subset is redrawn from itself, its own best and the leader's best. No row may be in it twice, so a row that a
    redraw has seen gets that redraw's `stamp` in `marks`. A new stamp each time spares clearing the marks.
    """
    subsets = np.zeros((CHOICE_PARTICLES, ENSEMBLE_SIZE), np.int32)
    own_best = np.zeros((CHOICE_PARTICLES, ENSEMBLE_SIZE), np.int32)
    own_loss = np.full(CHOICE_PARTICLES, np.inf)
    leader = 0
    pool = np.empty(3 * ENSEMBLE_SIZE + 1, np.int32)  # room for three subsets, and for `_recombine` to write past them
    marks = np.zeros(len(curves), np.int32)
    stamp = 0
    for iteration in range(CHOICE_ITERATIONS):
        for p in range(CHOICE_PARTICLES):
            subset = subsets[p]
            stamp += 1
            if iteration == 0 or rng.random() < RESTART_CHANCE:
                _draw_unmarked(subset, ENSEMBLE_SIZE, marks, stamp, rng)
                continue
            _recombine(subset, own_best[p], own_best[leader], pool, marks, stamp, rng)
            if rng.random() < MUTATION_CHANCE:
                _draw_unmarked(subset, MUTATED_MEMBERS, marks, stamp, rng)
        losses = mismatch(curves, subsets, readings)
        for p in range(CHOICE_PARTICLES):
            if losses[p] < own_loss[p]:
                own_loss[p] = losses[p]
                own_best[p] = subsets[p]
        leader = int(np.argmin(own_loss))
    best: Array = own_best[leader]
    return best


@kernel
def _draw_unmarked(subset: Array, count: int, marks: Array, stamp: int, rng: np.random.Generator) -> None:
    """Replace the first `count` members of a subset with random rows that lack the stamp, and stamp those."""
    for slot in range(count):
        row = int(rng.random() * len(marks))
        while marks[row] == stamp:
            row = int(rng.random() * len(marks))
        subset[slot] = row
        marks[row] = stamp


@kernel
def _recombine(
    subset: Array, own_best: Array, leaders_best: Array, pool: Array, marks: Array, stamp: int, rng: np.random.Generator
) -> None:
    """Redraw a subset from the distinct rows of the three subsets given, which are gathered in `pool` and stamped."""
    size = 0
    for slot in range(ENSEMBLE_SIZE):
        for row in (subset[slot], own_best[slot], leaders_best[slot]):
            # Every row is written, and a repeated one is then overwritten. That keeps a branch out of this hot loop.
            pool[size] = row
            is_new = marks[row] != stamp
            size += is_new
            marks[row] = stamp
    for slot in range(ENSEMBLE_SIZE):  # the first steps of a Fisher-Yates shuffle
        pick = slot + int(rng.random() * (size - slot))
        subset[slot] = pool[pick]
        pool[pick] = pool[slot]


@vector_kernel
def mismatch(curves: Array, subsets: Array, readings: Array) -> Array:
    """The second swarm's loss for each row of `subsets`, which names ENSEMBLE_SIZE rows of `curves` (n, readings).

    It is the sum of three Euclidean distances: from the subset's mean to the readings, and from its 2.5th and 97.5th
    percentiles to the edges of the sensor's interval.
    """
    # Each pair of a subset and a reading is a lane of one flat array, so that vector instructions take many at once.
    width = len(readings)
    lanes = len(subsets) * width
    values = np.empty(lanes, np.float32)
    total = np.zeros(lanes, np.float32)
    lowest = np.full((_KEPT_FROM_EACH_END, lanes), np.inf, np.float32)
    negated_highest = np.full((_KEPT_FROM_EACH_END, lanes), np.inf, np.float32)
    for member in range(ENSEMBLE_SIZE):
        for subset in range(len(subsets)):
            row = subsets[subset, member]
            for i in range(width):
                values[subset * width + i] = curves[row, i]
        for lane in range(lanes):
            total[lane] += values[lane]
        _keep_smallest(values, np.float32(1), lowest)
        _keep_smallest(values, np.float32(-1), negated_highest)

    distances = np.zeros(len(subsets))
    for subset in range(len(subsets)):
        mean_squares = lower_squares = upper_squares = 0.0
        for i in range(width):
            lane = subset * width + i
            lower = _THIRD_WEIGHT * lowest[_THIRD, lane] + _FOURTH_WEIGHT * lowest[_FOURTH, lane]
            upper = -(_THIRD_WEIGHT * negated_highest[_THIRD, lane] + _FOURTH_WEIGHT * negated_highest[_FOURTH, lane])
            mean_squares += (total[lane] / ENSEMBLE_SIZE - readings[i]) ** 2
            lower_squares += (lower - SENSOR_LOWER * readings[i]) ** 2
            upper_squares += (upper - SENSOR_UPPER * readings[i]) ** 2
        distances[subset] = np.sqrt(mean_squares) + np.sqrt(lower_squares) + np.sqrt(upper_squares)
    return distances


@vector_kernel
def _keep_smallest(values: Array, sign: np.float32, smallest: Array) -> None:
    """Insert `sign * values` into `smallest` (4, lanes), which holds each lane's four smallest in rising order."""
    first = smallest[0]
    second = smallest[1]
    third = smallest[_THIRD]
    fourth = smallest[_FOURTH]
    for lane in range(len(values)):
        value = sign * values[lane]
        first[lane], value = _in_order(value, first[lane])
        second[lane], value = _in_order(value, second[lane])
        third[lane], value = _in_order(value, third[lane])
        fourth[lane], _ = _in_order(value, fourth[lane])


@vector_kernel
def _in_order(one: np.float32, other: np.float32) -> tuple[np.float32, np.float32]:
    return (one, other) if one < other else (other, one)
