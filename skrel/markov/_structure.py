"""The matrices, laws and counts that describe a fitted semi-Markov model."""

from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from skrel._core.checks import check_result_size
from skrel._core.typing import Bools, Floats, Ints, TableLike
from skrel._panel import make_table
from skrel.durations import DurationLaw
from skrel.markov._chain import MASS, TAIL
from skrel.markov._counts import Tally
from skrel.markov._curves import Curves
from skrel.markov._indicators import Indicators
from skrel.markov._influence import KernelCells
from skrel.markov._sojourn import key_label


class Structure(Indicators):
    """Matrices come as arrays of shape (n_times, n_states, n_states), in the order of ``states_``.

    With ``merge_down=True`` their states are the up states and then one absorbing down state.
    """

    #: The states that identify each of the chain's laws.
    _keys: Ints
    _tally: Tally | None

    @property
    def sojourn_(self) -> dict[Hashable, DurationLaw]:
        labels = self._labels
        keys = [key_label(key, labels) for key in self._keys]
        return dict(zip(keys, self._chain.laws, strict=True))

    def kernel(self, times: ArrayLike, *, merge_down: bool = False) -> Floats:
        """The chance that a stay in i lasts exactly each time and is followed by j.

        Parameters
        ----------
        times : number or array-like of shape (n_times,)
        merge_down : bool, default=False
            Merge the down states into one absorbing state, which comes after the up states.

        Returns
        -------
        ndarray of shape (n_times, n_states, n_states)
        """
        steps, (moving, groups) = self._matrix_steps(times), self._groups(merge_down)
        kernel = self._chain.spread(np.exp(self._chain.log_kernel_at(steps, MASS)))
        return (groups * moving) @ kernel @ groups.T if merge_down else kernel

    def kernel_variance(self, times: ArrayLike, *, merge_down: bool = False) -> Floats:
        """The sampling variance of each entry of `kernel`."""
        steps, (moving, groups) = self._matrix_steps(times), self._groups(merge_down)
        chain, result = self._chain, np.zeros((len(steps), len(groups), len(groups)))
        origin, destination = groups.argmax(axis=0)[chain.pairs.T]
        for i, j in set(zip(origin, destination, strict=True)):
            pairs = np.flatnonzero((origin == i) & (destination == j) & moving[chain.pairs[:, 0]])
            result[:, i, j] = self._error.variance(chain, KernelCells(chain, pairs, steps))
        return result

    def sojourn_pmf(self, times: ArrayLike) -> Floats:
        """The chance that a stay in i before j lasts exactly each time; 0 if j cannot follow."""
        logs = self._log_laws(self._matrix_steps(times), MASS)
        return self._chain.spread(np.exp(logs))

    def sojourn_cdf(self, times: ArrayLike) -> Floats:
        """The chance that a stay in i before j lasts at most each time; 0 if j cannot follow."""
        logs = self._log_laws(self._matrix_steps(times) + 1, TAIL)
        return self._chain.spread(np.abs(np.expm1(logs)))

    def sojourn_survival(self, times: ArrayLike) -> Floats:
        """The chance that a stay outlasts each time, of shape (n_times, n_states)."""
        steps, chain = self._matrix_steps(times), self._chain
        beyond = chain.spread(np.exp(chain.log_kernel_at(steps + 1, TAIL))).sum(axis=-1)
        return np.minimum(beyond + chain.absorbing, 1)

    def renewal_matrix(self, times: ArrayLike) -> Floats:
        """The chance that a stay in j begins at each time, after one in i began at 0."""
        return self._from_each_state(times, False, arrival=True)[0]

    def transition_function(self, times: ArrayLike, *, merge_down: bool = False) -> Floats:
        """The chance of being in j at each time, after a stay in i began at 0. See `kernel`."""
        return self._from_each_state(times, merge_down)[0]

    def transition_variance(self, times: ArrayLike, *, merge_down: bool = False) -> Floats:
        """The sampling variance of each entry of `transition_function`."""
        return self._from_each_state(times, merge_down, uncertain=True)[1] ** 2

    def stationary_distribution(self) -> TableLike:
        """A Series of the long-run share of the stays that are in each state."""
        check_is_fitted(self)
        return self._by_state("stationary", self._chain.stationary())

    def limit_distribution(self) -> TableLike:
        """A Series of the long-run share of the time that is spent in each state."""
        check_is_fitted(self)
        return self._by_state("limit", self._chain.limit())

    def mean_sojourn(self) -> TableLike:
        """A Series of the mean stay in each state; infinite in an absorbing state."""
        check_is_fitted(self)
        unit = self._schema.step_clock.life_per_step
        return self._by_state("mean_sojourn", unit * self._chain.mean_sojourn())

    def mean_recurrence(self) -> TableLike:
        """A Series of the mean time between entries into each state; infinite if they cease."""
        check_is_fitted(self)
        unit = self._schema.step_clock.life_per_step
        return self._by_state("mean_recurrence", unit * self._chain.mean_recurrence())

    def counting_tables(self) -> Bunch:
        """The counts that the fit used, with durations in steps.

        Returns
        -------
        Bunch of DataFrames
            ``states``: for each state its time ``steps``, the units that ``started`` there, and
            its episodes that ``moved`` on, ``ended`` the record or were ``censored``.
            ``transitions``: the moves by origin and destination. ``moves``: their count by origin,
            destination and duration. ``lasts``: the last episodes by state and duration.
        """
        labels, tally = self._labels, self._tally
        if tally is None:
            raise ValueError("A model given by its parameters has no training data to count.")
        names, totals = self.states_, self._chain.spread(tally.moves.sum(axis=1))
        ended, censored = tally.lasts.sum(axis=2).T
        (pair, length), (state, last) = tally.moves.nonzero(), tally.lasts.sum(axis=1).nonzero()
        origin, destination = names[tally.pairs[pair].T]
        by_state = {"steps": tally.steps, "started": tally.firsts, "moved": totals.sum(axis=1)}
        moves = {"origin": origin, "destination": destination, "duration": length + 1}
        lasts = dict(zip(("ended", "censored"), tally.lasts[state, :, last].T, strict=True))

        def table(index: dict, columns: dict) -> TableLike:
            return make_table(index | columns, list(index)).astype(np.int64)

        transitions = table({"origin": names}, dict(enumerate(totals.T))).set_axis(labels, axis=1)
        return Bunch(
            states=table({"state": names}, by_state | {"ended": ended, "censored": censored}),
            transitions=transitions.rename_axis(columns="destination"),
            moves=table(moves, {"count": tally.moves[pair, length]}),
            lasts=table({"state": names[state], "duration": last + 1}, lasts),
        )

    def summary(self) -> TableLike:
        """A DataFrame with each transition's probability, and its law and mean stay in steps."""
        check_is_fitted(self)
        chain = self._chain
        columns = {
            "origin": self.states_[chain.pairs[:, 0]],
            "destination": self.states_[chain.pairs[:, 1]],
            "probability": chain.chances,
            "mean_stay": chain.law_means()[chain.law_of],
            "sojourn": [chain.laws[law] for law in chain.law_of],
        }
        return make_table(columns, ["origin", "destination"])

    def _matrix_steps(self, times: ArrayLike) -> Ints:
        n, steps = len(self._labels), self._steps(times)
        check_result_size(len(steps), n * n, "times")
        return steps

    def _log_laws(self, steps: Ints, row: int) -> Floats:
        return np.minimum(self._chain.log_kernel_at(steps, row) - np.log(self._chain.chances), 0)

    def _groups(self, merge_down: bool) -> tuple[Bools, Bools]:
        """The states that can be left, and the members of each state of a result."""
        alone = np.eye(self._chain.n_states, dtype=bool)
        if not merge_down:
            return alone.any(axis=0), alone
        up = self._up()
        return up, np.vstack([alone[up], ~up])

    def _from_each_state(
        self, times: ArrayLike, merge_down: bool, *, arrival: bool = False, uncertain: bool = False
    ) -> Floats:
        steps, (moving, groups) = self._matrix_steps(times), self._groups(merge_down)
        result = np.zeros((2, len(steps), len(groups), len(groups)))
        for i, members in enumerate(groups):
            start = np.eye(1, len(members), members.argmax())[0]
            curves = Curves(self._chain, start, self._error if uncertain else None)
            for j, target in enumerate(groups):
                result[..., i, j] = curves.occupancy(moving, target, steps, arrival)
        return result
