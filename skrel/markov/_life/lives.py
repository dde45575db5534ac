"""From the rows of a record to their remaining life, in a batch or in a stream."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skrel._core.typing import Bools, Floats, Ints
from skrel._panel import Panel
from skrel.markov._chains.chain import Chain
from skrel.markov._chains.hazard_model import HazardModel
from skrel.markov._curves.variance import SamplingError
from skrel.markov._fitting.visits import VisitRules
from skrel.markov._life.by_age import LifeByAge
from skrel.markov._life.by_row import LifeByRow
from skrel.markov._life.row_states import RowStates
from skrel.markov._records.histories import UNSEEN_STATE, Visits
from skrel.markov._records.rows import LAST_STATE, NEW_MEMORY, StateRows, read_rows
from skrel.markov._records.schema import RecordSchema


@dataclass
class ChainLives:
    """Places each row in its stay, and chooses the way to work out its life."""

    chain: Chain
    labels: Sequence[Hashable]
    up: Bools
    hazards: HazardModel | None
    rules: VisitRules | None

    def calculator(self) -> LifeByAge | LifeByRow:
        if self.hazards is None:
            return LifeByAge(self.chain, self.labels, self.up)
        return LifeByRow(self.hazards, self.chain, self.labels, self.up)

    def draw(self, error: SamplingError, rng: np.random.Generator) -> Self:
        """The same for a model that the training data make plausible."""
        if self.hazards is not None and self.hazards.gives_curves:
            return replace(self, hazards=self.hazards.draw(rng))
        chain = error.draw(self.chain, rng)
        if self.hazards is None or self.rules is None:
            return replace(self, chain=chain)
        hazards = HazardModel.restating(chain, self.rules.n_ages, len(self.hazards.centre))
        return replace(self, chain=chain, hazards=hazards)

    def new_memory(self) -> Floats:
        """A stream of inspections also remembers the last covariates and the chance of each age."""
        if self.hazards is None or self.rules is None:
            return np.array(NEW_MEMORY)
        extra = len(self.hazards.centre) + self.rules.width(self.hazards.table)
        return np.append(NEW_MEMORY, np.zeros(extra))

    def locate(self, rows: StateRows, memory: Floats | None = None) -> Iterator[RowStates]:
        """The sorted rows, some whole units at a time. Updates ``memory``."""
        if self.hazards is None or self.rules is None:
            yield RowStates(rows.codes, rows.ages(memory), rows.covariates)
            return
        visits, known_ages = Visits.of(rows), None
        if memory is not None:
            covariates, ages = np.hsplit(memory[:, len(NEW_MEMORY) :], [len(self.hazards.centre)])
            known = memory[:, LAST_STATE] >= 0
            states, known_ages = memory[known, LAST_STATE].astype(np.intp), ages[known]
            visits = _resumed(rows, rows.panel.offsets[:-1][known], states, covariates[known])
            memory[:, LAST_STATE] = rows.codes[rows.panel.last_rows]
            covariates[:] = rows.covariates[rows.panel.last_rows]
        ratios, n_done = self.hazards.ratios(visits.covariates), 0
        for part in self.rules.filter(self.hazards.table, visits, ratios, known_ages):
            states, before = visits.states[part.rows], visits.other_states[part.rows]
            if memory is not None:
                lasts = np.flatnonzero(np.append(before[1:] < 0, True))
                ages[n_done : n_done + len(lasts)], n_done = part.ages[lasts], n_done + len(lasts)
            at = RowStates(states, np.ones_like(states), visits.covariates[part.rows], part.ages)
            yield at[before != UNSEEN_STATE]

    def locate_latest(self, rows: StateRows) -> list[RowStates]:
        """The last row of each unit."""
        is_last, latest = np.zeros(len(rows.codes), dtype=bool), []
        is_last[rows.panel.last_rows] = True
        for at in self.locate(rows):
            own, is_last = np.split(is_last, [len(at)])
            latest.append(at[own])
        return latest


def _resumed(rows: StateRows, firsts: Ints, states: Ints, covariates: Floats) -> Visits:
    """The visits, with the remembered one put before each of these first rows."""
    visits = Visits.of(rows)
    visits.other_states[firsts] = states
    return Visits(
        np.insert(rows.codes, firsts, states),
        np.insert(visits.other_states, firsts, UNSEEN_STATE),
        np.insert(rows.covariates, firsts, covariates, axis=0),
        np.insert(rows.advance, firsts, 0),
        np.insert(visits.is_rounded, firsts, False),
    ).spaced()


class ChainStream:
    """A unit's memory is its state, its age, and its place on the grid."""

    def __init__(
        self, lives: ChainLives, schema: RecordSchema, levels: Floats, times: Ints
    ) -> None:
        self._lives, self._schema, self._levels, self._times = lives, schema, levels, times
        self._calculator, self.initial_memory = lives.calculator(), lives.new_memory()

    def advance(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        rows = read_rows(self._schema, panel, self._lives.labels, memory, previous)
        return np.concatenate([self._life(at) for at in self._lives.locate(rows, memory)])

    def _life(self, at: RowStates) -> Floats:
        life, unit = self._calculator, self._schema.step_clock.life_per_step
        columns = [unit * life.mean(at)]
        if len(self._levels):
            columns.append(unit * life.quantiles(at, self._levels))
        if len(self._times):
            columns.append(life.survival(at, self._times))
        return np.column_stack(columns)
