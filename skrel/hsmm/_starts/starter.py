"""Where EM starts: the user's values where given, else estimates from labelled rows."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skrel._core.checks import check_integer, check_option, check_probabilities
from skrel._core.typing import Array, Bools, Floats, Ints
from skrel.durations import FAMILIES, MAX_DURATION, DurationLaw, Nonparametric, select_family
from skrel.emissions import Emission
from skrel.hsmm._fit.steps import Parameters
from skrel.hsmm._histories import UNLABELLED, HiddenHistories, TrainingTotals
from skrel.hsmm._starts.labelling import Labeller, resolve
from skrel.hsmm._starts.segmentation import runs
from skrel.hsmm._structure.chain import HiddenChain, normalize
from skrel.hsmm._structure.macro_states import collapse, split_labels
from skrel.hsmm._structure.midlife import START_FLOOR, occupancy
from skrel.hsmm._structure.topology import Topology

#: Most semi-Markov states times max_duration.
MAX_AGES = 10_000_000
#: The default max_duration is cut to this, or to four times the longest labelled stay.
LONG_STAY = 1000
#: The share of rows that start the emission of a random state, in later clustered starts.
SWAPPED_LABELS = 0.1


@dataclass
class Starter:
    topology: Topology
    #: Bound to the table's columns, but not yet initialised.
    emission: Emission
    method: str
    startprob: Any
    transmat: Any
    sojourn: Any
    max_duration: int | None

    def __call__(
        self,
        histories: HiddenHistories,
        totals: TrainingTotals,
        attempt: int,
        rng: np.random.Generator,
    ) -> Parameters:
        """``histories`` may be only some of the units that ``totals`` counts."""
        grid, emission = histories.grid, deepcopy(self.emission)
        labeller = Labeller(histories, collapse(self.topology), attempt, rng)
        labels, modes = labeller.label(emission, self.method)
        emission.initialize(
            grid.values,
            grid.offsets,
            self._blurred(labels, attempt, rng),
            self.topology.n_emissions,
            rng,
        )

        labels = split_labels(labels, grid.offsets, self.topology)
        startprob = self._startprob(labels[grid.offsets[:-1]][~histories.midlife], totals)
        transmat = self._transmat(labels, grid.offsets)
        laws, limit = self._laws(labels, grid.offsets, totals.longest)
        topology = replace(self.topology.fitted_to(startprob, transmat), modes=modes)
        chain = HiddenChain(startprob, transmat, laws, limit, topology)
        if not totals.n_midlife:
            return Parameters(chain, emission)
        chain.midlife_startprob = occupancy(chain)
        if totals.n_instant_midlife:
            chain.midlife_startprob = normalize(
                chain.midlife_startprob + self._prior * self._failure_flag()
            )
        return Parameters(chain, emission, START_FLOOR * chain.midlife_startprob)

    @property
    def tells_states_apart(self) -> bool:
        """Whether the user gave starting values state by state."""
        given = self.startprob is not None or self.transmat is not None
        return given or isinstance(self.sojourn, list | tuple)

    @property
    def clusters_rows(self) -> bool:
        return resolve(self.method, self.topology) == "kmeans"

    def _blurred(self, labels: Ints, attempt: int, rng: np.random.Generator) -> Ints:
        """Clusters have sharp edges, from which EM is slow to make states that overlap."""
        if not attempt or not self.clusters_rows:
            return labels
        swapped = rng.random(len(labels)) < SWAPPED_LABELS
        return np.where(swapped, rng.permutation(labels), labels)

    @property
    def _prior(self) -> float:
        """Skipping ahead starts out rare; among freely connected states nothing does."""
        return 0.01 if self.topology.only_forward else 1.0

    def _failure_flag(self) -> Bools:
        return np.arange(self.topology.n_states) == self.topology.failure

    def _startprob(self, opening: Ints, totals: TrainingTotals) -> Floats:
        n = self.topology.n_states
        if self.startprob is not None:
            return check_probabilities(self.startprob, "startprob_init", (n,))
        counts = np.bincount(opening[opening != UNLABELLED], minlength=n)
        allowed = self.topology.starts | (self._failure_flag() & (totals.n_instant > 0))
        return normalize((counts + self._prior) * allowed)

    def _transmat(self, labels: Ints, offsets: Ints) -> Floats:
        if self.transmat is not None:
            return check_transmat(self.transmat, "transmat_init", self.topology)
        n, counted = self.topology.n_states, np.minimum(labels[:-1], labels[1:]) != UNLABELLED
        counted[offsets[1:-1] - 1] = False
        pairs = np.bincount(labels[:-1][counted] * n + labels[1:][counted], minlength=n * n)
        return normalize((pairs.reshape(n, n) + self._prior) * self.topology.moves)

    def _laws(
        self, labels: Ints, offsets: Ints, longest: int
    ) -> tuple[list[DurationLaw | None], int]:
        begins, lengths, censored = runs(labels, offsets)
        states, laws = labels[begins], sojourn_by_state(self.sojourn, self.topology)
        limit = self.max_duration
        if limit is None:
            needed = min(longest, max(LONG_STAY, 4 * int(lengths[states != UNLABELLED].max())))
            limit = max(min(needed, MAX_DURATION), *map(_table_length, laws))
        limit = check_max_duration(limit, self.topology)

        def count_stays(state: int) -> tuple[Array, Array]:
            cells, cut = np.minimum(lengths[states == state], limit) - 1, censored[states == state]
            return np.bincount(cells, ~cut, limit), np.bincount(cells, cut, limit)

        stays = {j: count_stays(j) for j, law in enumerate(laws) if isinstance(law, str)}
        return _fit_laws(laws, stays, limit), limit


def check_max_duration(max_duration: Any, topology: Topology) -> int:
    most = min(MAX_DURATION, MAX_AGES // max(int(topology.semi.sum()), 1))
    return check_integer(max_duration, "max_duration", 1, most)


def check_transmat(transmat: Any, name: str, topology: Topology) -> Floats:
    matrix = check_probabilities(transmat, name, topology.moves.shape)
    for source, target in np.argwhere((matrix > 0) & ~topology.moves):
        why = "a semi-Markov state cannot follow itself"
        if source != target or not topology.semi[source]:
            why = "the topology forbids that move"
        raise ValueError(f"{name}[{source}, {target}] must be 0: {why}.")
    return matrix


def sojourn_by_state(sojourn: Any, topology: Topology) -> list[DurationLaw | str | None]:
    """A law, the name of a family, or None if the state is Markov."""
    listed = isinstance(sojourn, list | tuple)
    if listed and len(sojourn) != topology.n_states:
        raise ValueError(
            f"As a list, sojourn needs an entry for each of {topology.n_states} states."
        )
    entries = sojourn if listed else [sojourn] * topology.n_states
    for state, (entry, semi) in enumerate(zip(entries, topology.semi, strict=True)):
        if listed and entry is None:
            if semi:
                raise ValueError(f"sojourn[{state}] is None, so semi must mark it as Markov.")
        elif not isinstance(entry, DurationLaw):
            check_option(entry, "sojourn, unless it is a law,", [*FAMILIES, "auto"])
    return [entry if semi else None for entry, semi in zip(entries, topology.semi, strict=True)]


def natural_max_duration(laws: list[DurationLaw | None]) -> int:
    """The length that holds the whole of each table, and all but 1e-12 of each other law."""
    for law in laws:
        if law and not _table_length(law) and law.tail(MAX_DURATION) > 1e-12:
            raise ValueError(f"{law!r} has too long a tail to hold whole; give max_duration.")
    lengths = [_table_length(law) or int(law.quantile(1 - 1e-12)) for law in laws if law]
    return max(lengths, default=1)


def _table_length(law: Any) -> int:
    return len(law.params["pmf"]) if isinstance(law, Nonparametric) else 0


def _fit_laws(
    laws: list[Any], stays: dict[int, tuple[Array, Array]], max_duration: int
) -> list[DurationLaw | None]:
    undecided = [stays[state] for state in stays if laws[state] == "auto"]
    chosen = select_family(undecided, max_duration=max_duration) if undecided else ""
    fitted = list(laws)
    for state, counts in stays.items():
        family = FAMILIES[chosen if laws[state] == "auto" else laws[state]]
        law = family.from_counts(*counts, max_duration=max_duration)
        # EM never revives a zero.
        fitted[state] = law.smoothed() if isinstance(law, Nonparametric) else law
    return fitted
