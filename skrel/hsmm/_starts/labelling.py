"""A first guess at the state of every step, from which EM starts."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from skrel._core.clustering import cluster
from skrel._core.scaling import ColumnScale, has_readings, last_marked
from skrel._core.typing import Floats, Ints
from skrel.hsmm._histories import FAILED, OPEN, UNLABELLED, Histories
from skrel.hsmm._starts.branches import assign_branches
from skrel.hsmm._starts.segmentation import accelerating_shares, by_hotelling, by_shares
from skrel.hsmm._structure.topology import Topology

METHODS = ("auto", "hotelling", "equal", "accelerating", "kmeans")


@dataclass
class Labeller:
    """Attempt 0 follows the method; later ones vary it at random."""

    histories: Histories
    topology: Topology
    attempt: int
    rng: np.random.Generator

    def label(self, features: Floats, method: str) -> tuple[Ints, Ints]:
        """The label of each step, and the fault mode of each branch."""
        if method == "auto":
            method = "hotelling" if self.topology.only_forward else "kmeans"
        if method == "kmeans" and self.topology.n_branches > 1:
            raise ValueError("init='kmeans' cannot start parallel branches; use init='auto'.")
        scores, modes = _standardize(features), self.topology.modes
        if method == "kmeans":
            labels = self._by_clusters(scores)
        else:
            labels, modes = self._by_pieces(scores, method)
        histories = self.histories
        if histories.known is not None:
            labels = np.where(histories.known == UNLABELLED, labels, histories.known)
        if self.topology.failure is not None:
            labels[histories.grid.offsets[1:][histories.endings == FAILED] - 1] = (
                self.topology.failure
            )
        return labels, modes

    def _by_clusters(self, scores: Floats) -> Ints:
        topology, grid, states = self.topology, self.histories.grid, self.topology.working
        clusters = cluster(scores, len(states), self.rng, n_init=1 if self.attempt else 10)
        if topology.failure is not None or topology.only_forward:
            progress = grid.ages / np.repeat(grid.lengths, grid.lengths)
            when = np.bincount(clusters, progress) / np.maximum(np.bincount(clusters), 1)
            clusters = np.argsort(np.argsort(when))[clusters]
        if self.attempt and not topology.only_forward:
            states = self.rng.permutation(states)
        if (known := self.histories.known) is not None:
            agreement = [np.bincount(clusters[known == s], minlength=len(states)) for s in states]
            preferred = np.transpose(agreement) + 0.1 * np.eye(len(states)) / len(states)
            states = states[linear_sum_assignment(preferred, maximize=True)[1]]
        return states[clusters]

    def _by_pieces(self, scores: Floats, method: str) -> tuple[Ints, Ints]:
        histories, topology, offsets = self.histories, self.topology, self.histories.grid.offsets
        # Only a unit seen from new until it failed is sure to have passed every stage.
        failed = histories.endings == FAILED
        completeness = 2 * failed + ~histories.midlife
        units = np.flatnonzero(completeness == completeness.max())
        parts = [scores[offsets[unit] : offsets[unit + 1] - failed[unit]] for unit in units]
        chains = topology.working.reshape(topology.n_branches, -1)
        branches, modes = assign_branches(parts, topology.n_branches, self.rng)

        n_pieces, longest = chains.shape[1], max(map(len, parts))
        shares = accelerating_shares(n_pieces) if method == "accelerating" else np.ones(n_pieces)
        if self.attempt > (method == "hotelling"):
            shares = shares * self.rng.gamma(2.0, size=n_pieces)
        labels = np.full(len(scores), UNLABELLED)
        for unit, part, branch in zip(units, parts, branches, strict=True):
            states, own_shares = chains[branch], shares
            if histories.endings[unit] == OPEN and topology.failure is not None:
                states, own_shares = (
                    np.append(states, topology.failure),
                    np.append(shares, shares[-1]),
                )
            if histories.midlife[unit] and failed[unit]:
                pieces = by_shares(longest, own_shares)[longest - len(part) :]
            elif method == "hotelling" and self.attempt == 0:
                pieces = by_hotelling(part, len(states))
            else:
                pieces = by_shares(len(part), own_shares)
            labels[offsets[unit] : offsets[unit] + len(part)] = states[pieces]
        return labels, modes


def _standardize(features: Floats) -> Floats:
    seen, scale = has_readings(features), ColumnScale.of(features)
    if not seen.any():
        raise ValueError("Every reading in X is missing, so there is nothing to fit.")
    scores = scale.standardize(features)
    if scale.varies.any():
        scores = scores[:, scale.varies]
    # A skipped step repeats the row before it, so that it does not look like a change.
    return scores[last_marked(seen, int(seen.argmax()))]
