"""What the two estimators of observed chains share."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import check_integer, check_sample_weight, make_rng
from skrel._core.persistence import Versioned
from skrel._core.typing import Array, Floats, Ints, Seed, TableLike
from skrel._panel import Panel, Partitions, is_partitioned
from skrel.markov._layout import RecordSchema
from skrel.markov._records import Rows, read_rows
from skrel.markov._states import check_labels

#: Most steps in one simulation, and in the record of a Markov chain.
MAX_STEPS = 100_000_000


class ObservedChain(Versioned, BaseEstimator, ABC):
    """A fit has three stages, so that tables of different units can be counted apart.

    ``_new_schema().learn`` fixes the columns and the step, ``_count`` turns a panel into counts
    that add with ``+``, and ``_fit_counts`` estimates from their sum.
    """

    states: Any
    states_: Array
    n_parameters_: int
    log_likelihood_: float
    _schema: RecordSchema
    #: Time steps seen by ``fit``; 0 for a model given by its parameters.
    _n_steps: int

    def fit(self, X: TableLike, y: Any = None) -> Self:
        """Fit by maximum likelihood.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            The record, laid out as ``rows`` says. Columns without a role are ignored. A Dask
            DataFrame must be partitioned by unit.
        y : ignored
        """
        schema = self._new_schema()
        if not is_partitioned(X):
            return self._fit_counts(self._count(schema, schema.learn(X)), schema)
        parts, counter = Partitions(X, schema.unit_col), clone(self)
        learned = parts.on_sample(lambda rows: (schema.learn(rows), schema)[1])
        counts = parts.total(parts.map(lambda rows: counter._count(learned, learned.read(rows))))
        return self._fit_counts(counts, learned)

    def score(self, X: TableLike, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """The mean log-likelihood per row.

        A fitted model gives a small chance to what it never saw, so its score is finite. A model
        from ``from_params`` scores impossible data as minus infinity.
        """
        rows = self._read(X)
        weights = check_sample_weight(sample_weight, len(rows.codes))
        scores = rows.panel.restore(self._score_rows(rows, smooth=self._n_steps > 0))
        if weights is None:
            return float(scores.mean())
        return float(np.average(scores[weights > 0], weights=weights[weights > 0]))

    def aic(self, X: TableLike = None) -> float:
        """Akaike's information criterion on ``X``, by default the training data."""
        log_likelihood, _ = self._exact_log_likelihood(X)
        return 2 * self.n_parameters_ - 2 * log_likelihood

    def bic(self, X: TableLike = None) -> float:
        """The Bayesian information criterion, whose sample size is the number of time steps."""
        log_likelihood, n_steps = self._exact_log_likelihood(X)
        return float(self.n_parameters_ * np.log(n_steps) - 2 * log_likelihood)

    def sample(
        self, n_units: int = 1, n_steps: int = 100, *, random_state: Seed = None
    ) -> TableLike:
        """Simulate units for exactly ``n_steps`` steps each.

        Parameters
        ----------
        n_units : int, default=1
            More than one needs ``unit_col``.
        n_steps : int, default=100
            All units together may have 100,000,000.
        random_state : int, RandomState or Generator, default=None

        Returns
        -------
        table
            Laid out as the model reads it.
        """
        check_is_fitted(self)
        n_units = check_integer(n_units, "n_units", 1, MAX_STEPS)
        n_steps = check_integer(n_steps, "n_steps", 1, MAX_STEPS // n_units)
        paths = self._simulate(n_units, n_steps, make_rng(random_state))
        return self._schema.write_paths(paths, self.states_)

    @property
    def time_step_(self) -> Any:
        return self._schema.step_clock.step

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    @abstractmethod
    def _count(self, schema: RecordSchema, panel: Panel) -> Any:
        """The counts of a table of whole units. It changes neither the model nor the schema."""

    @abstractmethod
    def _fit_counts(self, counts: Any, schema: RecordSchema) -> Self:
        """Sets the fitted attributes, or raises and sets none."""

    @abstractmethod
    def _score_rows(self, rows: Rows, *, smooth: bool) -> Floats:
        """Each sorted row's share of the log-likelihood."""

    @abstractmethod
    def _simulate(self, n_units: int, n_steps: int, rng: np.random.Generator) -> Ints: ...

    @property
    def _labels(self) -> list[Hashable]:
        check_is_fitted(self)
        return self.states_.tolist()

    def _new_schema(self) -> RecordSchema:
        return RecordSchema.of(self)

    def _given_schema(self) -> RecordSchema:
        schema = self._new_schema()
        schema.given = True
        schema.step_clock  # noqa: B018 - checks time_step
        return schema

    def _training_rows(self, schema: RecordSchema, panel: Panel) -> Rows:
        declared = None if self.states is None else check_labels(self.states, "states")
        return read_rows(schema, panel, declared, refuse_logs=True)

    def _read(self, X: TableLike) -> Rows:
        labels = self._labels
        return read_rows(self._schema, self._schema.read(X), labels)

    def _exact_log_likelihood(self, X: TableLike) -> tuple[float, int]:
        check_is_fitted(self)
        if X is not None:
            rows = self._read(X)
            return float(self._score_rows(rows, smooth=False).sum()), int(rows.spans.sum())
        if not self._n_steps:
            raise ValueError("A model given by its parameters has no training data; pass X.")
        return self.log_likelihood_, self._n_steps
