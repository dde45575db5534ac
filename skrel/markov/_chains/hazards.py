"""A chain given by the hazard of each transition at each age, which covariates can scale.

In one step a stay ends with chance 1 - exp(-sum of its rates), and each way out has a share in
proportion to its rate. Every chain has this form, so a ratio of 1 changes nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Floats, Ints
from skrel.durations import MAX_DURATION, DurationLaw, Nonparametric
from skrel.markov._chains.chain import LOG_NEVER_DRAWN, MASS, TAIL, Chain, log_of, longest_duration
from skrel.markov._records.counts import check_table_size

#: The rate at the greatest age that a law allows: no stay outlasts it, whatever its covariates.
CERTAIN_RATE = 1e12
#: Stands for a rate of 0, so that logs and shares stay finite.
LOG_LEAST_RATE = -300.0
#: Beyond the ages that have a cell each, rates are averaged over cells 0.5% of the age wide.
CELLS_PER_DOUBLING = 128
#: Cells end where every law's log survival is below this, or at 2**40 steps.
LOG_LAST_SURVIVAL, MAX_DOUBLINGS = -750.0, 40


def age_cells(laws: Sequence[DurationLaw], n_single: int) -> Ints:
    """The steps outlasted at the start of each cell. The first ``n_single`` are one step wide."""
    ends = [longest_duration(law) for law in laws]
    n_single = max([n_single, *(int(end) for end in ends if end < np.inf)])
    powers = 2 ** np.arange(MAX_DOUBLINGS + 1)
    alive = [(law.log_tail(powers) > LOG_LAST_SURVIVAL).sum() for law in laws]
    doublings = min(max(alive, default=0), MAX_DOUBLINGS)
    wide = np.exp2(np.arange(doublings * CELLS_PER_DOUBLING + 1) / CELLS_PER_DOUBLING)
    return np.union1d(np.arange(n_single + 1), wide.astype(np.intp))


def with_end(starts: Ints) -> Ints:
    """The edges of the cells, with the endless last one measured over a short stretch."""
    return np.append(starts, starts[-1] + 1 + starts[-1] // CELLS_PER_DOUBLING)


def log_rates_of(log_chances: Floats, log_survival: Floats, edges: Ints) -> Floats:
    """The log rates of one origin's transitions in each cell, from their laws at the edges."""
    log_survival = np.maximum(log_survival, -CERTAIN_RATE)
    joint = log_survival + log_chances[:, None]
    total = np.logaddexp.reduce(joint)
    ending = -np.expm1(np.minimum(np.diff(log_survival), 0))
    leaving = np.maximum(joint[:, :-1] - total[:-1] + log_of(ending), LOG_LEAST_RATE)
    chance = np.exp(leaving).sum(axis=0)
    # Each form keeps its digits where the other loses them.
    summed = np.where(chance < 0.5, -np.log1p(-np.minimum(chance, 0.5)), -np.diff(total))
    log_rates = leaving + np.log(summed / chance / np.diff(edges))
    n_reached = int((total[:-1] > -CERTAIN_RATE / 2).sum())
    log_rates[:, n_reached:] = log_rates[:, n_reached - 1, None]
    return log_rates


@saved_as("markov.hazard_table")
@dataclass
class HazardTable:
    """Rates per step that are constant within cells of age. The last cell has no end."""

    n_states: int
    pairs: Ints
    #: The steps outlasted at the start of each cell.
    starts: Ints
    #: By transition and cell.
    rates: Floats

    @classmethod
    def of(cls, chain: Chain, n_single: int) -> Self:
        starts = age_cells(chain.laws, n_single)
        check_table_size(len(chain.pairs), len(starts), "The model", "Use a longer time_step.")
        edges, log_rates = with_end(starts), np.zeros((len(chain.pairs), len(starts)))
        survival = np.array([law.log_tail(edges + 1) for law in chain.laws])
        for state in np.flatnonzero(~chain.absorbing).tolist():
            own = chain.leaving(state)
            log_rates[own] = log_rates_of(
                np.log(chain.chances[own]), survival[chain.law_of[own]], edges
            )
        differs = np.append(True, (np.abs(np.diff(log_rates)) > 1e-9).any(axis=0))
        rates = np.ascontiguousarray(np.exp(log_rates[:, differs]))
        return cls(chain.n_states, chain.pairs, starts[differs], rates)

    @property
    def first_pairs(self) -> Ints:
        """State i has the transitions from first_pairs[i] up to first_pairs[i + 1]."""
        return np.searchsorted(self.pairs[:, 0], np.arange(self.n_states + 1))

    def cell_at(self, lasted: Ints) -> Ints:
        return np.searchsorted(self.starts, lasted, side="right") - 1

    def summed_rates(self, lasted: Ints) -> Floats:
        """Over the first steps of a stay, with the transitions along a new last axis."""
        cells = self.cell_at(lasted)
        before = np.cumsum(self.rates[:, :-1] * np.diff(self.starts), axis=1)
        before = np.pad(before, ((0, 0), (1, 0))).T[cells]
        return before + self.rates.T[cells] * (lasted - self.starts[cells])[..., None]

    def totals(self, rates: Floats) -> Floats:
        """For each transition and cell, the sum of the rates out of its origin."""
        totals = np.zeros((self.n_states, len(self.starts)))
        np.add.at(totals, self.pairs[:, 0], rates)
        return totals[self.pairs[:, 0]]

    def greatest_ages(self) -> Floats:
        """By state; infinite unless its laws end."""
        certain, ages = self.totals(self.rates) > CERTAIN_RATE / 1e4, np.full(self.n_states, np.inf)
        ends = certain.any(axis=1)
        ages[self.pairs[ends, 0]] = self.starts[certain.argmax(axis=1)[ends]] + 1
        return ages


