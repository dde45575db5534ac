"""The curves, means and matrices of one unit, with every source of their error."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skrel._core.typing import Bools, Floats, Ints
from skrel.markov._chains.chain import MASS, TAIL, Chain
from skrel.markov._chains.hazard_model import DIFFERENCE_STEP, HazardModel
from skrel.markov._curves.curves import CurveEstimate, Curves, mean_exit
from skrel.markov._curves.influence import KernelCells
from skrel.markov._curves.variance import Hazards, RowError, SamplingError


@dataclass
class Indicators:
    """A ``start`` of None is the chain's own start law, whose error then counts too."""

    chain: Chain
    #: Without it, standard errors are 0.
    error: SamplingError | None
    #: The chain moved by DIFFERENCE_STEP along each further independent error.
    neighbours: Callable[[], Iterable[Chain]] = tuple

    @classmethod
    def of_unit(
        cls, hazards: HazardModel, covariates: Floats, start: Floats, n_units: float
    ) -> Self:
        chain = hazards.chain_at(start, covariates)
        sources = [] if hazards.events is None else list(_errors_of_free_rates(hazards, chain))
        return cls(
            chain,
            SamplingError([*sources], n_units),
            lambda: (model.chain_at(start, covariates) for model in hazards.neighbours()),
        )

    def without_error(self) -> Self:
        return replace(self, error=None)

    def probability(
        self, moving: Bools, target: Bools, times: Ints, start: Floats | None
    ) -> CurveEstimate:
        """Of being in ``target``, for the chain that stops as soon as it leaves ``moving``."""
        return self._estimate(lambda each: each._curves(start).probability(moving, target, times))

    def failure_rate(self, up: Bools, times: Ints, start: Floats | None) -> CurveEstimate:
        return self._estimate(lambda each: each._curves(start).failure_rate(up, times))

    def mean_exit(self, side: Bools, starts: Floats | None) -> CurveEstimate:
        """Mean steps until the first outside ``side``, from each row of ``starts``."""
        rows = self.chain.start[None] if starts is None else starts
        return self._estimate(
            lambda each: mean_exit(each.chain, side, rows, each.error, starts is None)
        )

    def kernel(self, times: Ints, moving: Bools, groups: Bools) -> CurveEstimate:
        """By time, and by the groups of states between which a stay ends then."""

        def compute(each: Indicators) -> CurveEstimate:
            chain = each.chain
            value = chain.spread(np.exp(chain.log_kernel_at(times, MASS)))
            if len(groups) < chain.n_states or not moving.all():
                value = (groups * moving) @ value @ groups.T
            variance = np.zeros(value.shape)
            origin, destination = groups.argmax(axis=0)[chain.pairs.T]
            for i, j in set(zip(origin, destination, strict=True)):
                pairs = np.flatnonzero(
                    (origin == i) & (destination == j) & moving[chain.pairs[:, 0]]
                )
                if each.error is not None:
                    variance[:, i, j] = each.error.variance(chain, KernelCells(chain, pairs, times))
            return CurveEstimate(value, None, np.sqrt(variance))

        return self._estimate(compute)

    def occupancy(
        self, times: Ints, moving: Bools, groups: Bools, *, arrival: bool = False
    ) -> CurveEstimate:
        """By time, by the group entered at time 0, and by the group occupied or arrived in."""

        def compute(each: Indicators) -> CurveEstimate:
            result = np.zeros((2, len(times), len(groups), len(groups)))
            for i, members in enumerate(groups):
                curves = each._curves(np.eye(1, len(members), members.argmax())[0])
                for j, target in enumerate(groups):
                    result[..., i, j] = curves.occupancy(moving, target, times, arrival)
            return CurveEstimate(result[0], None, result[1])

        return self._estimate(compute)

    def _curves(self, start: Floats | None) -> Curves:
        law = self.chain.start if start is None else start
        return Curves(self.chain, law, self.error, with_start=start is None)

    def _estimate(self, compute: Callable[["Indicators"], CurveEstimate]) -> CurveEstimate:
        estimate = compute(self)
        std_error, finite = estimate.std_error, np.isfinite(estimate.value)
        for chain in () if self.error is None else self.neighbours():
            moved = compute(Indicators(chain, None))
            change = np.subtract(
                moved.value, estimate.value, np.full(finite.shape, np.inf), where=finite
            )
            if estimate.complement is not None and moved.complement is not None:
                change = np.where(
                    estimate.value > 0.5, moved.complement - estimate.complement, change
                )
            std_error = np.hypot(std_error, change / DIFFERENCE_STEP)
        return estimate._replace(std_error=std_error)


def _errors_of_free_rates(hazards: HazardModel, chain: Chain) -> Iterable[RowError]:
    """Greenwood's formula, with as many at risk as this unit's hazard needs for the moves seen."""
    assert hazards.events is not None
    durations = hazards.table.starts + 1
    masses, tails = (np.exp(chain.log_kernel_at(durations, row)).T for row in (MASS, TAIL))
    for state in np.flatnonzero(~chain.absorbing).tolist():
        own = chain.leaving(state)
        events = hazards.events[own]
        counted = (events > 0) | (durations == chain.longest_stay(own))
        kept = np.where(counted & (masses[own] > 1e-200), masses[own], 0.0)
        at_risk = events * tails[own].sum(axis=0) / np.where(kept > 0, kept, np.inf)
        cells = kept.any(axis=0)
        yield RowError(own, Hazards(durations[cells], kept[:, cells], at_risk[:, cells]))
