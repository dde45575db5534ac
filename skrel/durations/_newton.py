"""Safeguarded Newton ascent in a box, for a few parameters and a vectorised objective.

A warm start needs one or two steps, so the set-up of a SciPy optimiser and its one point
per call would cost several times the work itself.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np

from skrel._core.typing import Floats

#: Maps points, one per row, to their values.
Objective: TypeAlias = Callable[[Floats], Floats]

_SPACING = 1e-4
_LONGEST_STEP = 2.0
# Convergence is quadratic: a step this short leaves an error of about its square.
_FINAL_STEP = 1e-3
_BACKTRACKS = 0.3 ** np.arange(1, 9)[:, None]


class Ascent(NamedTuple):
    point: Floats
    value: float
    start_value: float
    converged: bool


def is_gain(new: float, old: float) -> bool:
    """Whether a mean log-likelihood rose by more than its rounding error."""
    return new - 1e-13 * (1 + abs(new)) > old


@cache
def _stencil(n: int) -> tuple[Floats, Floats, Floats]:
    """Offsets, and the weights that turn the values there into a gradient and a Hessian."""
    axes = np.eye(n)
    pairs = list(combinations(range(n), 2))
    directions = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
    offsets = np.vstack([np.zeros(n), directions, -directions])
    centre, forward, backward = np.split(np.eye(len(offsets)), [1, 1 + len(directions)])
    bends = (forward + backward - 2 * centre) / _SPACING**2
    hessian = np.zeros((n, n, len(offsets)))
    hessian[range(n), range(n)] = bends[:n]
    for bend, (i, j) in zip(bends[n:], pairs, strict=True):
        hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    return offsets * _SPACING, (forward - backward)[:n] / (2 * _SPACING), hessian


def differentiate(objective: Objective, point: Floats) -> tuple[float, Floats, Floats]:
    """Value, gradient and Hessian by central differences, from one call of the objective."""
    offsets, to_gradient, to_hessian = _stencil(point.size)
    values = objective(point + offsets)
    changes = values - values[0]
    return float(values[0]), to_gradient @ changes, to_hessian @ changes


def _uphill_step(gradient: Floats, hessian: Floats) -> tuple[Floats, bool]:
    """Newton's step with every curvature made downward, and whether all were so already."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = gradient @ axes
    damped = np.maximum(np.abs(curvatures), np.abs(slopes) / _LONGEST_STEP + 1e-300)
    return axes @ (slopes / damped), bool(curvatures[-1] < 0)


def maximise(
    objective: Objective, start: Floats, lower: Floats, upper: Floats, max_iter: int
) -> Ascent:
    """Climb from a start inside the box. The objective must be finite; it never falls."""
    point = start
    value, gradient, hessian = differentiate(objective, point)
    start_value, converged = value, False
    for steps_left in reversed(range(max_iter)):
        pinned = np.where(gradient > 0, point >= upper, point <= lower)
        if pinned.any():
            gradient = np.where(pinned, 0.0, gradient)
            hessian = np.where(pinned | pinned[:, None], -np.eye(point.size), hessian)
        step, concave = _uphill_step(gradient, hessian)
        converged = concave and np.abs(step).max() < _FINAL_STEP and gradient @ step < 1e-5
        trial = np.clip(point + step, lower, upper)
        if converged or not steps_left:
            new_value = float(objective(trial[None])[0])
        else:
            new_value, gradient, hessian = differentiate(objective, trial)
        if not converged and not is_gain(new_value, value):
            trials = np.clip(point + _BACKTRACKS * step, lower, upper)
            trial = trials[objective(trials).argmax()]
            new_value, gradient, hessian = differentiate(objective, trial)
        if not is_gain(new_value, value):
            break
        point, value = trial, new_value
        if converged:
            break
    return Ascent(point, value, start_value, bool(converged))
