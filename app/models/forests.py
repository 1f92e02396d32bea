"""Random forests: grown by scikit-learn, kept as plain arrays, and walked in numba."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array

_SIZES, _DEPTHS = (10, 50, 100), (3, 6, 10, None)
_FEWEST_IN_A_LEAF = 3  # keeps a patient's stored forests small


def grid_search(x: Array, y: Array, rng: np.random.Generator) -> tuple[dict[str, Array], dict[str, Any]]:
    """The forest whose size and depth give the highest R2 on 30% of the rows, grown again on all of them."""
    from sklearn.ensemble import RandomForestRegressor

    def grow(rows: Array, size: int, depth: int | None) -> Any:
        forest = RandomForestRegressor(size, max_depth=depth, min_samples_leaf=_FEWEST_IN_A_LEAF, random_state=0)
        return forest.fit(x[rows], y[rows])

    held, used = np.split(rng.permutation(len(x)), [max(round(0.3 * len(x)), 2)])
    scores = {}
    for depth in _DEPTHS:
        trees = flatten(grow(used, max(_SIZES), depth))
        for size in _SIZES:  # a forest's first trees are the smaller forest
            missed = predict(trees | {"roots": trees["roots"][:size]}, x[held]) - y[held]
            scores[size, depth] = 1 - np.mean(missed**2) / (y[held].var() + 1e-12)
    size, depth = max(scores, key=scores.__getitem__)
    forest = grow(np.arange(len(x)), size, depth)
    facts = {"trees": size, "depth": depth, "r2": round(float(scores[size, depth]), 3)}
    return flatten(forest), facts | {"importances": forest.feature_importances_.round(3).tolist()}


def flatten(forest: Any) -> dict[str, Array]:
    """Nodes in depth-first order, so that a left child is the next node. A leaf's feature is negative."""
    trees = [each.tree_ for each in forest.estimators_]
    return {
        "roots": np.cumsum([0, *(tree.node_count for tree in trees[:-1])]).astype(np.int32),
        "feature": np.concatenate([tree.feature for tree in trees]).astype(np.int8),
        "right": np.concatenate([tree.children_right for tree in trees]).astype(np.int16),
        "number": np.concatenate(
            [np.where(tree.feature < 0, tree.value[:, 0, 0], tree.threshold) for tree in trees]
        ).astype(np.float32),
    }


def predict(trees: Mapping[str, Array], x: Array) -> Array:
    return _walk(trees["roots"], trees["feature"], trees["right"], trees["number"], np.ascontiguousarray(x, np.float32))


@kernel
def _walk(roots: Array, feature: Array, right: Array, number: Array, x: Array) -> Array:
    totals = np.zeros(len(x))
    for root in roots:
        for row in range(len(x)):
            node = root
            while feature[node] >= 0:
                node = node + 1 if x[row, feature[node]] <= number[node] else root + right[node]
            totals[row] += number[node]
    return totals / len(roots)
