"""The short way to define an emission."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np

from skrel._core.scaling import has_readings
from skrel._core.typing import Floats, Ints
from skrel.emissions._base import NO_WEIGHT, Emission, soft_labels


class CustomEmission(Emission):
    """Base class for an emission of your own, given by what it does in one state.

    Define :meth:`fit_state` and :meth:`log_density_state`, and :meth:`sample_state` if you want
    to simulate, forecast or impute. Constructor arguments are scikit-learn parameters, so a search
    can tune them as ``emission__<name>``.

    Rows without any reading never reach these methods; other rows may hold NaN. An update that
    would lower a state's weighted log density is dropped, so EM is monotone even if ``fit_state``
    is not an exact maximum. Each M-step sees all rows at once.

    Attributes
    ----------
    params_ : list of dict
        What ``fit_state`` returned, by state.
    """

    @abstractmethod
    def fit_state(self, values: Floats, weights: Floats) -> dict[str, Any]:
        """Fit one state to weighted rows.

        Parameters
        ----------
        values : ndarray of shape (n_rows, n_features)
            Rows with at least one reading; other cells may be NaN.
        weights : ndarray of shape (n_rows,)
            The probability that each row is in this state.

        Returns
        -------
        dict
            The parameters by name, as numbers or arrays.
        """

    @abstractmethod
    def log_density_state(self, values: Floats, params: dict[str, Any]) -> Floats:
        """Give the log density of each row in one state.

        Parameters
        ----------
        values : ndarray of shape (n_rows, n_features)
            Rows with at least one reading; other cells may be NaN.
        params : dict
            As from ``fit_state``.

        Returns
        -------
        ndarray of shape (n_rows,)
            One number for the whole row.
        """

    def sample_state(self, n_rows: int, params: dict[str, Any], rng: np.random.Generator) -> Floats:
        """Draw readings from one state.

        Parameters
        ----------
        n_rows : int
            How many rows.
        params : dict
            As from ``fit_state``.
        rng : numpy.random.Generator
            The source of randomness.

        Returns
        -------
        ndarray of shape (n_rows, n_features)
            The readings.
        """
        raise ValueError(
            f"Define {type(self).__name__}.sample_state to simulate or predict readings."
        )

    @property
    def n_parameters_(self) -> int:
        """Every number in ``params_``; override it if some are constrained."""
        return sum(np.size(value) for params in self.params_ for value in params.values())

    def initialize(
        self, values: Floats, offsets: Ints, labels: Ints, n_states: int, rng: np.random.Generator
    ) -> Self:
        self._size(n_states, values.shape[1])
        seen = has_readings(values)
        self.params_ = [
            self.fit_state(values[seen], w) for w in soft_labels(labels[seen], n_states).T
        ]
        return self

    def evaluate(self, rows: Floats) -> tuple[Floats, None]:
        seen, log_density = has_readings(rows), np.zeros((len(rows), self.n_states_))
        for state, params in enumerate(self.params_ if seen.any() else ()):
            log_density[seen, state] = self._checked_density(rows[seen], params)
        return log_density, None

    def statistics(
        self, rows: Floats, posterior: Floats, cache: None
    ) -> list[tuple[Floats, Floats]]:
        seen = has_readings(rows)
        return [(rows[seen], posterior[seen])]

    def maximize(self, statistics: list[tuple[Floats, Floats]]) -> None:
        values, posterior = map(np.concatenate, zip(*statistics, strict=True))
        for state in np.flatnonzero(posterior.sum(axis=0) > NO_WEIGHT):
            counted = posterior[:, state] > 0
            rows, weights = values[counted], posterior[counted, state]
            old, new = self.params_[state], self.fit_state(rows, weights)
            if weights @ self._checked_density(rows, new) > weights @ self._checked_density(
                rows, old
            ):
                self.params_[state] = new

    def sample(self, states: Ints, offsets: Ints, rng: np.random.Generator) -> Floats:
        values = np.empty((len(states), self.n_features_in_))
        for state in np.unique(states):
            values[states == state] = self.sample_state(
                int((states == state).sum()), self.params_[state], rng
            )
        return values

    def state_means(self) -> Floats:
        # From 10,000 seeded draws; override it for the exact means.
        rng = np.random.default_rng(0)
        return np.array(
            [self.sample_state(10_000, params, rng).mean(axis=0) for params in self.params_]
        )

    def _checked_density(self, values: Floats, params: dict[str, Any]) -> Floats:
        density = np.asarray(self.log_density_state(values, params), dtype=np.float64)
        if density.shape != (len(values),):
            raise ValueError(
                f"{type(self).__name__}.log_density_state must return one number per row; got "
                f"shape {density.shape} for {len(values)} rows. Sum over the columns."
            )
        return density
