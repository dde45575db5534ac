"""The chain from which EM starts: the user's values where given, else counts of labels."""

from typing import Any

import numpy as np

from skrel._core.checks import check_integer, check_option, check_probabilities
from skrel._core.typing import Array, Floats, Ints
from skrel.durations import FAMILIES, MAX_DURATION, DurationLaw, Nonparametric, select_family
from skrel.hsmm._chain import Chain, normalize
from skrel.hsmm._labelling import UNLABELLED
from skrel.hsmm._topology import Topology

#: The default max_duration is cut to this, or to four times the longest labelled stay.
LONG_STAY = 1000


def start_chain(
    labels: Ints,
    offsets: Ints,
    topology: Topology,
    *,
    startprob: Any,
    transmat: Any,
    sojourn: Any,
    max_duration: int | None,
) -> Chain:
    first = np.zeros(len(labels) + 1, dtype=bool)
    first[offsets] = True
    begins = np.flatnonzero(first[:-1] | (labels != np.roll(labels, 1)))
    lengths, states = np.diff(begins, append=len(labels)), labels[begins]
    censored = first[begins + lengths]

    laws = sojourn_by_state(sojourn, topology)
    if max_duration is None:
        longest_stay = int(lengths[states != UNLABELLED].max())
        needed = min(int(np.diff(offsets).max()), max(LONG_STAY, 4 * longest_stay))
        max_duration = max(min(needed, MAX_DURATION), *map(_table_length, laws))
    max_duration = check_integer(max_duration, "max_duration", 1, MAX_DURATION)

    # Skipping ahead starts out rare; among freely connected states nothing does.
    prior = 0.01 if topology.only_forward else 1.0
    n = topology.n_states
    if startprob is None:
        opening = labels[offsets[:-1]]
        counts = np.bincount(opening[opening != UNLABELLED], minlength=n)
        starts = topology.starts.copy()
        if topology.failure is not None and counts[topology.failure]:
            starts[topology.failure] = True  # a unit that failed at its first row
        startprob = normalize((counts + prior) * starts)
    else:
        startprob = check_probabilities(startprob, "startprob_init", (n,))
    if transmat is None:
        moves = np.flatnonzero(~first[1:-1] & (np.minimum(labels[:-1], labels[1:]) != UNLABELLED))
        pairs = np.bincount(labels[moves] * n + labels[moves + 1], minlength=n * n).reshape(n, n)
        transmat = normalize((pairs + prior) * topology.moves)
    else:
        transmat = check_transmat(transmat, "transmat_init", topology)
    chain = Chain(startprob, transmat, [], max_duration, topology.fitted_to(startprob, transmat))

    def count_stays(state: int) -> tuple[Array, Array]:
        cells = np.minimum(lengths[states == state], max_duration) - 1
        cut = censored[states == state]
        return np.bincount(cells, ~cut, max_duration), np.bincount(cells, cut, max_duration)

    stays = {j: count_stays(j) for j, law in enumerate(laws) if isinstance(law, str)}
    chain.sojourn = _fit_laws(laws, stays, max_duration)
    return chain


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
