"""What the hidden model asks of an emission."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from skrel._core.typing import Floats, Ints


class Emission(BaseEstimator, ABC):
    """Base class for the distribution of a row of readings in each hidden state.

    The hidden model clones the emission, calls :meth:`initialize`, and then alternates
    :meth:`evaluate` and :meth:`statistics` on shards of whole units with :meth:`maximize` on
    their sum. Shards run on several threads, so only ``initialize``, ``maximize`` and
    ``reorder`` may change the object. Readings are float64, with NaN for missing cells.
    """

    n_states_: int
    n_features_in_: int

    @abstractmethod
    def initialize(
        self, values: Floats, labels: Ints, n_states: int, rng: np.random.Generator
    ) -> Self:
        """Start from rows labelled with a state, or with -1. A state may have no rows."""

    def prepare(self, values: Floats, offsets: Ints) -> Any:
        """Arrange a shard once for all iterations. Unit i has rows offsets[i] to offsets[i + 1]."""
        return values

    @abstractmethod
    def evaluate(self, rows: Any) -> tuple[Floats, Any]:
        """New log densities of shape (n_rows, n_states), and anything ``statistics`` can reuse."""

    @abstractmethod
    def statistics(self, rows: Any, posterior: Floats, cache: Any) -> Any:
        """Statistics of a shard, weighted by state probabilities; they must support ``+``."""

    @abstractmethod
    def maximize(self, statistics: Any) -> None:
        """Update the parameters, never lowering the expected log density."""

    @abstractmethod
    def sample(self, states: Ints, offsets: Ints, rng: np.random.Generator) -> Floats:
        """Draw a row of readings for each entry of ``states``."""

    @property
    @abstractmethod
    def n_parameters_(self) -> int:
        """The number of free parameters."""

    def state_order(self) -> Ints | None:
        """The states in a natural order, or None to leave them as they were fitted."""
        return None

    def reorder(self, order: Ints) -> None:
        """Make state ``order[j]`` the new state j. Needed only with ``state_order``."""
        raise NotImplementedError

    def log_density(self, values: Floats) -> Floats:
        """Log densities of one unit's rows in each state, of shape (n_rows, n_states)."""
        values = np.ascontiguousarray(values, dtype=np.float64)
        if values.ndim != 2 or values.shape[1] != self.n_features_in_ or not len(values):
            raise ValueError(
                f"Expected readings of shape (n_rows, {self.n_features_in_}); got {values.shape}."
            )
        return self.evaluate(self.prepare(values, np.array([0, len(values)])))[0]
