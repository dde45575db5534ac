"""Macro-states: networks of states that share one emission."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skrel._core.checks import check_integer, check_option
from skrel._core.typing import Ints
from skrel.hsmm._histories import UNLABELLED
from skrel.hsmm._starts.segmentation import by_shares, runs
from skrel.hsmm._structure.topology import MAX_STATES, Topology


def with_macro_states(topology: Topology, macro_states: Any) -> Topology:
    if macro_states is None:
        return topology
    if topology.n_branches > 1:
        raise ValueError(
            "macro_states cannot be combined with n_branches; give a mask as topology."
        )
    if isinstance(macro_states, Mapping):
        topology = _expand(topology, macro_states)
    else:
        emits = np.asarray(macro_states)
        numbered = emits.shape == (topology.n_states,) and emits.dtype.kind in "iu"
        if not numbered or emits[0] != 0 or not np.isin(np.diff(emits), (0, 1)).all():
            raise ValueError(
                f"As a list, macro_states must number the macro-state of each of the "
                f"{topology.n_states} states in order, such as [0, 0, 1, 2]; got {macro_states!r}."
            )
        topology = replace(topology, emits=emits.astype(np.intp))
    if (
        topology.failure is not None
        and (topology.emits == topology.emits[topology.failure]).sum() > 1
    ):
        raise ValueError("The failure state cannot be part of a larger macro-state.")
    return topology


def _expand(topology: Topology, networks: Mapping[Any, Any]) -> Topology:
    sizes, series = np.ones(topology.n_states, dtype=np.intp), np.zeros(topology.n_states, bool)
    for key, network in networks.items():
        state = check_integer(key, "Each key of macro_states", 0, topology.n_states - 1)
        if not isinstance(network, list | tuple) or len(network) != 2:
            raise ValueError(f"macro_states[{key}] must be a pair such as ('series', 3).")
        name = f"macro_states[{key}]"
        series[state] = (
            check_option(network[0], f"The kind of {name}", ("series", "parallel")) == "series"
        )
        sizes[state] = check_integer(network[1], f"The size of {name}", 1, MAX_STATES)
    check_integer(sizes.sum(), "The number of states in all macro_states", 1, MAX_STATES)

    emits = np.repeat(np.arange(len(sizes)), sizes)
    follows = series[emits] & (np.diff(emits, prepend=-1) == 0)
    entries, exits = ~follows, ~np.append(follows[1:], False)
    moves = (
        topology.moves[np.ix_(emits, emits)] & np.outer(exits, entries) & (emits[:, None] != emits)
    )
    moves |= np.diag(follows[1:], k=1) | np.diag(topology.moves.diagonal()[emits])
    failure = None if topology.failure is None else int(sizes[: topology.failure].sum())
    starts = topology.starts[emits] & entries
    return replace(
        topology,
        starts=starts,
        moves=moves,
        semi=topology.semi[emits],
        failure=failure,
        emits=emits,
    )


def collapse(topology: Topology) -> Topology:
    """The chain of macro-states, as far as labelling needs it."""
    members = topology.emits[:, None] == np.arange(topology.n_emissions)
    return replace(
        topology,
        starts=topology.starts @ members,
        moves=members.T @ topology.moves @ members,
        semi=topology.semi @ members,
        failure=None if topology.failure is None else int(topology.emits[topology.failure]),
        emits=np.arange(topology.n_emissions),
    )


def split_labels(labels: Ints, offsets: Ints, topology: Topology) -> Ints:
    """States from macro-states. Parallel paths share the stays by length, and a path's states
    share each stay equally."""
    if topology.n_emissions == topology.n_states:
        return labels
    begins, lengths, _ = runs(labels, offsets)
    states = np.full(len(labels), UNLABELLED)
    for macro in range(topology.n_emissions):
        paths = _paths(topology, np.flatnonzero(topology.emits == macro))
        own = np.flatnonzero(labels[begins] == macro)
        for rank, run in enumerate(own[np.argsort(lengths[own], kind="stable")]):
            path = paths[rank * len(paths) // len(own)]
            pieces = by_shares(lengths[run], np.ones(len(path)))
            states[begins[run] : begins[run] + lengths[run]] = path[pieces]
    return states


def _paths(topology: Topology, members: Ints) -> list[Ints]:
    """From each way into a network, one way through it."""
    inner = topology.moves[np.ix_(members, members)] & ~np.eye(len(members), dtype=bool)
    paths = []
    for entry in np.flatnonzero(~inner.any(axis=0)).tolist() or [0]:
        path = [entry]
        while (onward := np.setdiff1d(np.flatnonzero(inner[path[-1]]), path)).size:
            path.append(onward[0])
        paths.append(members[path])
    return paths
