"""Where each coefficient sits in the state, and the change between its units and the user's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Array, Floats, Ints

#: Columns are worked on in blocks of this many cells, which fit the second-level cache.
_BLOCK_CELLS = 65_536


@dataclass
class ColumnMoments:
    """The weighted mean and variance of each column. Those of different rows add."""

    weight: float
    mean: Floats
    variance: Floats

    @classmethod
    def of(cls, values: Floats, weights: Floats) -> "ColumnMoments":
        total, (shift, variance) = float(weights.sum()), np.zeros((2, values.shape[1]))
        # Measured from a row at risk, a constant column is exactly 0.
        reference, shares = values[weights.argmax()], weights / (total or 1)
        for block in _blocks(values):
            shift += shares[block] @ (values[block] - reference)
        mean = reference + shift
        for block in _blocks(values):
            variance += shares[block] @ np.square(values[block] - mean)
        return cls(total, mean, variance)

    def __add__(self, other: "ColumnMoments") -> "ColumnMoments":
        if not self.weight or not other.weight:
            return self if self.weight else other
        total, gap = self.weight + other.weight, other.mean - self.mean
        mine, theirs = self.weight / total, other.weight / total
        variance = mine * self.variance + theirs * other.variance + mine * theirs * gap**2
        return ColumnMoments(total, self.mean + theirs * gap, variance)


def sum_fourth_powers(values: Floats, weights: Floats) -> Floats:
    sums = np.zeros(values.shape[1])
    for block in _blocks(values):
        # The bound only guards against overflow on unscaled features.
        sums += weights[block] @ np.square(np.minimum(np.square(values[block]), 1e50))
    return sums


@saved_as("hazard.layout")
@dataclass
class StateLayout:
    """The state is the intercept, the drifting features, the static ones, and then any lags.

    Inside, a feature is (x - centre) * gain. A gain of 0 switches off a constant column.
    """

    #: The features in the order of the state.
    columns: Ints
    #: With the intercept, unless that is static.
    n_drifting: int
    order: int
    centre: Floats
    gain: Floats
    static_intercept: bool

    @classmethod
    def unscaled(
        cls, is_static: Sequence[bool], order: int, *, static_intercept: bool
    ) -> "StateLayout":
        n, columns = len(is_static), np.argsort(np.array(is_static, dtype=bool), kind="stable")
        n_drifting = 1 + n - sum(is_static) - static_intercept
        return cls(columns, n_drifting, order, np.zeros(n), np.ones(n), static_intercept)

    def scaled(self, moments: ColumnMoments, *, keep_constants: bool) -> "StateLayout":
        """The layout that standardises the rows at risk."""
        centre, spread = moments.mean, np.sqrt(moments.variance)
        constant = spread <= 1e-14 * np.abs(centre)
        spread[constant] = np.where(centre != 0, np.abs(centre), 1)[constant]
        gain = np.where(constant & (not keep_constants), 0, 1 / spread)
        centre = np.where(constant, 0, centre)
        return replace(self, centre=centre[self.columns], gain=gain[self.columns])

    @property
    def n_coefs(self) -> int:
        return 1 + len(self.columns)

    @property
    def n_states(self) -> int:
        return self.n_coefs + (self.order - 1) * self.n_drifting

    @property
    def drifting(self) -> slice:
        """The state's positions of the coefficients that drift."""
        return slice(int(self.static_intercept), self.static_intercept + self.n_drifting)

    def standardize(self, values: Floats) -> Floats:
        """Overwrites ``values`` with the features as the state sees them."""
        moved = (np.diff(self.columns) < 0).any()
        for block in _blocks(values):
            if moved:
                values[block] = values[block, self.columns]
            values[block] -= self.centre
            values[block] *= self.gain
        return values

    def to_user(self) -> Floats:
        """The matrix that takes a state to the user's units."""
        d, drifting = self.n_coefs, self.drifting
        matrix = np.eye(self.n_states)
        matrix[1:d, 1:d] = np.diag(self.gain)
        matrix[0, 1:d] = -self.centre * self.gain
        if self.order == 2:
            matrix[d:, d:] = matrix[drifting, drifting]
            if not self.static_intercept:
                matrix[d, drifting.stop : d] = matrix[0, drifting.stop : d]
        return matrix

    def to_coefs(self) -> Floats:
        """Takes a state to the intercept and coefficients, in the user's units and order."""
        return self.to_user()[np.r_[0, 1 + np.argsort(self.columns)]]

    def steps_to_user(self, loading: Floats) -> Floats:
        """Takes a step of the walk to the drifting coefficients' moves, in the user's units."""
        return self.to_user()[self.drifting] @ loading

    def unit_moves(self) -> Floats:
        """Column j is the state's move when the j-th drifting coefficient rises by 1.

        The state's intercept is that at the mean features, so it moves to hold the user's still.
        """
        moves = np.eye(self.n_states)[:, self.drifting].copy()
        if self.static_intercept:
            moves[0] = (self.centre * self.gain)[: self.n_drifting]
        return moves

    def random_walk(self) -> Floats:
        """The transition matrix."""
        matrix, d = np.eye(self.n_states), self.n_coefs
        if self.order == 2:
            matrix[d:] = matrix[self.drifting]
            matrix[:, self.drifting] += self.unit_moves()
            matrix[:, d:] -= self.unit_moves()
        return matrix

    def with_lags(self, coefs: Array) -> Array:
        return np.r_[coefs, coefs[self.drifting]] if self.order == 2 else coefs

    def initial_cov(self, variances: Floats, slope_variances: Floats) -> Floats:
        """For independent coefficients and, with order 2, independent slopes of the drifting."""
        copies = np.eye(self.n_coefs)[self.with_lags(np.arange(self.n_coefs, dtype=np.intp))]
        cov = (copies * variances) @ copies.T
        if self.order == 2:
            cov[self.n_coefs :, self.n_coefs :] += np.diag(slope_variances)
        return cov


def _blocks(values: Floats) -> list[slice]:
    size = max(_BLOCK_CELLS // max(values.shape[1], 1), 1)
    return [slice(first, first + size) for first in range(0, len(values), size)]
