"""The likelihood of inspections, summed over all that may have happened between them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skrel._core.persistence import saved_as
from skrel._core.typing import Bools, Floats, Ints
from skrel.markov._chains.chain import LOG_NEVER_DRAWN, Chain, reach_of
from skrel.markov._chains.graph import fewest_moves
from skrel.markov._chains.hazard_model import ratios_of
from skrel.markov._chains.hazards import HazardTable
from skrel.markov._fitting.visit_kernel import VisitFilter
from skrel.markov._records.counts import check_table_size
from skrel.markov._records.histories import UNSEEN_STATE, Visits

#: Visits times ages that are held at once (8 MB).
CHUNK_CELLS = 1_000_000
#: Most ages told apart by a model that is given by its parameters, and so has seen no stay.
MAX_KNOWN_AGES = 4_096
#: What an impossible visit counts while a fit climbs: less than the kernel gives any other.
LOG_IMPOSSIBLE = -400.0


def gaps_with_room(visits: Visits, pairs: Ints, n_states: int) -> Ints:
    """Rounding must not leave too few steps for the moves between the states of two visits."""
    needed = fewest_moves(pairs, n_states)[visits.other_states.clip(0), visits.states]
    return np.maximum(visits.gaps, needed * (visits.is_rounded & (visits.other_states >= 0)))


class FilteredVisits(NamedTuple):
    rows: slice
    #: The log chance of each visit's state, given the earlier visits.
    logs: Floats
    #: The chance of each age of the stay, by visit.
    ages: Floats
    kernel: VisitFilter


@saved_as("markov.visit_rules")
@dataclass
class VisitRules:
    """How visits are read."""

    #: The states whose entry is recorded at its time.
    timed: Bools
    #: Whether a first visit finds a stay under way.
    steady_start: bool
    #: The ages that are told apart. Greater ones share the hazard of the last.
    n_ages: int

    @classmethod
    def of_known(cls, chain: Chain, timed: Bools, steady_start: bool) -> Self:
        reaches = [reach_of(law, LOG_NEVER_DRAWN, MAX_KNOWN_AGES) for law in chain.laws]
        return cls(timed, steady_start, max(reaches, default=1))

    def width(self, table: HazardTable) -> int:
        return min(self.n_ages, int(table.starts[-1]) + 1)

    def filter(
        self, table: HazardTable, visits: Visits, ratios: Floats, known_ages: Floats | None = None
    ) -> Iterator[FilteredVisits]:
        """``known_ages`` has a row for each visit that a stream remembers."""
        width = self.width(table)
        rates = np.ascontiguousarray(table.rates[:, table.cell_at(np.arange(width))])
        model = rates, table.first_pairs, table.pairs[:, 1].copy(), self.timed, self.steady_start
        remembered = visits.other_states == UNSEEN_STATE
        gaps = gaps_with_room(visits, table.pairs, table.n_states)
        rank = np.cumsum(remembered) - 1
        for rows in visits.by_whole_units(CHUNK_CELLS // width):
            n = rows.stop - rows.start
            check_table_size(n, width, "A unit's visits", "Use a longer time_step.")
            ages = np.zeros((n, width))
            if known_ages is not None:
                ages[remembered[rows]] = known_ages[rank[rows][remembered[rows]]]
            seen = visits.states[rows], visits.other_states[rows], gaps[rows]
            kernel = VisitFilter(*model, *seen, ratios[rows], ages)
            yield FilteredVisits(rows, kernel.forward(), ages, kernel)


@dataclass
class VisitLikelihood:
    visits: Visits
    rules: VisitRules
    pairs: Ints
    starts: Ints

    def __call__(self, rates: Floats, coef: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood, and its gradient by the log rates and by the coefficients."""
        table = HazardTable(len(self.rules.timed), self.pairs, self.starts, rates)
        covariates, width = self.visits.covariates, self.rules.width(table)
        n_tables = table.n_states * (int(self.visits.gaps.max()) + 1)
        check_table_size(
            n_tables, width, "The longest gap between visits", "Use a longer time_step."
        )
        value, by_age, by_coef = 0.0, np.zeros((len(rates), width)), np.zeros(coef.shape)
        for part in self.rules.filter(table, self.visits, ratios_of(covariates @ coef.T)):
            by_rate, by_ratio = part.kernel.backward()
            value += np.maximum(part.logs, LOG_IMPOSSIBLE).sum()
            by_age += by_rate
            by_coef += by_ratio.T @ covariates[part.rows]
        by_cell = np.zeros(rates.shape)
        np.add.at(by_cell.T, table.cell_at(np.arange(width)), by_age.T)
        return float(value), by_cell, by_coef