class HazardChain(Chain):
    """The chain of a unit whose rates are those of a table, times a ratio for each transition."""

    def __init__(self, start: Floats, table: HazardTable, ratios: Floats) -> None:
        rates = table.rates * ratios[:, None]
        self._table, self._total = table, table.totals(rates)
        self._widths = np.diff(table.starts, append=np.inf)
        spent = np.cumsum(self._total[:, :-1] * self._widths[:-1], axis=1)
        #: The log chance of reaching each cell, times the transition's share of the rates there.
        self._log_reach = np.log(rates / self._total) - np.pad(spent, ((0, 0), (1, 0)))
        self._log_masses = self._log_reach + np.log(-np.expm1(-self._total * self._widths))
        chances = np.maximum(np.exp(self._log_masses).sum(axis=1), np.finfo(float).tiny)
        super().__init__(start, table.pairs, chances, [], np.arange(len(chances)))

    def log_tables(self, pairs: Ints, n: int) -> Floats:
        check_table_size(len(pairs), n, "This horizon or age", "Use a longer time_step.")
        durations = np.arange(1, n + 1)
        return np.stack([self._logs(pairs, durations, row) for row in (MASS, TAIL)], axis=1)

    def log_kernel_at(self, durations: Ints, row: int) -> Floats:
        logs = self._logs(self.law_of, np.maximum(durations, 1), row)
        return np.where((durations > 0) | (row == TAIL), logs, -np.inf).T

    def longest_stay(self, pairs: Ints) -> float:
        return self._table.greatest_ages()[self.pairs[pairs, 0]].max(initial=1)

    def mean_stays(self) -> Floats:
        rate, widths = self._total, self._widths
        finite = np.where(widths < np.inf, widths, 0.0)
        cut_off = finite * np.exp(-rate * widths) / -np.expm1(-rate * widths)
        within = np.where(rate * widths > 1e-6, -1 / np.expm1(-rate) - cut_off, (finite + 1) / 2)
        within[:, -1] = -1 / np.expm1(-rate[:, -1])
        weights = np.exp(self._log_masses - self._log_masses.max(axis=1, keepdims=True))
        return (weights * (self._table.starts + within)).sum(axis=1) / weights.sum(axis=1)

    def stay_cdfs(self, n_steps: int) -> Floats:
        tails = self.log_tables(self.law_of, self._reach(n_steps) + 1)[:, TAIL]
        return -np.expm1(tails[:, 1:] - tails[:, :1], order="C")

    def tabulated_law(self, pair: int) -> DurationLaw:
        """The law of a transition as a table, whose last entry takes what is left."""
        (tables,) = self.log_tables(np.array([pair]), self._reach(MAX_DURATION))
        masses, tails = tables - tables[TAIL, 0]
        n = int((tails > LOG_NEVER_DRAWN).sum())
        pmf = np.exp(np.append(masses[: n - 1], tails[n - 1]))
        return Nonparametric(pmf / pmf.sum())

    def _reach(self, limit: int) -> int:
        lengths = np.unique(np.geomspace(1, limit, 80).round().astype(np.intp))
        beyond = self.log_kernel_at(lengths + 1, TAIL) - np.log(self.chances)
        enough = (beyond < LOG_NEVER_DRAWN).all(axis=1)
        return int(lengths[enough.argmax()]) if enough.any() else limit

    def _logs(self, pairs: Ints, durations: Ints, row: int) -> Floats:
        cells = self._table.cell_at(durations - 1)
        rate, into = self._total[pairs][:, cells], durations - 1 - self._table.starts[cells]
        steps = 1 if row == MASS else self._widths[cells] - into
        logs = self._log_reach[pairs][:, cells] - rate * into + np.log(-np.expm1(-rate * steps))
        if row == MASS:
            return logs
        later = np.logaddexp.accumulate(self._log_masses[pairs, :0:-1], axis=1)[:, ::-1]
        later = np.pad(later, ((0, 0), (0, 1)), constant_values=-np.inf)
        return np.logaddexp(logs, later[:, cells])
