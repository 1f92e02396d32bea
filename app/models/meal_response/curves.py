"""From values at the scored minutes to curves over all of MINUTES."""

import numpy as np

from app.glucose.history import Array
from app.models.meal_response.base import MINUTES, SCORED_MINUTES, SCORED_STEP_MIN

# Every change and every error is zero at the meal itself.
START_AND_SCORED_MINUTES = np.append(0.0, SCORED_MINUTES)


def _spline_weights() -> Array:
    """(SCORED_MINUTES, MINUTES): a cubic B-spline on the scored points, continued in a straight line at both ends."""
    # The knots are counted in scored steps from the meal, with one more beyond each end.
    knots = np.arange(-1, len(SCORED_MINUTES) + 2)
    distance = np.abs(MINUTES / SCORED_STEP_MIN - knots[:, None])
    basis = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    before_start, _start, *scored, after_end = basis
    # On a line through zero, the value before the start is minus the first one.
    scored[0] -= before_start
    # The value after the end is twice the last one, less the one before that.
    scored[-1] += 2 * after_end
    scored[-2] -= after_end
    return np.array(scored)


_SPLINE_WEIGHTS = _spline_weights()


def smooth(scored: Array) -> Array:
    """From the scored minutes to all of MINUTES, starting at zero. No weight is negative, so order is kept."""
    curve: Array = scored @ _SPLINE_WEIGHTS
    return curve


def between_portions(portions_g: Array, values: Array, carbs_g: float) -> Array:
    """The row for some carbs, on the line between the rows of `values` (portions, minutes)."""
    return np.array([np.interp(carbs_g, portions_g, at_minute) for at_minute in values.T])


def curve_for_portion(portions_g: Array, changes: Array, carbs_g: float) -> Array:
    """The curve for some carbs, from the changes (portions, SCORED_MINUTES) of a ladder of portions of the same meal.

    The ladder is first made to rise at every minute, so that more carbs never give a lower curve.
    """
    highest_of_smaller = np.maximum.accumulate(changes)
    lowest_of_larger = np.minimum.accumulate(changes[::-1])[::-1]
    rising = (highest_of_smaller + lowest_of_larger) / 2
    return smooth(between_portions(portions_g, rising, carbs_g))


def error_paths(errors: Array) -> Array:
    """Errors (paths, SCORED_MINUTES) as paths over MINUTES, with gaps bridged."""
    paths = []
    for scored in errors:
        values = np.append(0.0, scored)
        known = np.isfinite(values)
        paths.append(np.interp(MINUTES, START_AND_SCORED_MINUTES[known], values[known]))
    return np.array(paths, np.float32)
