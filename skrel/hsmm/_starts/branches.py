"""Shares units among parallel branches: by fault mode first, then by length of life."""

import numpy as np
from sklearn.metrics import silhouette_score

from skrel._core.clustering import cluster
from skrel._core.typing import Floats, Ints

#: Directions of drift count as separate fault modes above this silhouette ...
MIN_SILHOUETTE = 0.55
#: ... if their means are this far apart on the unit sphere (about 15 degrees) ...
MIN_SEPARATION = 0.25
#: ... and each has this many units.
MIN_UNITS = 3
MAX_MODES = 6


def assign_branches(
    histories: list[Floats], n_branches: int, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """The branch of each history, and the fault mode of each branch.

    Modes are numbered from the most common, and a mode's branches from the shortest-lived.
    """
    branches = np.zeros(len(histories), dtype=np.intp)
    if n_branches == 1:
        return branches, np.zeros(1, dtype=np.intp)
    if len(histories) < n_branches:
        raise ValueError(
            f"n_branches={n_branches} needs at least as many units to start from (failed ones, if "
            f"any have failed), but there are {len(histories)}. Lower n_branches."
        )
    modes = _fault_modes(np.array([_drift(history) for history in histories]), n_branches, rng)
    sizes, shares = np.bincount(modes), np.ones(modes.max() + 1, dtype=np.intp)
    while shares.sum() < n_branches:
        shares[np.argmax(sizes / shares)] += 1
    lengths = np.array([len(history) for history in histories])
    for mode, share in enumerate(shares):
        units = np.flatnonzero(modes == mode)
        ranked = units[np.argsort(lengths[units], kind="stable")]
        branches[ranked] = shares[:mode].sum() + np.arange(len(units)) * share // len(units)
    return branches, np.repeat(np.arange(len(shares)), shares)


def _drift(history: Floats) -> Floats:
    """The direction from a unit's early readings to its last ones."""
    if len(history) < 2:
        return np.zeros(history.shape[1])
    n_late, n_early = -(-len(history) // 10), -(-len(history) // 4)
    drift = history[-n_late:].mean(axis=0) - history[:n_early].mean(axis=0)
    return drift / max(float(np.linalg.norm(drift)), 1e-12)


def _fault_modes(directions: Floats, most: int, rng: np.random.Generator) -> Ints:
    best, best_score = np.zeros(len(directions), dtype=np.intp), MIN_SILHOUETTE
    for count in range(2, min(most, MAX_MODES, len(directions) // MIN_UNITS) + 1):
        modes = cluster(directions, count, rng, n_init=3)
        if np.bincount(modes, minlength=count).min() < MIN_UNITS:
            continue
        centres = np.array([directions[modes == mode].mean(axis=0) for mode in range(count)])
        distances = np.linalg.norm(centres[:, None] - centres, axis=2)
        if distances[np.triu_indices(count, 1)].min() < MIN_SEPARATION:
            continue
        score = silhouette_score(directions, modes, sample_size=2000, random_state=0)
        if score > best_score:
            best, best_score = modes, score
    return np.argsort(np.argsort(-np.bincount(best), kind="stable"))[best]
