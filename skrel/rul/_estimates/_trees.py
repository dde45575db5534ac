"""Extremely randomised trees on the raw readings, the settings and their history.

They never extrapolate, so they stay safe with few units and heavy tails.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.tree import ExtraTreeRegressor

from skrel._core.checks import draw_seed
from skrel._core.persistence import saved_as
from skrel._core.typing import Array, Floats, Ints
from skrel.rul._estimates._base import CrossFit, Estimate
from skrel.rul._estimates._trees_kernel import mean_of_trees
from skrel.rul._fleet import TrainingFleet
from skrel.rul._histories import Histories

#: Over all folds; and the fewest for one.
N_TREES, MIN_TREES = 60, 10
#: Each tree sees its own sample. A unit's neighbouring rows say the same, so more add little.
ROWS_PER_TREE = 2000
MAX_FEATURES_PER_SPLIT = 32
#: Where nearly all units survive, a leaf must be large to tell a small risk.
SURVIVOR_LEAF = 20


@saved_as("rul.forest")
@dataclass
class Forest:
    """scikit-learn's trees in flat arrays, which are small to save and quick for one row."""

    roots: Array
    links: Array
    thresholds: Array
    values: Array

    @classmethod
    def of(cls, tree: Any) -> "Forest":
        is_leaf, own = tree.children_left < 0, np.arange(tree.node_count)
        links = np.column_stack([tree.feature, tree.children_left, tree.children_right])
        links[is_leaf] = np.column_stack([0 * own, own, own])[is_leaf]
        floats = tree.threshold.astype(np.float32), tree.value.ravel().astype(np.float32)
        return cls(np.zeros(1, np.int32), links.astype(np.int32), *floats)

    @classmethod
    def join(cls, forests: list["Forest"]) -> "Forest":
        starts = np.cumsum([0, *(len(f.values) for f in forests[:-1])], dtype=np.int32)
        pairs = list(zip(forests, starts, strict=True))
        return cls(
            np.concatenate([f.roots + start for f, start in pairs]),
            np.vstack([f.links + np.array([0, start, start], np.int32) for f, start in pairs]),
            np.concatenate([f.thresholds for f in forests]),
            np.concatenate([f.values for f in forests]),
        )

    def predict(self, features: Floats) -> Floats:
        features = np.ascontiguousarray(features, dtype=np.float32)
        return mean_of_trees(features, self.roots, self.links, self.thresholds, self.values)


@saved_as("rul.trees")
@dataclass
class TreeLife(Estimate):
    forest: Forest
    needs_features = True

    def predict(self, histories: Histories, rows: Ints, features: Floats, memory: Floats) -> Floats:
        return self.forest.predict(features)


def grow_forest(
    features: Floats,
    target: Floats,
    weights: Floats | None,
    rows: Ints,
    n_trees: int,
    rows_per_tree: int,
    rng: np.random.Generator,
    leaf: int | None = None,
) -> tuple[Forest, Floats]:
    """A forest on some of the rows, and how much use it made of each feature."""
    leaf = leaf or (1 if len(rows) < 500 else 3)
    tried = int(np.clip(features.shape[1] // 3, 2, MAX_FEATURES_PER_SPLIT))
    trees, use = [], np.zeros(features.shape[1])
    for _ in range(n_trees):
        own = rng.permutation(rows)[:rows_per_tree]
        tree = ExtraTreeRegressor(
            max_features=tried, min_samples_leaf=leaf, random_state=draw_seed(rng)
        )
        own_weights = None if weights is None else weights[own]
        tree.fit(np.asfortranarray(features[own]), target[own], own_weights, check_input=False)
        trees.append(Forest.of(tree.tree_))
        use += np.maximum(tree.tree_.compute_feature_importances(normalize=False), 0)
    return Forest.join(trees), use


def fit_trees(fleet: TrainingFleet) -> CrossFit | None:
    return _cross_fit("trees", fleet, fleet.summary.n_state_features) if fleet.has_inputs else None


def fit_baseline_trees(fleet: TrainingFleet) -> CrossFit | None:
    """These also see each sensor's baseline, and its drift from that."""
    if not fleet.has_inputs or not fleet.summary.n_sensors or fleet.histories.midlife.all():
        return None
    return _cross_fit("trees with baselines", fleet, fleet.features.shape[1])


def _cross_fit(name: str, fleet: TrainingFleet, n_features: int) -> CrossFit:
    n_trees, size = max(N_TREES // fleet.n_folds, MIN_TREES), ROWS_PER_TREE
    leaf = SURVIVOR_LEAF if fleet.mostly_survives else None
    if fleet.quick:
        n_trees, size = n_trees // 2, size // 2
    elif fleet.mostly_survives:
        size *= 3
    features, target, weights = fleet.features[:, :n_features], fleet.target, fleet.target_weights
    seeds = fleet.options.rng.spawn(fleet.n_folds)

    def grow(fold: int) -> Forest:
        rows = fleet.sample_without(fold)
        return grow_forest(features, target, weights, rows, n_trees, size, seeds[fold], leaf)[0]

    forest = Forest.join(fleet.options.run(grow, range(fleet.n_folds)))
    folds = [replace(forest, roots=roots.copy()) for roots in np.split(forest.roots, fleet.n_folds)]
    return CrossFit(name, TreeLife(forest), [TreeLife(f) for f in folds])
