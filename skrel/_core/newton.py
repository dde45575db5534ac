"""Safeguarded Newton ascent in a box: the step, the line search, and two maximisers.

A warm start needs one or two steps, so the set-up of a SciPy optimiser would cost several times
the work itself, and those that take a Hessian and bounds are slower still.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skrel._core.differences import BatchObjective, differentiate
from skrel._core.typing import Bools, Floats

#: Coordinates are mostly logs and log odds, where 2 is a factor of seven.
LONGEST_STEP = 2.0
#: Halving this often shortens a step to a billionth.
MAX_HALVINGS = 30
#: Convergence is quadratic: a step this short leaves an error of about its square.
FINAL_STEP = 1e-3
#: The gain that such a step promises at a curvature of 20, steep for a mean log-likelihood.
FINAL_GAIN = 1e-5
#: A summit flatter than this may be a plateau far below the real one.
LEAST_PEAK_CURVATURE = 1e-3
#: Shares of a failed step, down to the spacing of the differences, all tried in one call.
BACKTRACK_SHARES = 0.3 ** np.arange(1, 9)[:, None]


class NewtonResult(NamedTuple):
    """Where ``maximize`` stopped, with the derivatives there."""

    point: Floats
    value: float
    gradient: Floats
    hessian: Floats
    n_iter: int
    converged: bool


class Ascent(NamedTuple):
    """Where ``maximize_by_differences`` stopped."""

    point: Floats
    value: float
    start_value: float
    #: Whether the point is a well-curved maximum inside the box.
    is_peak: bool


def is_gain(new: float, old: float) -> bool:
    """Whether a log-likelihood rose by more than its rounding error."""
    return new - 1e-13 * (1 + abs(new)) > old


def uphill_step(gradient: Floats, hessian: Floats, longest: float = LONGEST_STEP) -> Floats:
    """Newton's step with every curvature made downward, at most ``longest`` along each axis."""
    return _step_and_curvature(gradient, hessian, longest)[0]


def backtrack(
    objective: Callable[[Floats], float],
    point: Floats,
    value: float,
    step: Floats,
    lower: Floats | float = -np.inf,
    upper: Floats | float = np.inf,
) -> tuple[Floats, float]:
    """Halves a step until it beats ``value``. If none does, gives back ``point`` and ``value``."""
    for halvings in range(MAX_HALVINGS):
        trial = (point + step / 2**halvings).clip(lower, upper)
        new_value = float(objective(trial))
        if new_value > value:
            return trial, new_value
    return point, value


def maximize(
    objective: Callable[[Floats], float],
    derivatives: Callable[[Floats], tuple[Floats, Floats]],
    start: Floats,
    lower: Floats | float = -np.inf,
    upper: Floats | float = np.inf,
    *,
    tol: float = 1e-9,
    max_iter: int = 200,
    longest_step: float = LONGEST_STEP,
) -> NewtonResult:
    """Climbs with a known gradient and Hessian until a step promises to gain less than ``tol``.

    Equal bounds hold a coordinate still. The objective never falls, and may be NaN or minus
    infinity away from the start.
    """
    point = start.clip(lower, upper)
    value, n_iter = float(objective(point)), 0
    while True:
        gradient, hessian = derivatives(point)
        if not (np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            return NewtonResult(point, value, gradient, hessian, n_iter, False)
        step = _step_in_box(gradient, hessian, point <= lower, point >= upper, longest_step)
        promised = float(gradient @ step) / 2
        converged = promised < tol or not is_gain(value + promised, value)
        if converged or n_iter == max_iter:
            return NewtonResult(point, value, gradient, hessian, n_iter, converged)
        moved, value = backtrack(objective, point, value, step, lower, upper)
        if moved is point:
            return NewtonResult(point, value, gradient, hessian, n_iter, False)
        point, n_iter = moved, n_iter + 1


def maximize_by_differences(
    objective: BatchObjective, start: Floats, lower: Floats, upper: Floats, max_iter: int
) -> Ascent:
    """Climbs a finite mean log-likelihood of a few parameters, from a start inside the box."""
    point = start
    value, gradient, hessian = differentiate(objective, point)
    start_value, is_peak = value, False
    for steps_left in reversed(range(max_iter)):
        pinned = np.where(gradient > 0, point >= upper, point <= lower)
        at_edge = bool(pinned.any())
        if at_edge:
            gradient = np.where(pinned, 0.0, gradient)
            hessian = np.where(pinned | pinned[:, None], -np.eye(point.size), hessian)
        step, curvature = _step_and_curvature(gradient, hessian, LONGEST_STEP)
        promised = float(gradient @ step) / 2
        is_short = bool(np.abs(step).max() < FINAL_STEP)
        converged = curvature > 0 and promised < FINAL_GAIN and is_short
        is_peak = converged and curvature > LEAST_PEAK_CURVATURE and not at_edge
        if converged and not is_gain(value + promised, value):
            break
        trial = (point + step).clip(lower, upper)
        if converged or not steps_left:
            new_value = float(objective(trial[None])[0])
        else:
            new_value, gradient, hessian = differentiate(objective, trial)
        if not converged and not is_gain(new_value, value):
            trials = (point + BACKTRACK_SHARES * step).clip(lower, upper)
            trial = trials[objective(trials).argmax()]
            new_value, gradient, hessian = differentiate(objective, trial)
        if not is_gain(new_value, value):
            break
        point, value = trial, new_value
        if converged:
            break
    return Ascent(point, value, start_value, is_peak)


def _step_and_curvature(gradient: Floats, hessian: Floats, longest: float) -> tuple[Floats, float]:
    """The uphill step, and the least downward curvature."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = gradient @ axes
    damped = np.maximum(np.abs(curvatures), np.abs(slopes) / longest + 1e-300)
    return axes @ (slopes / damped), -float(curvatures[-1])


def _step_in_box(
    gradient: Floats, hessian: Floats, at_lower: Bools, at_upper: Bools, longest: float
) -> Floats:
    """The uphill step of those coordinates that neither it nor the gradient pushes outside."""
    free = ~np.where(gradient > 0, at_upper, at_lower)
    while True:
        step = np.zeros(len(gradient))
        if free.any():
            step[free] = uphill_step(gradient[free], hessian[np.ix_(free, free)], longest)
        blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not blocked.any():
            return step
        free &= ~blocked
