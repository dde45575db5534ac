"""The ``sojourn`` argument: which family or law goes with which transitions."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from skrel._core.checks import check_floats, check_option, check_probabilities
from skrel._core.typing import Floats, Ints
from skrel.durations import FAMILIES, DurationLaw
from skrel.markov._chains.chain import SOJOURN_BY, Chain, share_laws
from skrel.markov._records.states import positions

_NAMES = {name: name for name in [*FAMILIES, "auto"]} | {"discrete_weibull": "weibull"}
_SEQUENCES = (list, tuple, np.ndarray)


def key_label(key: Ints, states: Sequence[Hashable]) -> Hashable:
    """How ``sojourn_`` names a law: by a pair of states, by one, or None."""
    labels = tuple(states[i] for i in key)
    return labels if len(labels) == 2 else next(iter(labels), None)


def entries_of(sojourn: Any, states: Sequence[Hashable]) -> dict[tuple[int, ...], Any]:
    """The argument as a mapping from the positions of no, one or two states."""
    entries: dict[tuple[int, ...], Any] = {}
    if isinstance(sojourn, Mapping):
        for key, entry in sojourn.items():
            is_pair = isinstance(key, tuple) and len(key) == 2 and key not in states
            labels = [] if key is None else key if is_pair else [key]
            entries[tuple(positions(labels, states, "sojourn").tolist())] = entry
    elif isinstance(sojourn, _SEQUENCES):
        rows = [row for row in sojourn if isinstance(row, _SEQUENCES)]
        if any(len(row) != len(states) for row in [sojourn, *rows]):
            raise ValueError(f"A list for sojourn needs an entry for each of {len(states)} states.")
        for i, row in enumerate(sojourn):
            nested = isinstance(row, _SEQUENCES)
            entries |= {(i, j): entry for j, entry in enumerate(row)} if nested else {(i,): row}
    else:
        entries[()] = sojourn
    return {key: entry for key, entry in entries.items() if entry is not None}


def look_up(sojourn: Any, states: Sequence[Hashable], keys: Ints, by: str) -> list[Any]:
    """The entry for each law: its own, else its origin's, else the one for all."""
    entries, found = entries_of(sojourn, states), []
    if any(len(key) > keys.shape[1] for key in entries):
        raise ValueError(
            f"sojourn tells apart laws that sojourn_by={by!r} ties together. Give fewer entries, "
            "or set sojourn_by='transition'."
        )
    for key in keys:
        known = [k for k in (tuple(key), tuple(key[:1]), ()) if k in entries]
        if not known:
            raise ValueError(
                f"sojourn has no entry for {key_label(key, states)!r}. Add one, or a default under "
                "the key None."
            )
        found.append(entries[known[0]])
    return found


def families_of(sojourn: Any, states: Sequence[Hashable], keys: Ints, by: str) -> list[str]:
    for name in list(entries_of(sojourn, states).values()) or [sojourn]:
        check_option(name, "Each family in sojourn", _NAMES)
    return [_NAMES[name] for name in look_up(sojourn, states, keys, by)]


def known_chain(
    start: Floats, transmat: Any, sojourn: Any, states: Sequence[Hashable], by: str | None
) -> tuple[Chain, str]:
    """The chain that ``from_params`` describes, and how its laws are shared."""
    n = len(states)
    matrix = check_floats(transmat, "transmat", (n, n))
    matrix = check_probabilities(matrix + np.diag(~matrix.any(axis=1)), "transmat", (n, n))
    looping = np.flatnonzero((matrix.diagonal() > 0) & (matrix.diagonal() < 1))
    if looping.size:
        raise ValueError(
            f"transmat lets state {states[looping[0]]!r} follow itself. Its diagonal must be 0: "
            "the time in a state belongs in sojourn. A row of zeros is an absorbing state."
        )
    np.fill_diagonal(matrix, 0)
    if by is None:
        by = ("none", "origin", "transition")[max(map(len, entries_of(sojourn, states)), default=0)]
    pairs = np.argwhere(matrix > 0)
    keys, law_of = share_laws(pairs, check_option(by, "sojourn_by", SOJOURN_BY))
    laws = look_up(sojourn, states, keys, by)
    if not all(isinstance(law, DurationLaw) for law in laws):
        raise ValueError("sojourn must hold laws from skrel.durations, such as Geometric(0.1).")
    return Chain(start, pairs, matrix[matrix > 0], laws, law_of), by


def family_names(chain: Chain, keys: Ints) -> Any:
    """The ``sojourn`` argument that refits the chain's families."""
    names = [law.family for law in chain.laws]
    if len(set(names)) <= 1:
        return next(iter(names), "nonparametric")
    table = np.full((chain.n_states,) * keys.shape[1], None)
    table[tuple(keys.T)] = names
    return table.tolist()
