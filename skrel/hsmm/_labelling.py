"""A first guess at the state of every step, from which EM starts."""

from dataclasses import replace

import numpy as np

from skrel._core.clustering import cluster
from skrel._core.scaling import ColumnScale, has_readings
from skrel._core.typing import Floats, Ints
from skrel._panel import Grid
from skrel.hsmm._branches import assign_branches
from skrel.hsmm._endings import FAILED, OPEN
from skrel.hsmm._segmentation import accelerating_shares, by_hotelling, by_shares
from skrel.hsmm._topology import Topology

METHODS = ("auto", "hotelling", "equal", "accelerating", "kmeans")
UNLABELLED = -1


def label_steps(
    grid: Grid,
    endings: Ints,
    topology: Topology,
    method: str,
    attempt: int,
    rng: np.random.Generator,
) -> tuple[Ints, Topology]:
    """The labels, and the topology with the fault modes found for its branches.

    Attempt 0 follows the method; later ones vary it at random.
    """
    if method == "auto":
        method = "hotelling" if topology.only_forward else "kmeans"
    scale = ColumnScale.of(grid.values)
    scores = scale.standardize(grid.values)
    if scale.varies.any():
        scores = scores[:, scale.varies]
    seen = has_readings(grid.values)
    if not seen.any():
        raise ValueError("Every reading in X is missing, so there is nothing to fit.")
    # A skipped step repeats the row before it, so that it does not look like a change.
    scores = scores[np.maximum.accumulate(np.where(seen, np.arange(len(seen)), seen.argmax()))]

    if method == "kmeans":
        if topology.n_branches > 1:
            raise ValueError("init='kmeans' cannot start parallel branches; use init='auto'.")
        labels = _by_clusters(scores, grid, topology, attempt, rng)
    else:
        labels, modes = _by_pieces(scores, grid, endings, topology, method, attempt, rng)
        topology = replace(topology, modes=modes)
    if topology.failure is not None:
        labels[grid.offsets[1:][endings == FAILED] - 1] = topology.failure
    return labels, topology


def _by_clusters(
    scores: Floats, grid: Grid, topology: Topology, attempt: int, rng: np.random.Generator
) -> Ints:
    states = topology.working
    clusters = cluster(scores, len(states), rng, n_init=1 if attempt else 10)
    if topology.failure is not None or topology.only_forward:
        progress = grid.ages / np.repeat(grid.lengths, grid.lengths)
        when = np.bincount(clusters, progress) / np.maximum(np.bincount(clusters), 1)
        clusters = np.argsort(np.argsort(when))[clusters]
    if attempt and not topology.only_forward:
        states = rng.permutation(states)
    return states[clusters]


def _by_pieces(
    scores: Floats,
    grid: Grid,
    endings: Ints,
    topology: Topology,
    method: str,
    attempt: int,
    rng: np.random.Generator,
) -> tuple[Ints, Ints]:
    # A unit that has not failed may not have seen every state, so failed ones come first.
    any_failed = bool((endings == FAILED).any())
    units = np.flatnonzero(endings == FAILED) if any_failed else np.arange(len(endings))
    histories = [scores[grid.offsets[u] : grid.offsets[u + 1] - any_failed] for u in units]
    chains = topology.working.reshape(topology.n_branches, -1)
    branches, modes = assign_branches(histories, topology.n_branches, rng)

    n_pieces = chains.shape[1]
    shares = accelerating_shares(n_pieces) if method == "accelerating" else np.ones(n_pieces)
    if attempt > (method == "hotelling"):
        shares = shares * rng.gamma(2.0, size=n_pieces)
    labels = np.full(len(scores), UNLABELLED)
    for unit, history, branch in zip(units, histories, branches, strict=True):
        states, unit_shares = chains[branch], shares
        if endings[unit] == OPEN and topology.failure is not None:
            states = np.append(states, topology.failure)
            unit_shares = np.append(shares, shares[-1])
        if method == "hotelling" and attempt == 0:
            pieces = by_hotelling(history, len(states))
        else:
            pieces = by_shares(len(history), unit_shares)
        labels[grid.offsets[unit] : grid.offsets[unit] + len(history)] = states[pieces]
    return labels, modes
