"""The hidden chain: start and transition probabilities, and the law of each stay."""

from dataclasses import dataclass, replace

import numpy as np

from skrel._core.typing import Array, Floats, Ints
from skrel.durations import DurationLaw
from skrel.hsmm._kernels.tables import Tables
from skrel.hsmm._structure.topology import Topology

#: Most rows that one call may simulate.
MAX_SAMPLED_ROWS = 20_000_000

LogTables = list[tuple[Floats, Floats] | None]


@dataclass
class HiddenChain:
    startprob: Floats
    transmat: Floats
    #: None for a Markov state.
    sojourn: list[DurationLaw | None]
    max_duration: int
    topology: Topology
    #: Where a unit first seen in mid-life is; None for the share of life spent in each state.
    midlife_startprob: Floats | None = None
    #: On a chain with entry states, the state that each stands for.
    origin: Ints | None = None

    def log_tables(self, smoothing: float = 0.0) -> LogTables:
        """log pmf and log tail by state, with a share ``smoothing`` of the uniform law."""
        limit = self.max_duration
        tables = [None if law is None else law.log_tables(limit) for law in self.sojourn]
        if not smoothing:
            return tables
        kept, cell = np.log1p(-smoothing), np.log(smoothing / limit)
        tail = cell + np.log(np.arange(limit, 0, -1))
        return [
            pair and (np.logaddexp(pair[0] + kept, cell), np.logaddexp(pair[1] + kept, tail))
            for pair in tables
        ]

    def tables(self, smoothing: float = 0.0) -> Tables:
        """The chain as the kernels read it.

        Smoothing makes every history possible. It gives a little probability to each allowed
        start and move, to failing from any state, and to a stay that starts over, which is how
        a unit can outlast ``max_duration``.
        """
        startprob, transmat = self.start_rows(), self.transmat
        if smoothing:
            starts = self.topology.starts.copy()
            moves = self.topology.moves | np.eye(len(starts), dtype=bool)
            if self.topology.failure is not None:
                starts[self.topology.failure] = moves[:, self.topology.failure] = True
            startprob = normalize(startprob + smoothing * starts)
            transmat = normalize(transmat + smoothing * moves)
        return Tables(startprob, transmat, self.log_tables(smoothing))

    def start_rows(self) -> Floats:
        """For new units, then for mid-life ones, which only a chain with entry states serves."""
        return np.array(
            [self.startprob, self.startprob if self.origin is None else self.midlife_startprob]
        )

    def visible(self, proba: Floats) -> Floats:
        """Probabilities with those of entry states given to the states they stand for."""
        return proba if self.origin is None else merge_columns(proba, self.origin)

    def stay_moments(self) -> tuple[Floats, Floats]:
        """Mean and standard deviation of a stay in steps; a Markov state's is geometric."""
        stays = self.transmat.diagonal()
        with np.errstate(divide="ignore", over="ignore"):
            mean = 1 / (self.transmat - np.diag(stays)).sum(axis=1)
        std = np.sqrt(stays) * mean
        lengths = np.arange(1, self.max_duration + 1)
        for state, pair in enumerate(self.log_tables()):
            if pair is not None:
                pmf = np.exp(pair[0])
                mean[state] = pmf @ lengths
                std[state] = np.sqrt(pmf @ (lengths - mean[state]) ** 2)
        return mean, std

    def reordered(self, order: Ints) -> "HiddenChain":
        return replace(
            self,
            startprob=self.startprob[order],
            transmat=self.transmat[np.ix_(order, order)],
            sojourn=[self.sojourn[state] for state in order],
            midlife_startprob=None
            if self.midlife_startprob is None
            else self.midlife_startprob[order],
        )

    def sample(
        self, n_units: int, n_steps: int | None, stop_at_failure: bool, rng: np.random.Generator
    ) -> tuple[Ints, Ints]:
        """States of independent units, end to end, and their offsets."""
        leave = self.transmat * (1 - np.eye(len(self.transmat)))
        exits = np.minimum(leave.sum(axis=1), 1.0)
        successors = np.cumsum(normalize(leave, np.eye(len(leave))), axis=1)
        successors /= successors[:, -1:]
        pmfs = {j: np.exp(pair[0]) for j, pair in enumerate(self.log_tables()) if pair}
        limit = n_steps or MAX_SAMPLED_ROWS + 1

        units, ages = np.arange(n_units), np.zeros(n_units, dtype=np.intp)
        states = rng.choice(len(leave), n_units, p=self.startprob)
        stays = []
        while units.size:
            lengths = np.full(units.size, limit)
            for state in np.unique(states):
                here = np.flatnonzero(states == state)
                if state in pmfs:
                    lengths[here] = 1 + rng.choice(self.max_duration, here.size, p=pmfs[state])
                elif exits[state] > 0:
                    lengths[here] = rng.geometric(exits[state], here.size)
            failed = (states == self.topology.failure) & stop_at_failure
            lengths = np.where(failed, 1, np.minimum(lengths, limit - ages[units]))
            stays.append((units, states, lengths))
            ages[units] += lengths
            if ages.sum() > MAX_SAMPLED_ROWS:
                raise ValueError(
                    f"The sample exceeds {MAX_SAMPLED_ROWS:,} rows. Lower n_units or set n_steps."
                )
            running = ~failed & (ages[units] < limit)
            units, states = units[running], states[running]
            states = (rng.random(units.size)[:, None] >= successors[states]).sum(axis=1)
        units, states, lengths = map(np.concatenate, zip(*stays, strict=True))
        order = np.argsort(units, kind="stable")
        return np.repeat(states[order], lengths[order]), np.concatenate([[0], np.cumsum(ages)])


def merge_columns(proba: Floats, owners: Ints) -> Floats:
    """Adds up the last axis by owner. Owners that are all distinct must be in order."""
    count = owners.max() + 1
    return proba if count == len(owners) else proba @ (owners[:, None] == np.arange(count))


def normalize(counts: Array, fallback: Floats | None = None) -> Floats:
    """Rows scaled to sum to 1; a row with no weight is taken from ``fallback``."""
    totals = counts.sum(axis=-1, keepdims=True)
    out = np.zeros_like(counts) if fallback is None else fallback.copy()
    return np.divide(counts, totals, out=out, where=totals > 1e-290)
