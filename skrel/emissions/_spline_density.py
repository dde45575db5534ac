"""A smooth density of any shape in each state."""

from functools import reduce
from typing import Any, Self

import numpy as np
from scipy.linalg import solve
from scipy.special import log_softmax, softmax

from skrel._core.checks import check_integer, check_number, check_option
from skrel._core.typing import Floats, Ints
from skrel.emissions._base import NO_WEIGHT, Emission, Sums, by_first_column, draw_rows, soft_labels
from skrel.emissions._splines import SplineBasis, roughness

#: Most products of splines in one joint density.
MAX_TERMS = 2000
#: Each spline holds this share of a wide Cauchy law, so that no reading is impossible.
TAIL = 1e-8
#: Second differences leave log-linear weights free to run off; this holds them.
RIDGE = 1e-6


class SplineDensity(Emission):
    """A mixture of cubic B-splines whose log weights are penalised for roughness.

    The knots are fixed at ``fit``, near the quantiles. EM raises the log-likelihood minus
    ``smoothing`` / 2 times the squared second differences of the log weights, along each column.

    Parameters
    ----------
    n_splines : int, default=12
        For each column.
    smoothing : float, default=1.0
        The weight of the penalty; more gives smoother densities.
    joint : "auto" or bool, default="auto"
        Whether the columns share one density of ``n_splines ** n_features`` terms, at most 2,000,
        or are independent given the state. ``"auto"`` is joint for up to two columns.

    Attributes
    ----------
    weights_ : list of ndarray of shape (n_states, n_terms)
        One for the joint density, or one for each column.
    """

    def __init__(
        self, n_splines: int = 12, *, smoothing: float = 1.0, joint: bool | str = "auto"
    ) -> None:
        self.n_splines = n_splines
        self.smoothing = smoothing
        self.joint = joint

    @property
    def weights_(self) -> list[Floats]:
        """The weight of each spline in each state, for the joint density or for each column."""
        return [softmax(logits, axis=1) for logits in self._logits]

    @property
    def n_parameters_(self) -> int:
        return sum(logits.size - len(logits) for logits in self._logits)

    def initialize(
        self, values: Floats, offsets: Ints, labels: Ints, n_states: int, rng: np.random.Generator
    ) -> Self:
        self._size(n_states, values.shape[1])
        size, p = check_integer(self.n_splines, "n_splines", 4, MAX_TERMS), values.shape[1]
        self._smoothing = check_number(self.smoothing, "smoothing", 0)
        joint = self.joint
        if not isinstance(joint, bool | np.bool_):
            joint = check_option(joint, "joint, unless it is a bool,", ["auto"]) and p <= 2
        if joint and size**p > MAX_TERMS:
            raise ValueError(
                f"A joint density of n_splines={size} in {p} columns has over {MAX_TERMS:,} terms. "
                "Lower n_splines, or set joint=False."
            )
        self._groups = [list(range(p))] if joint else [[column] for column in range(p)]
        self._bases = [SplineBasis.covering(column, size, by_quantile=0.85) for column in values.T]
        self._logits = [np.zeros((n_states, size ** len(group))) for group in self._groups]
        rows, weights = self.prepare(values, offsets), soft_labels(labels, n_states)
        for _ in range(5):
            self.maximize(self.statistics(rows, weights, self.evaluate(rows)[1]))
        return self

    def prepare(self, values: Floats, offsets: Ints) -> list[Floats]:
        # By column, each spline's density. It is 1 where missing, which integrates it out.
        densities = []
        for basis, column in zip(self._bases, values.T, strict=True):
            seen, width = ~np.isnan(column), basis.high - basis.low
            distance = np.clip((column[seen] - basis.centres.mean()) / width, -1e20, 1e20)
            tail = TAIL / (np.pi * width * (1 + distance**2))
            densities.append(np.ones((len(column), basis.size)))
            densities[-1][seen] = (1 - TAIL) * basis(column[seen]) / basis.areas + tail[:, None]
        return densities

    def evaluate(self, rows: list[Floats]) -> tuple[Floats, list[tuple[Floats, Floats]]]:
        cache = []
        for group, weights in zip(self._groups, self.weights_, strict=True):
            terms = reduce(_row_products, [rows[column] for column in group])
            cache.append((terms, np.maximum(terms @ weights.T, 1e-280)))
        return np.sum([np.log(density) for _, density in cache], axis=0), cache

    def statistics(
        self, rows: list[Floats], posterior: Floats, cache: list[tuple[Floats, Floats]]
    ) -> Sums:
        parts = zip(self.weights_, cache, strict=True)
        return Sums(
            weights * ((posterior / density).T @ terms) for weights, (terms, density) in parts
        )

    def maximize(self, statistics: Sums) -> None:
        penalty = self._penalty_matrix()
        self._logits = [
            np.array(
                [_climb(row, counts, penalty) for row, counts in zip(logits, table, strict=True)]
            )
            for logits, table in zip(self._logits, statistics, strict=True)
        ]

    def penalty(self) -> float:
        matrix = self._penalty_matrix()
        return float(sum(((logits @ matrix) * logits).sum() for logits in self._logits) / 2)

    def sample(self, states: Ints, offsets: Ints, rng: np.random.Generator) -> Floats:
        values = np.empty((len(states), self.n_features_in_))
        for group, weights in zip(self._groups, self.weights_, strict=True):
            splines = np.unravel_index(draw_rows(weights, states, rng), self._shape())
            for column, spline in zip(group, splines, strict=True):
                # A B-spline is the density of a uniformly random mixture of its knots.
                shares = rng.dirichlet(np.ones(5), len(states))
                values[:, column] = (shares * self._bases[column].supports[spline]).sum(axis=1)
        return values

    def state_means(self) -> Floats:
        parts = zip(self._groups, self.weights_, strict=True)
        return np.hstack([weights @ self._centres(group) for group, weights in parts])

    def impute(self, values: Floats, offsets: Ints, proba: Floats) -> Floats:
        # Given the state and, in a joint density, the row's other cells.
        _, cache = self.evaluate(self.prepare(values, offsets))
        expected = [
            (terms * ((proba / density) @ weights)) @ self._centres(group)
            for group, weights, (terms, density) in zip(
                self._groups, self.weights_, cache, strict=True
            )
        ]
        return np.where(np.isnan(values), np.hstack(expected), values)

    def state_order(self) -> Ints:
        return by_first_column(self.state_means())

    def reorder(self, order: Ints) -> None:
        self._logits = [logits[order] for logits in self._logits]

    def _shape(self) -> tuple[int, ...]:
        return (self._bases[0].size,) * len(self._groups[0])

    def _centres(self, group: list[int]) -> Floats:
        """The mean of each term, by column of the group."""
        grids = np.meshgrid(*(self._bases[column].centres for column in group), indexing="ij")
        return np.column_stack([grid.ravel() for grid in grids])

    def _penalty_matrix(self) -> Floats:
        shape = self._shape()
        matrix = RIDGE * np.eye(int(np.prod(shape)))
        for axis in range(len(shape)):
            factors: list[Any] = [
                roughness(size) if k == axis else np.eye(size) for k, size in enumerate(shape)
            ]
            matrix += self._smoothing * reduce(lambda a, b: np.kron(a, b), factors)
        return matrix


def _row_products(left: Floats, right: Floats) -> Floats:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _climb(logits: Floats, counts: Floats, penalty: Floats) -> Floats:
    """A Newton step on the penalised multinomial likelihood, halved until it is an ascent."""

    def objective(point: Floats) -> float:
        return float(counts @ log_softmax(point) - point @ penalty @ point / 2)

    total, weights = counts.sum(), softmax(logits)
    if total < NO_WEIGHT:
        return logits
    # The damping fixes the constant that softmax ignores, and keeps the system well posed.
    curvature = total * (np.diag(weights + 1e-9) - np.outer(weights, weights)) + penalty
    curvature += 1e-12 * penalty.max() * np.eye(len(logits))
    step = solve(curvature, counts - total * weights - penalty @ logits, assume_a="sym")
    before = objective(logits)
    for _ in range(30):
        if objective(logits + step) > before:
            return logits + step
        step /= 2
    return logits
