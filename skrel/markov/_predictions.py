"""What a fitted semi-Markov model says about each row of a record."""

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_quantiles, check_result_size, interval_levels
from skrel._core.typing import Floats, Ints, TableLike
from skrel._panel import over_partitions
from skrel.markov._life import Life, LifeStream, distinct_ages, next_chances
from skrel.markov._structure import Structure


class Predictions(Structure):
    """A row's age is the time that its unit has spent in its state, up to and including it."""

    @over_partitions
    def predict(self, X: TableLike) -> Floats:
        """The expected time to failure at each row, given its state and age.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            An episode is taken at its last step. Age restarts after skipped steps.

        Returns
        -------
        ndarray of shape (n_rows,)
            In the unit of a numeric time, else in steps. It is 0 in a down state, and infinite if
            the unit may never fail.
        """
        life = self._life()
        return self._schema.step_clock.life_per_step * life.mean(*self._states_and_ages(X, 1))

    @over_partitions
    def predict_quantiles(self, X: TableLike, quantiles: ArrayLike) -> Floats:
        """The smallest life r with P(life <= r) >= q, of shape (n_rows, len(quantiles))."""
        life, levels = self._life(), check_quantiles(quantiles)
        steps = life.quantiles(*self._states_and_ages(X, len(levels), "quantiles"), levels)
        return self._schema.step_clock.life_per_step * steps

    @over_partitions
    def predict_interval(self, X: TableLike, coverage: float = 0.9) -> Floats:
        """A central interval for remaining life, of shape (n_rows, 2)."""
        return self.predict_quantiles(X, interval_levels(coverage))

    @over_partitions
    def predict_survival_function(self, X: TableLike, times: ArrayLike) -> Floats:
        """P(remaining life > t) for each of ``times``, of shape (n_rows, len(times))."""
        life, steps = self._life(), self._steps(times, signed=True)
        return life.survival(*self._states_and_ages(X, len(steps), "times"), steps)

    @over_partitions
    def next_state_proba(self, X: TableLike) -> Floats:
        """Where each row's stay will lead, given its age, of shape (n_rows, n_states).

        An absorbing state leads to itself.
        """
        labels = self._labels
        chain, (states, ages) = self._chain, self._states_and_ages(X, len(labels))
        proba = np.zeros((len(states), len(labels)))
        proba[np.arange(len(states)), states] = chain.absorbing[states]
        groups = distinct_ages(chain, labels, states, ages, ~chain.absorbing)
        for state, rows, distinct, places in groups:
            following = chain.pairs[chain.leaving(state), 1]
            proba[np.ix_(rows, following)] = next_chances(chain, state, distinct)[places]
        return proba

    def __skrel_stream__(self, levels: Floats) -> LifeStream:
        return LifeStream(self._life(), self._schema, self._labels, levels)

    def _life(self) -> Life:
        up = self._up()
        return Life(self._chain, self._labels, up)

    def _states_and_ages(self, X: TableLike, width: int, name: str = "X") -> tuple[Ints, Ints]:
        rows = self._read(X)
        check_result_size(len(rows.codes), width, name)
        return rows.panel.restore(rows.codes), rows.panel.restore(rows.ages())
