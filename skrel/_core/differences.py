"""Derivatives by finite differences."""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import TypeAlias

import numpy as np

from skrel._core.typing import Floats

#: Maps points, one per row, to their values.
BatchObjective: TypeAlias = Callable[[Floats], Floats]

#: The fourth root of float64's precision, which balances the two errors of a second difference.
SPACING = 1e-4


@cache
def stencil(n: int) -> tuple[Floats, Floats, Floats]:
    """Offsets, and the weights that turn the values there into a gradient and a Hessian."""
    axes = np.eye(n)
    pairs = list(combinations(range(n), 2))
    directions = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
    offsets = np.vstack([np.zeros(n), directions, -directions])
    centre, forward, backward = np.split(np.eye(len(offsets)), [1, 1 + len(directions)])
    bends = (forward + backward - 2 * centre) / SPACING**2
    hessian = np.zeros((n, n, len(offsets)))
    hessian[range(n), range(n)] = bends[:n]
    for bend, (i, j) in zip(bends[n:], pairs, strict=True):
        hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    return offsets * SPACING, (forward - backward)[:n] / (2 * SPACING), hessian


def differentiate(objective: BatchObjective, point: Floats) -> tuple[float, Floats, Floats]:
    """Value, gradient and Hessian by central differences, from one call of the objective."""
    offsets, to_gradient, to_hessian = stencil(point.size)
    values = objective(point + offsets)
    changes = values - values[0]
    return float(values[0]), to_gradient @ changes, to_hessian @ changes


def hessian_from_gradient(
    gradient: Callable[[Floats], Floats],
    point: Floats,
    steps: Floats,
    at_point: Floats | None = None,
) -> Floats:
    """The Hessian of the coordinates whose ``steps`` are not 0.

    Differences are central, or forward and half as costly if the gradient ``at_point`` is given.
    """
    free = np.flatnonzero(steps)
    hessian = np.empty((len(free), len(free)))
    for row, move in enumerate(np.diag(steps)[free]):
        ahead = gradient(point + move)
        change = (ahead - gradient(point - move)) / 2 if at_point is None else ahead - at_point
        hessian[row] = change[free] / move.sum()
    return (hessian + hessian.T) / 2
