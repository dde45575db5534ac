"""Emissions of labels and of counts."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.special import gammaln

from skrel._core.checks import check_floats, check_probabilities
from skrel._core.clustering import local_means
from skrel._core.typing import Floats, Ints
from skrel._panel import Features
from skrel.emissions._base import (
    NO_WEIGHT,
    Emission,
    Sums,
    by_first_column,
    draw_rows,
    soft_labels,
)

#: The probability, in every state, of a label that training never showed.
UNSEEN = 1e-10
#: Rows get their first labels from the frequencies of this many of the commonest labels.
MAX_START_LABELS = 30


class Categorical(Emission):
    """Labels of any type. Several columns are independent given the state.

    A label that training never showed says nothing about the state, and has probability 1e-10.

    Parameters
    ----------
    categories : list, default=None
        The labels of every column; by default those that each column holds, sorted.
    probabilities_init : array of shape (n_states, n_categories), default=None
        Starting values, for a single column.

    Attributes
    ----------
    categories_ : list of list
        By column.
    probabilities_ : list of ndarray of shape (n_states, n_categories)
        By column.
    """

    def __init__(
        self,
        categories: Sequence[Hashable] | None = None,
        *,
        probabilities_init: ArrayLike | None = None,
    ) -> None:
        self.categories = categories
        self.probabilities_init = probabilities_init

    @classmethod
    def from_params(
        cls, *, probabilities: ArrayLike, categories: Sequence[Hashable] | None = None
    ) -> Self:
        """Build a known emission. A later fit starts from these values.

        Parameters
        ----------
        probabilities : array of shape (n_states, n_categories)
            The probability of each label of one column, in each state.
        categories : list, default=None
            The labels; 0, 1, ... by default.

        Returns
        -------
        Categorical
            The emission.
        """
        table = _by_state(probabilities, "probabilities", "n_categories")
        labels = list(range(table.shape[1]) if categories is None else categories)
        emission = cls(labels, probabilities_init=probabilities)
        emission._size(len(table), 1)
        emission.probabilities_ = [
            check_probabilities(table, "probabilities", (len(table), len(labels)))
        ]
        emission._log_unseen = -np.inf
        return emission

    def bind(self, features: Features) -> None:
        super().bind(features)
        for feature in features.all:
            feature.hold_labels(self.categories)

    @property
    def categories_(self) -> list[list[Hashable]]:
        """The labels of each column, in the order of their codes."""
        return [list(feature.labels or []) for feature in self._features.all]

    @property
    def n_parameters_(self) -> int:
        return sum(table.size - len(table) for table in self.probabilities_)

    def initialize(
        self, values: Floats, offsets: Ints, labels: Ints, n_states: int, rng: np.random.Generator
    ) -> Self:
        self._size(n_states, values.shape[1])
        self._log_unseen = np.log(UNSEEN)
        sizes = [len(labels) for labels in self.categories_]
        for feature, size, column in zip(self._features.all, sizes, values.T, strict=True):
            if not size or (column == size).any():
                problem = "labels that categories does not list" if size else "no label at all"
                raise ValueError(f"Column {feature.name!r} holds {problem}.")
        if self.probabilities_init is not None:
            if len(sizes) > 1:
                raise ValueError("probabilities_init is for one column; use a Product for several.")
            shape = (n_states, sizes[0])
            self.probabilities_ = [
                check_probabilities(self.probabilities_init, "probabilities_init", shape)
            ]
            return self
        self.probabilities_ = [np.full((n_states, size), 1 / size) for size in sizes]
        counts = self.statistics(self.prepare(values, offsets), soft_labels(labels, n_states), None)
        self.maximize(Sums(table + 0.01 for table in counts))
        return self

    def start_features(self, values: Floats, offsets: Ints) -> Floats:
        return local_means(self.row_features(values, offsets), offsets)

    def row_features(self, values: Floats, offsets: Ints) -> Floats:
        sources, commonest = [], []
        for position, column in enumerate(values.T):
            counts = np.bincount(column[~np.isnan(column)].astype(np.intp), minlength=1)
            commonest.append(np.argsort(-counts, kind="stable")[:MAX_START_LABELS])
            sources += [position] * len(commonest[-1])
        cells = values.take(sources, axis=1)
        return np.equal(cells, np.concatenate(commonest), out=cells, where=~np.isnan(cells))

    def prepare(self, values: Floats, offsets: Ints) -> list[tuple[Ints, Any]]:
        # By column, codes and their indicator matrix. After the labels come unseen, missing.
        prepared = []
        for column, table in zip(values.T, self.probabilities_, strict=True):
            size = table.shape[1]
            codes = np.where(np.isnan(column), size + 1, np.clip(column, 0, size)).astype(np.intp)
            cells = (np.ones(len(codes)), codes, np.arange(len(codes) + 1))
            prepared.append((codes, csr_array(cells, shape=(len(codes), size + 2)).T))
        return prepared

    def evaluate(self, rows: list[tuple[Ints, Any]]) -> tuple[Floats, None]:
        extra = np.array([[self._log_unseen], [0.0]]).repeat(self.n_states_, axis=1)
        with np.errstate(divide="ignore"):
            logs = [np.vstack([np.log(table.T), extra]) for table in self.probabilities_]
        first, *others = (
            table.take(codes, axis=0) for table, (codes, _) in zip(logs, rows, strict=True)
        )
        return sum(others, first), None

    def statistics(self, rows: list[tuple[Ints, Any]], posterior: Floats, cache: None) -> Sums:
        return Sums((indicators @ posterior)[:-2].T for _, indicators in rows)

    def maximize(self, statistics: Sums) -> None:
        for column, counts in enumerate(statistics):
            totals, old = counts.sum(axis=1, keepdims=True), self.probabilities_[column].copy()
            self.probabilities_[column] = np.divide(
                counts, totals, out=old, where=totals > NO_WEIGHT
            )

    def sample(self, states: Ints, offsets: Ints, rng: np.random.Generator) -> Floats:
        return np.column_stack([draw_rows(t, states, rng) for t in self.probabilities_]).astype(
            np.float64
        )

    def predict(self, values: Floats, offsets: Ints, proba: Floats) -> Floats:
        # The most probable label.
        return np.column_stack([(proba @ t).argmax(axis=1) for t in self.probabilities_]).astype(
            np.float64
        )

    def state_order(self) -> Ints | None:
        # By the mean rank of the label.
        table = self.probabilities_[0]
        return (
            np.argsort(table @ np.arange(table.shape[1]))
            if self.probabilities_init is None
            else None
        )

    def reorder(self, order: Ints) -> None:
        self.probabilities_ = [table[order] for table in self.probabilities_]


class Poisson(Emission):
    """Counts. Several columns are independent given the state.

    Parameters
    ----------
    rates_init : array of shape (n_states, n_features), default=None
        Starting values.

    Attributes
    ----------
    rates_ : ndarray of shape (n_states, n_features)
        The mean counts; at least 1e-10 once fitted, so that no count is impossible.
    """

    def __init__(self, *, rates_init: ArrayLike | None = None) -> None:
        self.rates_init = rates_init

    @classmethod
    def from_params(cls, *, rates: ArrayLike) -> Self:
        """Build a known emission. A later fit starts from these values.

        Parameters
        ----------
        rates : array of shape (n_states, n_features)
            The mean counts.

        Returns
        -------
        Poisson
            The emission.
        """
        emission = cls(rates_init=rates)
        emission._size(*_by_state(rates, "rates", "n_features").shape)
        emission.rates_ = emission._given()
        return emission

    @property
    def n_parameters_(self) -> int:
        return self.rates_.size

    def initialize(
        self, values: Floats, offsets: Ints, labels: Ints, n_states: int, rng: np.random.Generator
    ) -> Self:
        self._size(n_states, values.shape[1])
        if self.rates_init is not None:
            self.rates_ = self._given()
            return self
        self.rates_ = np.ones((n_states, values.shape[1]))
        self.maximize(
            self.statistics(self.prepare(values, offsets), soft_labels(labels, n_states), None)
        )
        return self

    def start_features(self, values: Floats, offsets: Ints) -> Floats:
        return local_means(self.row_features(values, offsets), offsets, reach=2)

    def row_features(self, values: Floats, offsets: Ints) -> Floats:
        return np.sqrt(np.maximum(values, 0))

    def prepare(self, values: Floats, offsets: Ints) -> Floats:
        # Counts, whether each was seen, and log factorials: one product gives the densities.
        seen = ~np.isnan(values)
        counts = np.where(seen, values, 0)
        wrong = np.argwhere((counts < 0) | (counts != np.round(counts)) | (counts > 2**53))
        if len(wrong):
            raise ValueError(
                f"Column {self._features.all[wrong[0, 1]].name!r} holds {counts[*wrong[0]]:g}, "
                "but a Poisson emission needs counts: whole numbers from 0 up. Do not scale it."
            )
        return np.column_stack([counts, seen, gammaln(counts + 1).sum(axis=1)])

    def evaluate(self, rows: Floats) -> tuple[Floats, None]:
        return rows @ np.vstack(
            [np.log(self.rates_.T), -self.rates_.T, -np.ones(self.n_states_)]
        ), None

    def statistics(self, rows: Floats, posterior: Floats, cache: None) -> Floats:
        return posterior.T @ rows

    def maximize(self, statistics: Floats) -> None:
        counts, exposure = np.hsplit(statistics[:, :-1], 2)
        rates = np.divide(counts, exposure, out=self.rates_.copy(), where=exposure > NO_WEIGHT)
        self.rates_ = np.maximum(rates, UNSEEN)

    def sample(self, states: Ints, offsets: Ints, rng: np.random.Generator) -> Floats:
        return rng.poisson(self.rates_[states]).astype(np.float64)

    def state_means(self) -> Floats:
        return self.rates_

    def state_order(self) -> Ints | None:
        return by_first_column(self.rates_) if self.rates_init is None else None

    def reorder(self, order: Ints) -> None:
        self.rates_ = self.rates_[order]

    def _given(self) -> Floats:
        rates = check_floats(
            np.asarray(self.rates_init), "rates", (self.n_states_, self.n_features_in_)
        )
        if (rates <= 0).any():
            raise ValueError("rates must be above 0.")
        return rates


def _by_state(values: ArrayLike, name: str, columns: str) -> Floats:
    table = check_floats(values, name)
    if table.ndim != 2 or not table.size:
        raise ValueError(f"{name} must have shape (n_states, {columns}); got {table.shape}.")
    return table
