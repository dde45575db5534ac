"""Derivatives and tail sums of untruncated laws, for models that fit several laws jointly."""

from typing import NamedTuple

import numpy as np

from skrel._core import newton
from skrel._core.differences import stencil
from skrel._core.typing import Floats
from skrel.durations._base import DurationLaw
from skrel.durations._logs import normalised_tables
from skrel.durations._parametric import ParametricLaw

__all__ = [
    "Derivatives",
    "bounds",
    "coordinates",
    "log_derivatives",
    "log_excess",
    "log_gradient",
    "log_tables",
    "mean",
    "mean_gradient",
    "moved",
    "uphill_step",
]

# Differences of logs below this are rounding error, and their weight is zero in any case.
_NEGLIGIBLE_LOG = -1e9
_KNOTS_PER_DOUBLING = 1024
_SHORT_LAW = 1024


class Derivatives(NamedTuple):
    """Of log P(U = u) and log P(U >= u), which are the two rows of the last axis but one."""

    gradient: Floats
    hessian: Floats


def coordinates(law: DurationLaw) -> Floats:
    """The law's real parameters on an unconstrained scale; none for tables and uniform laws."""
    if not isinstance(law, ParametricLaw):
        return np.zeros(0)
    return np.clip(law._coordinates(), *law._box)


def bounds(law: DurationLaw) -> Floats:
    """The lower and upper corner of the box in which the coordinates lie."""
    return law._box if isinstance(law, ParametricLaw) else np.zeros((2, 0))


def moved(law: DurationLaw, point: Floats) -> DurationLaw:
    """The law of the same family at other coordinates."""
    return law._moved_to(point) if isinstance(law, ParametricLaw) else law


def uphill_step(gradient: Floats, hessian: Floats) -> Floats:
    """Newton's step, made to climb and kept short where the curvature is slight."""
    return newton.uphill_step(gradient, hessian)


def log_tables(law: DurationLaw, n: int) -> Floats:
    """log P(U = u) and log P(U >= u) for u = 1..n without truncation, of shape (2, n)."""
    if isinstance(law, ParametricLaw):
        return np.array(normalised_tables(law._log_cells(n, None, *law._values())))[:, :n]
    u = np.arange(1.0, n + 1)
    return np.array([law._log_mass(u), np.append(0.0, law._log_survival(u[:-1]))])


def log_derivatives(law: DurationLaw, n: int) -> Derivatives:
    """Derivatives of :func:`log_tables` by the k coordinates: (k, 2, n) and (k, k, 2, n)."""
    if not isinstance(law, ParametricLaw):
        return Derivatives(np.zeros((0, 2, n)), np.zeros((0, 0, 2, n)))
    offsets, to_gradient, to_hessian = stencil(len(law._fitted))
    changes = _changes(law, offsets, n)
    return Derivatives(np.tensordot(to_gradient, changes, 1), np.tensordot(to_hessian, changes, 1))


def log_gradient(law: DurationLaw, n: int) -> Floats:
    """The gradient of :func:`log_derivatives` alone, from fewer evaluations."""
    if not isinstance(law, ParametricLaw):
        return np.zeros((0, 2, n))
    offsets, to_gradient, _ = stencil(len(law._fitted))
    used = to_gradient.any(axis=0)
    return np.tensordot(to_gradient[:, used], _changes(law, offsets[used], n), 1)


def _changes(law: ParametricLaw, offsets: Floats, n: int) -> Floats:
    """The log tables at each offset from the law's coordinates, less those at the first."""
    values = law._values_at((coordinates(law) + offsets).T[..., None])
    logs = np.stack(normalised_tables(law._log_cells(n, None, *values)), axis=1)[..., :n]
    logs = np.where((logs > _NEGLIGIBLE_LOG).all(axis=0), logs, 0.0)
    return logs - logs[0]


def mean(law: DurationLaw) -> float:
    """The law's mean, by a plain sum where its tail is short enough for that to be exact."""
    if isinstance(law, ParametricLaw):
        log_survival = law._log_survival(np.arange(1.0, _SHORT_LAW))
        if log_survival[-1] < -60:
            return 1 + float(np.exp(log_survival).sum())
    return law.mean()


def mean_gradient(law: DurationLaw) -> Floats:
    """The derivative of the mean by each coordinate."""
    point, spacing = coordinates(law), 1e-5
    steps = spacing * np.eye(point.size)
    changes = [mean(moved(law, point + step)) - mean(moved(law, point - step)) for step in steps]
    return np.array(changes) / (2 * spacing)


def log_excess(law: DurationLaw, n: int) -> Floats:
    """log of the sum of P(U >= v) over v >= u, for u = 1..n. It starts at the log of the mean."""
    if not isinstance(law, ParametricLaw):
        longest = law.params.get("n") or len(law.params["pmf"])
        return np.logaddexp.accumulate(log_tables(law, max(n, longest))[1, ::-1])[::-1][:n]
    terms = np.append(log_tables(law, n)[1], _log_sum_beyond(law, n))
    return np.logaddexp.accumulate(terms[::-1])[:0:-1]


def _log_sum_beyond(law: DurationLaw, n: int) -> float:
    """Sums P(U > v) over v >= n: term by term at first, then as geometric series between knots."""
    total, start, width = -np.inf, float(n), 1.0
    while start < 2**52:
        knots: Floats = start + width * np.arange(2 * _KNOTS_PER_DOUBLING + 1, dtype=np.float64)
        logs = law._log_survival(knots)
        if logs[0] < _NEGLIGIBLE_LOG:
            return float(np.logaddexp(total, logs[0]))
        fall = np.minimum(np.diff(np.maximum(logs, 2 * _NEGLIGIBLE_LOG)), -1e-200)
        terms = logs[:-1] + np.log(np.expm1(fall) / np.expm1(fall / width))
        total = np.logaddexp(total, np.logaddexp.reduce(terms))
        start, width = knots[-1], 2 * width
        if logs[-1] + np.log(start) < total - 40:
            break
    return float(total)
