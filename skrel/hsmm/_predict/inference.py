"""Runs the recursions of a fixed model over a table's shards."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skrel._core.parallel import threads
from skrel._core.typing import Array, Floats, Ints
from skrel._panel import Grid
from skrel.emissions import Emission
from skrel.hsmm._kernels.forward import Projection, Reader, run_filter
from skrel.hsmm._kernels.smoother import run_smoother
from skrel.hsmm._kernels.tables import Tables
from skrel.hsmm._kernels.viterbi import run_viterbi
from skrel.hsmm._shards import Shard
from skrel.hsmm._structure.chain import HiddenChain

#: The probability that a fitted model gives to what it never saw, when it scores ...
SCORE_SMOOTHING = 1e-10
#: ... and when it predicts, where it should matter only if nothing else explains the unit.
PREDICTION_SMOOTHING = 1e-100
MAX_FORECAST_STEPS = 100_000
#: Most cells of the table behind a forecast: steps times states times ages.
MAX_FORECAST_CELLS = 200_000_000
#: BLAS does not spread so few rows over threads, and holding it to one would cost more than they.
FEW_ROWS = 64


@dataclass
class Inference:
    """Every result has a row per step of the grid, unless it says otherwise."""

    chain: HiddenChain
    emission: Emission
    smoothing: float
    n_jobs: int | None
    tempering: float = 1.0

    @cached_property
    def tables(self) -> Tables:
        return self.chain.tables(self.smoothing)

    @cached_property
    def life_tables(self) -> Tables:
        """Only the stays are smoothed: a failure that cannot happen must stay infinitely far."""
        chain = self.chain
        return Tables(chain.start_rows(), chain.transmat, chain.log_tables(self.smoothing))

    @cached_property
    def stay_tables(self) -> list[tuple[Floats, Floats]]:
        """log pmf and log tail by state, with a Markov state as a stay of one step."""
        one_step = (np.zeros(1), np.zeros(1))
        return [pair or one_step for pair in self.chain.log_tables(self.smoothing)]

    def log_predictive(self, shards: list[Shard]) -> Floats:
        """Is minus infinity from a unit's first impossible step on."""
        return self._map(
            shards, lambda s, logs: run_filter(self.tables, logs, s.offsets, s.starts)[:1]
        )[0]

    def filter(
        self,
        shards: list[Shard],
        reader: Callable[[Floats], Reader] | None = None,
        width: int = 0,
        memory: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """Filtered probabilities, and the ``width`` columns that a reader writes."""

        def work(shard: Shard, log_density: Floats) -> tuple[Floats, Floats]:
            out = np.empty((len(log_density), width))
            log_predictive, proba = run_filter(
                self.tables,
                log_density,
                shard.offsets,
                shard.starts,
                reader(out) if reader else None,
                None if memory is None else memory[shard.span],
            )
            shard.require_possible(log_predictive.take(shard.offsets[1:] - 1))
            return self.chain.visible(proba), out

        proba, out = self._map(shards, work)
        return proba, out

    def expect(self, shards: list[Shard], values: Floats) -> Floats:
        """The filtered mean of each row of ``values``, which are given by slot."""
        return self.filter(shards, lambda out: Projection(values, out), len(values))[1]

    def smooth(self, shards: list[Shard]) -> Floats:
        def work(shard: Shard, log_density: Floats) -> tuple[Floats]:
            log_likelihood, posterior, *_ = run_smoother(
                self.tables, log_density, shard.offsets, shard.starts
            )
            shard.require_possible(log_likelihood)
            return (self.chain.visible(posterior),)

        return self._map(shards, work)[0]

    def decode(self, shards: list[Shard]) -> list[Array]:
        """Each unit's best log probability, the best paths, and the causal Viterbi scores."""

        def work(shard: Shard, log_density: Floats) -> tuple[Floats, Ints, Floats]:
            log_prob, path, scores = run_viterbi(
                self.tables, log_density, shard.offsets, shard.starts
            )
            shard.require_possible(log_prob)
            return log_prob, path if self.chain.origin is None else self.chain.origin[path], scores

        return self._map(shards, work)

    def forecast(self, shards: list[Shard], steps: Ints) -> Floats:
        """State probabilities ``steps`` ahead, of shape (n, len(steps), n_states)."""
        tables, n_states = self.tables, self.tables.n_states
        if len(steps) * n_states * tables.n_slots > MAX_FORECAST_CELLS:
            raise ValueError("steps lists too many horizons for one call; ask for fewer at a time.")
        ahead = np.zeros((n_states, tables.n_slots))
        stays, leaves = np.zeros((2, tables.n_slots))
        owner = np.zeros(tables.n_slots, dtype=np.intp)
        for state, (log_pmf, log_tail) in enumerate(self.stay_tables):
            slots = tables.slots(state)
            ahead[state, slots], owner[slots] = 1, state
            leaves[slots] = np.exp(log_pmf - finite(log_tail))
            stays[slots][:-1] = np.exp(log_tail[1:] - finite(log_tail[:-1]))
        entries = [tables.slots(state).start for state in range(n_states)]

        wanted = np.empty((len(steps), *ahead.shape))
        for step in range(steps.max() + 1):
            wanted[steps == step] = ahead
            after_leaving = ahead[:, entries] @ self.chain.transmat.T
            ahead = stays * np.roll(ahead, -1, axis=1) + leaves * after_leaving[:, owner]
        proba = self.expect(shards, wanted.reshape(-1, tables.n_slots))
        return self.chain.visible(proba.reshape(len(proba), len(steps), n_states))

    def _map(
        self, shards: list[Shard], work: Callable[[Shard, Floats], tuple[Array, ...]]
    ) -> list[Array]:
        def evaluate(shard: Shard) -> tuple[Array, ...]:
            log_density = shard.log_density(self.emission)
            if self.smoothing and log_density.min() == -np.inf:
                best = np.nan_to_num(log_density.max(axis=1, keepdims=True), neginf=0)
                log_density = np.where(
                    log_density == -np.inf, best + np.log(self.smoothing), log_density
                )
            if self.tempering != 1:
                log_density *= self.tempering
            return work(shard, shard.constrain(log_density, self.chain.topology))

        if len(shards) == 1 and len(shards[0].values) <= FEW_ROWS:
            return list(evaluate(shards[0]))
        with threads(self.n_jobs if len(shards) > 1 else 1) as run:
            parts = run(evaluate, shards)
        return [np.concatenate(results) for results in zip(*parts, strict=True)]


def finite(log_tail: Floats) -> Floats:
    """A divisor for ages that cannot be reached, where any will do."""
    return np.where(log_tail > -np.inf, log_tail, 0.0)


def by_row(by_step: Floats, grid: Grid) -> Floats:
    """Gives each step's log density to its first row.

    Having lasted through skipped steps is evidence too; it goes to the row after them.
    """
    steps, places = np.unique(grid.rows, return_inverse=True)
    shares = np.add.reduceat(by_step, np.append(0, steps[:-1] + 1))[places]
    return shares if grid.surplus is None else np.where(grid.surplus, 0.0, shares)
