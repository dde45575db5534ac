"""What the hidden model asks of an emission."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from skrel._core.docstrings import inherit_docstrings
from skrel._core.persistence import Versioned
from skrel._core.typing import Floats, Ints
from skrel._panel import Features

#: A state or component with less weight than this keeps its parameters.
NO_WEIGHT = 1e-10
#: Sums of the squares of larger readings overflow.
LARGEST_READING = 1e150


class Sums(tuple[Any, ...]):
    """A tuple of statistics that add entry by entry, as those of two shards must.

    Parameters
    ----------
    iterable : iterable, default=()
        Numbers, arrays or anything else that adds.
    """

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

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        inherit_docstrings(cls)

    def bind(self, features: Features) -> None:
        """Learn the names of the columns, and say which hold labels, before any is read.

        Parameters
        ----------
        features : Features
            The columns. ``features.all[i].hold_labels(None)`` has column i read as codes of
            labels.
        """
        self._features = features

    @property
    def features_(self) -> Features:
        """The columns that ``bind`` was given."""
        return self._features

    @abstractmethod
    def initialize(
        self, values: Floats, offsets: Ints, labels: Ints, n_states: int, rng: np.random.Generator
    ) -> Self:
        """Set starting values from labelled rows.

        Parameters
        ----------
        values : ndarray of shape (n_rows, n_features)
            Readings, sorted by unit and time, with NaN for missing cells.
        offsets : ndarray of int, of shape (n_units + 1,)
            Unit i has the rows ``offsets[i]`` to ``offsets[i + 1]``.
        labels : ndarray of int, of shape (n_rows,)
            The state of each row, or -1. A state may have no rows.
        n_states : int
            The number of states.
        rng : numpy.random.Generator
            The source of randomness.

        Returns
        -------
        Emission
            This emission.
        """

    def start_features(self, values: Floats, offsets: Ints) -> Floats:
        """Give columns whose means differ between states, for the first labels of the rows.

        Parameters
        ----------
        values : ndarray of shape (n_rows, n_features)
            Readings, sorted by unit and time, with NaN for missing cells.
        offsets : ndarray of int, of shape (n_units + 1,)
            Unit i has the rows ``offsets[i]`` to ``offsets[i + 1]``.

        Returns
        -------
        ndarray of shape (n_rows, n_columns)
            Any number of columns, with NaN where they are unknown.
        """
        return values

    def row_features(self, values: Floats, offsets: Ints) -> Floats:
        """Give the same evidence for later starts, but not averaged over neighbouring rows.

        Parameters
        ----------
        values : ndarray of shape (n_rows, n_features)
            Readings, sorted by unit and time, with NaN for missing cells.
        offsets : ndarray of int, of shape (n_units + 1,)
            Unit i has the rows ``offsets[i]`` to ``offsets[i + 1]``.

        Returns
        -------
        ndarray of shape (n_rows, n_columns)
            Any number of columns, with NaN where they are unknown.
        """
        return self.start_features(values, offsets)

    def check_training(self, values: Floats) -> None:
        """Raise a ValueError that names the column if training readings cannot be fitted.

        Parameters
        ----------
        values : ndarray of shape (n_rows, n_features)
            Readings, sorted by unit and time, with NaN for missing cells.
        """
        # As many rows as ColumnScale trims may be spikes of any size.
        n_seen = (~np.isnan(values)).sum(axis=0)
        self._check_sizes(values, np.where(n_seen < 10, 0, -(-n_seen // 100)))

    def prepare(self, values: Floats, offsets: Ints) -> Any:
        """Arrange a shard once for all iterations.

        Parameters
        ----------
        values : ndarray of shape (n_rows, n_features)
            Readings, sorted by unit and time, with NaN for missing cells.
        offsets : ndarray of int, of shape (n_units + 1,)
            Unit i has the rows ``offsets[i]`` to ``offsets[i + 1]``.

        Returns
        -------
        object
            Whatever ``evaluate`` and ``statistics`` take as ``rows``.
        """
        return values

    @abstractmethod
    def evaluate(self, rows: Any) -> tuple[Floats, Any]:
        """Compute the log densities of a shard.

        Parameters
        ----------
        rows : object
            A shard, as ``prepare`` returned it.

        Returns
        -------
        log_density : ndarray of shape (n_rows, n_states)
            A new array, which the caller may overwrite.
        cache : object
            Anything that ``statistics`` can reuse.
        """

    @abstractmethod
    def statistics(self, rows: Any, posterior: Floats, cache: Any) -> Any:
        """Sum what the M-step needs of a shard.

        Parameters
        ----------
        rows : object
            A shard, as ``prepare`` returned it.
        posterior : ndarray of shape (n_rows, n_states)
            The weight of each row in each state.
        cache : object
            From ``evaluate``, on the same rows and parameters.

        Returns
        -------
        object
            Statistics that add with ``+`` over shards, such as a :class:`Sums`.
        """

    @abstractmethod
    def maximize(self, statistics: Any) -> None:
        """Update the parameters, never lowering the expected log density less the penalty.

        Parameters
        ----------
        statistics : object
            The sum of ``statistics`` over all shards.
        """

    @abstractmethod
    def sample(self, states: Ints, offsets: Ints, rng: np.random.Generator) -> Floats:
        """Draw readings for given states.

        Parameters
        ----------
        states : ndarray of int, of shape (n_rows,)
            The state of each row.
        offsets : ndarray of int, of shape (n_units + 1,)
            Unit i has the rows ``offsets[i]`` to ``offsets[i + 1]``.
        rng : numpy.random.Generator
            The source of randomness.

        Returns
        -------
        ndarray of shape (n_rows, n_features)
            The readings, with labels as their codes.
        """

    @property
    @abstractmethod
    def n_parameters_(self) -> int:
        """The number of free parameters."""

    def penalty(self) -> float:
        """Give what EM subtracts from the log-likelihood.

        Returns
        -------
        float
            0 for an emission without a penalty.
        """
        return 0.0

    def n_context(self) -> int:
        """Say how many earlier rows a row's density depends on.

        Returns
        -------
        int
            The rows that a stream must remember of each unit.
        """
        return 0

    def state_means(self) -> Floats | None:
        """Give the mean reading in each state.

        Returns
        -------
        ndarray of shape (n_states, n_features) or None
            None if a state has no mean of its own.
        """
        return None

    def predict(self, values: Floats, offsets: Ints, proba: Floats) -> Floats:
        """Predict each row's readings from its state probabilities, without looking at them.

        Parameters
        ----------
        values : ndarray of shape (n_rows, n_features)
            Readings, sorted by unit and time, with NaN for missing cells.
        offsets : ndarray of int, of shape (n_units + 1,)
            Unit i has the rows ``offsets[i]`` to ``offsets[i + 1]``.
        proba : ndarray of shape (n_rows, n_states)
            Each row's state probabilities.

        Returns
        -------
        ndarray of shape (n_rows, n_features)
            The mean of a number, or the code of the most probable label.
        """
        means = self.state_means()
        if means is None:
            raise ValueError(f"{type(self).__name__} cannot predict readings: define state_means.")
        return proba @ means

    def impute(self, values: Floats, offsets: Ints, proba: Floats) -> Floats:
        """Fill in missing cells, from the state probabilities and the row's other cells.

        Parameters
        ----------
        values : ndarray of shape (n_rows, n_features)
            Readings, sorted by unit and time, with NaN for missing cells.
        offsets : ndarray of int, of shape (n_units + 1,)
            Unit i has the rows ``offsets[i]`` to ``offsets[i + 1]``.
        proba : ndarray of shape (n_rows, n_states)
            Each row's state probabilities.

        Returns
        -------
        ndarray of shape (n_rows, n_features)
            ``values`` with each NaN replaced as in ``predict``.
        """
        return np.where(np.isnan(values), self.predict(values, offsets, proba), values)

    def state_order(self) -> Ints | None:
        """Give a natural order of the states, such as by the mean of the first column.

        Returns
        -------
        ndarray of int, of shape (n_states,), or None
            None leaves the states as they were fitted.
        """
        return None

    def reorder(self, order: Ints) -> None:
        """Renumber the states. It is needed only with ``state_order``.

        Parameters
        ----------
        order : ndarray of int, of shape (n_states,)
            State ``order[j]`` becomes state j.
        """
        raise NotImplementedError

    def log_density(self, values: Floats) -> Floats:
        """Do the same as :meth:`score_samples`, under its older name.

        Parameters
        ----------
        values : array of shape (n_rows, n_features)
            One unit's readings in order of time, with labels as their codes.

        Returns
        -------
        ndarray of shape (n_rows, n_states)
            The log densities.
        """
        return self.score_samples(values)

    def score_samples(self, values: Floats) -> Floats:
        """Give the log density of each row in each state.

        Parameters
        ----------
        values : array of shape (n_rows, n_features)
            One unit's readings in order of time, with labels as their codes.

        Returns
        -------
        ndarray of shape (n_rows, n_states)
            The log densities.
        """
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
