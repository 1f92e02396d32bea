"""Random forests: grown by scikit-learn, kept as plain arrays, and walked in numba."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from app.compiled import kernel
from app.glucose.history import Array

# The grid that is searched. A depth of None has no limit.
_TREE_COUNTS = (10, 50, 100)
_DEPTHS = (3, 6, 10, None)
_MIN_ROWS_IN_A_LEAF = 3  # keeps a patient's stored forests small
_HELD_OUT_SHARE = 0.3
_MIN_HELD_OUT_ROWS = 2  # R2 needs a variance
_MIN_VARIANCE = 1e-12  # keeps R2 finite when the held-out targets are all the same


class Forest(NamedTuple):
    """The nodes of all trees in depth-first order, so that a left child is the next node.

    The names of the fields are those of the stored arrays.
    """

    roots: Array  # (trees,): the first node of each
    feature: Array  # (nodes,): the input that a node splits on; negative for a leaf
    right: Array  # (nodes,): the right child, counted from the tree's root
    number: Array  # (nodes,): a split's threshold, or a leaf's value

    @classmethod
    def from_sklearn(cls, regressor: Any) -> Self:
        trees = [each.tree_ for each in regressor.estimators_]
        node_counts = [tree.node_count for tree in trees]
        numbers = [np.where(tree.feature < 0, tree.value.ravel(), tree.threshold) for tree in trees]
        return cls(
            roots=np.cumsum([0, *node_counts[:-1]]).astype(np.int32),
            feature=np.concatenate([tree.feature for tree in trees]).astype(np.int8),
            right=np.concatenate([tree.children_right for tree in trees]).astype(np.int16),
            number=np.concatenate(numbers).astype(np.float32),
        )

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], prefix: str) -> Self:
        return cls(*(arrays[f"{prefix}.{name}"] for name in cls._fields))

    def to_arrays(self, prefix: str) -> dict[str, Array]:
        return {f"{prefix}.{name}": array for name, array in self._asdict().items()}

    def predict(self, x: Array) -> Array:
        """The mean of the trees' answers (rows,), from the inputs (rows, inputs)."""
        return _walk(self.roots, self.feature, self.right, self.number, np.ascontiguousarray(x, np.float32))


class BestForest(NamedTuple):
    """What a grid search chose."""

    forest: Forest
    tree_count: int
    depth: int | None
    r2: float  # on the held-out rows
    importances: Array  # (inputs,): each one's share of what the splits gained


def grid_search(x: Array, y: Array, rng: np.random.Generator) -> BestForest:
    """The forest whose size and depth give the highest R2 on 30% of the rows, grown again on all of them."""
    held_out_count = max(round(_HELD_OUT_SHARE * len(x)), _MIN_HELD_OUT_ROWS)
    held_out, used = np.split(rng.permutation(len(x)), [held_out_count])
    r2 = {}
    for depth in _DEPTHS:
        largest = Forest.from_sklearn(_grow(x[used], y[used], max(_TREE_COUNTS), depth))
        for tree_count in _TREE_COUNTS:
            # A forest's first trees are the smaller forest, so that one need not be grown.
            forest = largest._replace(roots=largest.roots[:tree_count])
            errors = forest.predict(x[held_out]) - y[held_out]
            r2[tree_count, depth] = 1 - np.mean(errors**2) / (y[held_out].var() + _MIN_VARIANCE)

    tree_count, depth = max(r2, key=lambda choice: r2[choice])
    regressor = _grow(x, y, tree_count, depth)
    return BestForest(
        Forest.from_sklearn(regressor),
        tree_count,
        depth,
        r2=round(float(r2[tree_count, depth]), 3),
        importances=regressor.feature_importances_.round(3),
    )


def _grow(x: Array, y: Array, tree_count: int, depth: int | None) -> Any:
    from sklearn.ensemble import RandomForestRegressor

    regressor = RandomForestRegressor(tree_count, max_depth=depth, min_samples_leaf=_MIN_ROWS_IN_A_LEAF, random_state=0)
    return regressor.fit(x, y)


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
