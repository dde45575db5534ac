"""What can be read off the graph of a transition matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from skrel._core.typing import Bools, Floats, Ints


def reachable(edges: Bools, sources: Bools) -> Bools:
    """The sources and all that they lead to."""
    seen, frontier = sources.copy(), sources
    while frontier.any():
        frontier = edges[frontier].any(axis=0) & ~seen
        seen |= frontier
    return seen


def fewest_moves(pairs: Ints, n_states: int) -> Ints:
    """From each state to each, along these transitions; 0 where none lead."""
    edges = np.zeros((n_states, n_states))
    edges[tuple(pairs.T)] = 1
    moves, seen = np.zeros(edges.shape, dtype=np.intp), np.eye(n_states, dtype=bool)
    while (new := (seen @ edges > 0) & ~seen).any():
        moves[new], seen = moves.max() + 1, seen | new
    return moves


def stationary_law(transmat: Floats | sparse.csr_array, sources: Bools) -> Floats:
    """The stationary law of the one closed class that the sources lead to.

    A zero row is an absorbing state.
    """
    matrix = sparse.csr_array(transmat)
    matrix.eliminate_zeros()
    # SciPy 1.13's graph routines take only 32-bit indices.
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    distance = csgraph.dijkstra(matrix, indices=np.flatnonzero(sources), min_only=True)
    _, classes = csgraph.connected_components(matrix, connection="strong")
    origin, destination = (classes[side] for side in matrix.nonzero())
    closed = np.setdiff1d(classes[np.isfinite(distance)], origin[origin != destination])
    if len(closed) != 1:
        raise ValueError(
            f"The chain can end up in {len(closed)} separate groups of states that it never "
            "leaves, so it has no single stationary or limit law. Merge those states, or fit "
            "each group on its own."
        )
    members = np.flatnonzero(classes == closed[0])
    law = np.zeros(matrix.shape[0])
    law[members] = _balance(sparse.csr_array(matrix[members][:, members].T))
    return law / law.sum()


def _balance(inflow: sparse.csr_array) -> Floats:
    n = inflow.shape[0]
    if n <= 2_000:
        equations = np.eye(n) - inflow.toarray()
        equations[0] = 1
        return np.maximum(np.linalg.solve(equations, np.eye(1, n)[0]), 0)
    # Factorising the graph of contexts fills it in. Laziness makes the top eigenvalue unique.
    lazy = (inflow + sparse.eye_array(n)) / 2
    return np.abs(linalg.eigs(lazy, k=1, v0=np.ones(n), tol=1e-13)[1][:, 0])
