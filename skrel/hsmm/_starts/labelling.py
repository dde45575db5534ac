"""A first guess at the state of every step, from which EM starts."""

from dataclasses import dataclass

import numpy as np
from scipy.constants import golden
from scipy.optimize import linear_sum_assignment

from skrel._core.clustering import cluster, cluster_at_random, local_means
from skrel._core.scaling import ColumnScale, has_readings, last_marked
from skrel._core.typing import Floats, Ints
from skrel.emissions import Emission
from skrel.hsmm._histories import FAILED, OPEN, UNLABELLED, HiddenHistories
from skrel.hsmm._starts.branches import assign_branches
from skrel.hsmm._starts.segmentation import accelerating_shares, by_hotelling, by_shares
from skrel.hsmm._structure.topology import Topology

METHODS = ("auto", "hotelling", "equal", "accelerating", "kmeans")
#: k-means finds its centres on this many rows, which is plenty for a start.
CLUSTERED_ROWS = 2000
#: The first start is the best of up to ten runs of k-means, as many as read this many cells.
CLUSTERED_CELLS = 100_000
#: The rows on either side over which a start measures the level or the scatter of readings.
NEIGHBOURS = 5
#: Clustered starts before this one are k-means on one view of the rows each; the rest are random.
FIRST_RANDOM_ATTEMPT = 4


@dataclass
class Labeller:
    """Attempt 0 follows the method; later ones vary it at random."""

    histories: HiddenHistories
    topology: Topology
    attempt: int
    rng: np.random.Generator

    def label(self, emission: Emission, method: str) -> tuple[Ints, Ints]:
        """The label of each step, and the fault mode of each branch."""
        method, modes = resolve(method, self.topology), self.topology.modes
        if method == "kmeans" and self.topology.n_branches > 1:
            raise ValueError("init='kmeans' cannot start parallel branches; use init='auto'.")
        grid, known = self.histories.grid, self.histories.known
        if known is not None and self.histories.has_only_states:
            labels = _carried_forward(known, grid.offsets)
        elif method == "kmeans":
            labels = self._by_clusters(emission)
        else:
            scores = _standardize(emission.start_features(grid.values, grid.offsets))
            labels, modes = self._by_pieces(scores, method)
        histories = self.histories
        if histories.known is not None:
            labels = np.where(histories.known == UNLABELLED, labels, histories.known)
        if self.topology.failure is not None:
            labels[histories.grid.offsets[1:][histories.endings == FAILED] - 1] = (
                self.topology.failure
            )
        return labels, modes

    def _view(self, emission: Emission) -> Floats:
        """The rows as this attempt sees them. Each view shows states that the others hide."""
        values, offsets = self.histories.grid.values, self.histories.grid.offsets
        if self.attempt == 0:
            return _standardize(emission.start_features(values, offsets), CLUSTERED_ROWS)
        scores = _standardize(emission.row_features(values, offsets), CLUSTERED_ROWS)
        at_random = self.attempt >= FIRST_RANDOM_ATTEMPT
        reach = int(self.rng.integers(1, 4 * NEIGHBOURS)) if at_random else NEIGHBOURS
        view = (self.attempt - 1) % 4
        if view == 0:  # states that alternate
            return np.hstack([scores, 0.5 * np.roll(scores, 1, axis=0)])
        if view == 1:  # calm and rough spells
            scatter = local_means(np.abs(scores).mean(axis=1, keepdims=True), offsets, reach)
            return np.log(scatter + 0.05)
        if view == 2:  # lasting levels
            return local_means(scores, offsets, reach)
        return scores

    def _by_clusters(self, emission: Emission) -> Ints:
        topology, grid, states = self.topology, self.histories.grid, self.topology.working
        points = self._view(emission)
        if self.attempt >= FIRST_RANDOM_ATTEMPT:
            clusters = cluster_at_random(points, len(states), self.rng)
        else:
            cells = min(len(points), CLUSTERED_ROWS) * points.shape[1]
            n_init = 1 if self.attempt else min(max(CLUSTERED_CELLS // cells, 1), 10)
            clusters = cluster(points, len(states), self.rng, n_init, CLUSTERED_ROWS)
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


def resolve(method: str, topology: Topology) -> str:
    if method != "auto":
        return method
    return "hotelling" if topology.only_forward else "kmeans"


def _carried_forward(known: Ints, offsets: Ints) -> Ints:
    """Each step takes its unit's last known state."""
    sources = known != UNLABELLED
    sources[offsets[:-1]] = True
    return known[last_marked(sources, 0)]


def _standardize(features: Floats, n_measured: int | None = None) -> Floats:
    """Clipped z-scores, by the scale of all rows or of ``n_measured`` spread over them."""
    seen = has_readings(features)
    if not seen.any():
        raise ValueError("Every reading in X is missing, so there is nothing to fit.")
    measured, rows = features, np.flatnonzero(seen)
    if n_measured and len(rows) > n_measured:
        # Multiples of the golden ratio never fall in step with a cycle in the data.
        measured = features[rows[(np.arange(n_measured) * golden % 1 * len(rows)).astype(np.intp)]]
    scale = ColumnScale.of(measured)
    scores = scale.clip(features)  # as in scale.standardize, but in place
    scores -= scale.centre
    scores /= scale.spread
    scores[np.isnan(scores)] = 0
    if scale.varies.any() and not scale.varies.all():
        scores = scores[:, scale.varies]
    # A skipped step repeats the row before it, so that it does not look like a change.
    return scores if seen.all() else scores[last_marked(seen, int(seen.argmax()))]
