"""What the hidden model asks of an emission."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from skrel._core.persistence import Versioned
from skrel._core.typing import Floats, Ints
from skrel._panel import Features

#: A state or component with less weight than this keeps its parameters.
NO_WEIGHT = 1e-10
#: Sums of the squares of larger readings overflow.
LARGEST_READING = 1e150


class Sums(tuple[Any, ...]):
    """Statistics that add entry by entry, as those of two shards must."""

    def __add__(self, other: Any) -> "Sums":
        return Sums(mine + theirs for mine, theirs in zip(self, other, strict=True))


class Emission(Versioned, BaseEstimator, ABC):
    """Base class for the distribution of a row of readings in each hidden state.

    :class:`CustomEmission` is the short way to write one. Subclass this to work with sufficient
    statistics, which keeps memory flat.

    The hidden model clones the emission, calls :meth:`bind` and :meth:`initialize`, and then
    alternates :meth:`evaluate` and :meth:`statistics` on shards of whole units with
    :meth:`maximize` on their sum. Shards run on several threads, so only ``bind``,
    ``initialize``, ``maximize`` and ``reorder`` may change the object. Readings are float64, with
    NaN for missing cells; unit i has the rows ``offsets[i]`` to ``offsets[i + 1]``.

    Attributes
    ----------
    n_states_, n_features_in_ : int
        Set by ``initialize``.
    """

    n_states_: int
    n_features_in_: int
    _features: Features

    def bind(self, features: Features) -> None:
        """Learn the names of the columns, and say which hold labels, before any is read."""
        self._features = features

    @property
    def features_(self) -> Features:
        """The columns that ``bind`` was given."""
        return self._features

    @abstractmethod
    def initialize(
        self, values: Floats, offsets: Ints, labels: Ints, n_states: int, rng: np.random.Generator
    ) -> Self:
        """Start from rows labelled with a state, or with -1. A state may have no rows."""

    def start_features(self, values: Floats, offsets: Ints) -> Floats:
        """Columns whose means differ between states, from which rows get their first labels."""
        return values

    def row_features(self, values: Floats, offsets: Ints) -> Floats:
        """Like ``start_features``, but never averaged over neighbouring rows."""
        return self.start_features(values, offsets)

    def check_training(self, values: Floats) -> None:
        """Refuse training readings that cannot be fitted."""
        # As many rows as ColumnScale trims may be spikes of any size.
        n_seen = (~np.isnan(values)).sum(axis=0)
        self._check_sizes(values, np.where(n_seen < 10, 0, -(-n_seen // 100)))

    def prepare(self, values: Floats, offsets: Ints) -> Any:
        """Arrange a shard once for all iterations."""
        return values

    @abstractmethod
    def evaluate(self, rows: Any) -> tuple[Floats, Any]:
        """New log densities of shape (n_rows, n_states), and anything ``statistics`` can reuse."""

    @abstractmethod
    def statistics(self, rows: Any, posterior: Floats, cache: Any) -> Any:
        """Statistics of a shard, weighted by state probabilities; they must support ``+``."""

    @abstractmethod
    def maximize(self, statistics: Any) -> None:
        """Update the parameters, never lowering the expected log density less the penalty."""

    @abstractmethod
    def sample(self, states: Ints, offsets: Ints, rng: np.random.Generator) -> Floats:
        """Draw a row of readings for each entry of ``states``."""

    @property
    @abstractmethod
    def n_parameters_(self) -> int:
        """The number of free parameters."""

    def penalty(self) -> float:
        """What EM subtracts from the log-likelihood."""
        return 0.0

    def n_context(self) -> int:
        """How many earlier rows a row's density depends on."""
        return 0

    def state_means(self) -> Floats | None:
        """The mean reading in each state, of shape (n_states, n_features), if it has one."""
        return None

    def predict(self, values: Floats, offsets: Ints, proba: Floats) -> Floats:
        """The expected readings under state probabilities, without looking at the row's own."""
        means = self.state_means()
        if means is None:
            raise ValueError(f"{type(self).__name__} cannot predict readings: define state_means.")
        return proba @ means

    def impute(self, values: Floats, offsets: Ints, proba: Floats) -> Floats:
        """The readings with each missing cell replaced by its expectation."""
        return np.where(np.isnan(values), self.predict(values, offsets, proba), values)

    def state_order(self) -> Ints | None:
        """The states in a natural order, or None to leave them as they were fitted."""
        return None

    def reorder(self, order: Ints) -> None:
        """Make state ``order[j]`` the new state j. Needed only with ``state_order``."""
        raise NotImplementedError

    def log_density(self, values: Floats) -> Floats:
        """Alias."""
        return self.score_samples(values)

    def score_samples(self, values: Floats) -> Floats:
        """Log densities of one unit's rows in each state, of shape (n_rows, n_states)."""
        values = np.ascontiguousarray(values, dtype=np.float64)
        if values.ndim != 2 or values.shape[1] != self.n_features_in_ or not len(values):
            raise ValueError(
                f"Expected readings of shape (n_rows, {self.n_features_in_}); got {values.shape}."
            )
        return self.evaluate(self.prepare(values, np.array([0, len(values)])))[0]

    def _check_sizes(self, values: Floats, n_spikes: Ints | int) -> None:
        sizes = np.abs(values)
        largest = np.fmax.reduce(sizes, axis=0)
        wrong = (largest > 0) & (largest < 1 / LARGEST_READING)
        if (largest > LARGEST_READING).any():
            wrong |= (sizes > LARGEST_READING).sum(axis=0) > n_spikes
        for column in np.flatnonzero(wrong):
            raise ValueError(
                f"Column {self._features.all[column].name!r} has a largest reading of size "
                f"{largest[column]:.3g}, whose square does not fit in a float. If that marks a "
                "missing or faulty reading, replace it with NaN; otherwise rescale the column."
            )

    def _size(self, n_states: int, n_features: int) -> None:
        self.n_states_, self.n_features_in_ = n_states, n_features
        if not hasattr(self, "_features"):
            self.bind(Features.unnamed(n_features))


def soft_labels(labels: Ints, n_states: int) -> Floats:
    """Labels as state weights. Each state also gets one row's worth of all rows, so that none
    starts empty or with a zero that EM could never revive."""
    return (labels[:, None] == np.arange(n_states)) + 1 / len(labels)


def by_first_column(centres: Floats) -> Ints:
    return np.lexsort(centres.T[::-1])


def draw_rows(probabilities: Floats, states: Ints, rng: np.random.Generator) -> Ints:
    """For each entry of ``states``, an index drawn from that state's row of probabilities."""
    drawn = np.zeros(len(states), dtype=np.intp)
    for state, row in enumerate(probabilities):
        here = states == state
        drawn[here] = rng.choice(len(row), here.sum(), p=row)
    return drawn
