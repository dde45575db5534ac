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
# A summit flatter than this may be a plateau far below the real one.
_FLAT = 1e-3
_BACKTRACKS = 0.3 ** np.arange(1, 9)[:, None]


class Ascent(NamedTuple):
    point: Floats
    value: float
    start_value: float
    #: Whether the point is a well-curved maximum inside the box.
    is_peak: bool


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


def _uphill_step(gradient: Floats, hessian: Floats) -> tuple[Floats, float]:
    """Newton's step with every curvature made downward, and the least downward curvature."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = gradient @ axes
    damped = np.maximum(np.abs(curvatures), np.abs(slopes) / _LONGEST_STEP + 1e-300)
    return axes @ (slopes / damped), -float(curvatures[-1])


def maximise(
    objective: Objective, start: Floats, lower: Floats, upper: Floats, max_iter: int
) -> Ascent:
    """Climb from a start inside the box. The objective must be finite; it never falls."""
    point = start
    value, gradient, hessian = differentiate(objective, point)
    start_value, is_peak = value, False
    for steps_left in reversed(range(max_iter)):
        pinned = np.where(gradient > 0, point >= upper, point <= lower)
        at_edge = bool(pinned.any())
        if at_edge:
            gradient = np.where(pinned, 0.0, gradient)
            hessian = np.where(pinned | pinned[:, None], -np.eye(point.size), hessian)
        step, curvature = _uphill_step(gradient, hessian)
        promised = float(gradient @ step) / 2
        converged = curvature > 0 and promised < 1e-5 and bool(np.abs(step).max() < _FINAL_STEP)
        is_peak = converged and curvature > _FLAT and not at_edge
        if converged and not is_gain(value + promised, value):
            break
        trial = (point + step).clip(lower, upper)
        if converged or not steps_left:
            new_value = float(objective(trial[None])[0])
        else:
            new_value, gradient, hessian = differentiate(objective, trial)
        if not converged and not is_gain(new_value, value):
            trials = (point + _BACKTRACKS * step).clip(lower, upper)
            trial = trials[objective(trials).argmax()]
            new_value, gradient, hessian = differentiate(objective, trial)
        if not is_gain(new_value, value):
            break
        point, value = trial, new_value
        if converged:
            break
    return Ascent(point, value, start_value, is_peak)
