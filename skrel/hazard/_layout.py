"""Where each coefficient sits in the state, and the change between its units and the user's."""

from dataclasses import dataclass

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Array, Floats, Ints
from skrel._panel import Panel

#: Much larger features overflow when squared.
MAX_FEATURE = 1e100
_BLOCK_CELLS = 65_536


@saved_as("hazard.layout")
@dataclass
class Layout:
    """The state is the intercept, the drifting features, the static ones, and then any lags.

    Inside, a feature is (x - centre) * gain. A gain of 0 switches off a constant column.
    """

    #: The features in the order of the state.
    columns: Ints
    n_drifting: int
    order: int
    centre: Floats
    gain: Floats

    @classmethod
    def plain(cls, n_features: int, static: list[int], order: int) -> "Layout":
        columns = np.argsort(np.isin(np.arange(n_features), static), kind="stable")
        n_drifting = 1 + n_features - len(static)
        return cls(columns, n_drifting, order, np.zeros(n_features), np.ones(n_features))

    @property
    def n_coefs(self) -> int:
        return 1 + len(self.columns)

    @property
    def n_states(self) -> int:
        return self.n_coefs + (self.order - 1) * self.n_drifting

    @property
    def slots(self) -> Ints:
        """The state's positions of the intercept and of the features, in the caller's order."""
        return np.r_[0, 1 + np.argsort(self.columns)]

    def learn_scale(self, values: Floats, weights: Floats, *, keep_constants: bool) -> None:
        """Standardises over the rows at risk. ``weights`` has each row's total over the periods."""
        weights = weights / weights.sum()
        # Measured from a row at risk, a constant column is exactly 0.
        pivot = values[weights.argmax()]
        first, second = np.zeros((2, values.shape[1]))
        for block in _blocks(values):
            first += weights[block] @ (values[block] - pivot)
        centre = pivot + first
        for block in _blocks(values):
            second += weights[block] @ np.square(values[block] - centre)
        spread = np.sqrt(second)
        constant = spread <= 1e-14 * np.abs(centre)
        spread[constant] = np.where(centre != 0, np.abs(centre), 1)[constant]
        gain = np.where(constant & (not keep_constants), 0, 1 / spread)
        self.centre, self.gain = np.where(constant, 0, centre)[self.columns], gain[self.columns]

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
        p, d = self.n_drifting, self.n_coefs
        matrix = np.eye(self.n_states)
        matrix[1:d, 1:d] = np.diag(self.gain)
        matrix[0, 1:d] = -self.centre * self.gain
        if self.order == 2:
            matrix[d:, d:] = matrix[:p, :p]
            matrix[d, p:d] = matrix[0, p:d]
        return matrix

    def random_walk(self) -> Floats:
        """The transition matrix, which is the same in both units."""
        p, d = self.n_drifting, self.n_coefs
        matrix = np.eye(self.n_states)
        if self.order == 2:
            matrix[:p, :p], matrix[:p, d:] = 2 * np.eye(p), -np.eye(p)
            matrix[d:, :p], matrix[d:, d:] = np.eye(p), 0
        return matrix

    def with_lags(self, coefs: Array) -> Array:
        return np.r_[coefs, coefs[: self.n_states - self.n_coefs]]

    def vague_cov(self, n_periods: int) -> Floats:
        """Variance 1 for each coefficient, and a slope that may move it by 1 over all periods."""
        copies = np.eye(self.n_coefs)[self.with_lags(np.arange(self.n_coefs, dtype=np.intp))]
        is_lag = np.arange(self.n_states) >= self.n_coefs
        return copies @ copies.T + np.diag(is_lag / n_periods**2)


def check_features(panel: Panel, names: list[str]) -> None:
    values = panel.values
    if values.size == 0 or -MAX_FEATURE < values.min() <= values.max() < MAX_FEATURE:
        return
    row, column = np.argwhere(~(np.abs(values) < MAX_FEATURE))[0]
    value, remedy = f"{values[row, column]:g}", "Correct or rescale it."
    if np.isnan(values[row, column]):
        value, remedy = "NaN", "Fill it in, for example with SimpleImputer, or drop the row."
    raise ValueError(f"Column {names[column]!r} holds {value} for {panel.describe(row)}. {remedy}")


def _blocks(values: Floats) -> list[slice]:
    size = max(_BLOCK_CELLS // max(values.shape[1], 1), 1)
    return [slice(first, first + size) for first in range(0, len(values), size)]
