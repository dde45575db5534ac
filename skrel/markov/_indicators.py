"""The reliability indicators of a fitted semi-Markov model."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_option, check_vector, interval_levels
from skrel._core.typing import Bools, Floats, Ints, TableLike
from skrel._panel import make_table
from skrel.markov._base import ObservedChain
from skrel.markov._chain import Chain
from skrel.markov._curves import Curves, Estimate, cumulative_hazard_step, mean_exit
from skrel.markov._renewal import MAX_HORIZON
from skrel.markov._states import as_array, mask_of, positions
from skrel.markov._variance import SamplingError


class Indicators(ObservedChain):
    """Times and means are in the unit of a numeric time, and otherwise in steps."""

    up_states: Any
    _chain: Chain
    _error: SamplingError

    def reliability(
        self, times: ArrayLike, *, state: Hashable = None, coverage: float | None = 0.95
    ) -> TableLike:
        """The chance of being up at every step from 0 to each time.

        Parameters
        ----------
        times : number or array-like of shape (n_times,)
            From 0 to 1,000,000 steps.
        state : label, default=None
            The state that the unit enters at time 0; by default drawn from ``startprob_``.
        coverage : float or None, default=0.95
            Of the pointwise interval. None gives the estimate alone, which is faster.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, indexed by time.
        """
        up, steps = self._up(), self._steps(times)
        return _by_time(self._curves(state, coverage).probability(up, up, steps), times, coverage)

    def availability(
        self, times: ArrayLike, *, state: Hashable = None, coverage: float | None = 0.95
    ) -> TableLike:
        """The chance of being up at each time. Arguments and result are as in `reliability`."""
        return _by_time(self._downtime(times, state, coverage).flipped(), times, coverage)

    def unavailability(
        self, times: ArrayLike, *, state: Hashable = None, coverage: float | None = 0.95
    ) -> TableLike:
        """One minus the availability, with all its digits however small it is."""
        return _by_time(self._downtime(times, state, coverage), times, coverage)

    def maintainability(
        self, times: ArrayLike, *, state: Hashable = None, coverage: float | None = 0.95
    ) -> TableLike:
        """The chance that a unit which goes down at time 0 has been up again by each time.

        Without ``state``, the down states are weighted by `failure_entry`. The rest is as in
        `reliability`.
        """
        down, steps = ~self._up(), self._steps(times)
        start = self._failure_entry() if state is None else self._start_in(state)
        curves = Curves(self._chain, start, self._error_for(coverage))
        return _by_time(curves.probability(down, down, steps).flipped(), times, coverage)

    def failure_rate(
        self,
        times: ArrayLike,
        kind: str = "bmp",
        *,
        state: Hashable = None,
        coverage: float | None = 0.95,
    ) -> TableLike:
        """The failure rate per step; 0 once the unit has surely failed.

        ``kind="bmp"`` is 1 - R(k) / R(k - 1), the chance of a first failure at step k given none
        before. ``kind="rg"`` is log(R(k - 1) / R(k)). The rest is as in `reliability`.
        """
        up, steps, kind = self._up(), self._steps(times), check_option(kind, "kind", ("bmp", "rg"))
        rate = self._curves(state, coverage).failure_rate(up, steps)
        return _by_time(rate if kind == "bmp" else cumulative_hazard_step(rate), times, coverage)

    def mttf(
        self, *, state: Hashable = None, by_state: bool = False, coverage: float | None = 0.95
    ) -> TableLike:
        """The mean time to failure; infinite if the unit may never fail.

        Parameters
        ----------
        state, coverage
            As in `reliability`.
        by_state : bool, default=False
            Give a row for each up state.

        Returns
        -------
        Series or DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``.
        """
        return self._mean_time("mttf", self._up(), state, by_state, coverage)

    def mttr(
        self, *, state: Hashable = None, by_state: bool = False, coverage: float | None = 0.95
    ) -> TableLike:
        """The mean time to repair, as `mttf` with down states weighted by `failure_entry`."""
        return self._mean_time("mttr", ~self._up(), state, by_state, coverage)

    def failure_entry(self) -> TableLike:
        """A Series of the chance that the first failure is into each down state, if one comes."""
        down = ~self._up()
        return self._by_state("failure_entry", self._failure_entry())[down]

    def _downtime(self, times: ArrayLike, state: Hashable, coverage: float | None) -> Estimate:
        up, steps = self._up(), self._steps(times)
        return self._curves(state, coverage).probability(np.ones_like(up), ~up, steps)

    def _mean_time(
        self, name: str, side: Bools, state: Hashable, by_state: bool, coverage: float | None
    ) -> TableLike:
        if by_state and state is not None:
            raise ValueError("Give state or by_state=True, not both.")
        overall = state is None and not by_state
        if overall:
            starts = (self._chain.start if name == "mttf" else self._failure_entry())[None]
        else:
            starts = np.eye(len(side))[side] if by_state else self._start_in(state)[None]
        error, unit = self._error_for(coverage), self._schema.step_clock.life_per_step
        mean = mean_exit(self._chain, side, starts, error, overall and name == "mttf")
        columns = _columns(Estimate(unit * mean.value, None, unit * mean.std_error), coverage)
        if by_state:
            return make_table({"state": self.states_[side]} | columns, ["state"])
        return make_table(columns, []).iloc[0].rename(name)

    def _failure_entry(self) -> Floats:
        entry = self._chain.start @ self._chain.exits(self._up())[0]
        if not entry.any():
            raise ValueError("No down state can be reached from the start. Name one with state=.")
        return entry / entry.sum()

    def _up_mask(self) -> Bools:
        return mask_of(self.up_states, self._labels, "up_states")

    def _up(self) -> Bools:
        labels, up = self._labels, self._up_mask()
        if not up.any():
            raise ValueError(f"This needs up states: set up_states to some of {labels[:12]}.")
        if up.all():
            raise ValueError("This needs a down state, but up_states lists every state.")
        return up

    def _steps(self, times: ArrayLike, *, signed: bool = False) -> Ints:
        if isinstance(times, range) and len(times) > 10 * MAX_HORIZON:
            times = [times[0], times[-1]]  # refused below, without building it
        steps = np.floor(
            check_vector(times, "times") / self._schema.step_clock.life_per_step + 1e-9
        )
        if steps.max() > MAX_HORIZON or (steps.min() < 0 and not signed):
            raise ValueError(
                f"times must lie from 0 to the horizon limit of {MAX_HORIZON:,} steps; they run "
                f"from step {steps.min():,.0f} to {steps.max():,.0f}."
            )
        return np.maximum(steps, -1).astype(np.intp)

    def _start_in(self, state: Hashable) -> Floats:
        if not isinstance(state, Hashable):
            raise ValueError(f"state must be one label; got {state!r}.")
        return np.eye(1, self._chain.n_states, positions([state], self._labels, "state")[0])[0]

    def _error_for(self, coverage: float | None) -> SamplingError | None:
        if coverage is None:
            return None
        interval_levels(coverage)
        return self._error

    def _curves(self, state: Hashable, coverage: float | None) -> Curves:
        start = self._chain.start if state is None else self._start_in(state)
        return Curves(self._chain, start, self._error_for(coverage), with_start=state is None)

    def _by_state(self, name: str, values: Floats) -> TableLike:
        return make_table({"state": as_array(self._labels), name: values}, ["state"])[name]


def _columns(estimate: Estimate, coverage: float | None) -> dict[str, Floats]:
    if coverage is None:
        return {"estimate": estimate.value}
    lower, upper = estimate.interval(interval_levels(coverage)[1])
    return {
        "estimate": estimate.value,
        "std_error": estimate.std_error,
        "lower": lower,
        "upper": upper,
    }


def _by_time(estimate: Estimate, times: ArrayLike, coverage: float | None) -> TableLike:
    return make_table({"time": np.atleast_1d(times)} | _columns(estimate, coverage), ["time"])
