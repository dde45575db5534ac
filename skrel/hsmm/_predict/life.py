"""The exact distribution of remaining life, in steps."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse.csgraph import shortest_path

from skrel._core.typing import Floats, Ints
from skrel.hsmm._kernels.forward import Reader
from skrel.hsmm._kernels.remaining_life import LifeReader, MeanLifeReader, survival_after_leaving
from skrel.hsmm._predict.inference import Inference, finite
from skrel.hsmm._shards import Shard

#: Most steps ahead, times the number of states, that the survival table may hold.
MAX_HORIZON_CELLS = 50_000_000
NO_VALUES = np.empty(0)
_NO_STEPS = np.empty(0, dtype=np.intp)


@dataclass
class RemainingLife:
    mean: Floats
    quantiles: Floats
    survival: Floats
    #: The filtered state probabilities, which come with it.
    proba: Floats


def whole_steps(times: Floats, step: float) -> Floats:
    """The steps that fit in each time, allowing for rounding in the division."""
    return np.floor(times / step * (1 + 1e-12))


class LifeTables:
    """What remaining life needs of the model. The horizon grows when a question needs more."""

    def __init__(self, inference: Inference) -> None:
        chain = inference.chain
        self._inference, self._failure = inference, chain.topology.require_failure()
        self._tables = inference.life_tables
        waits = [_mean_wait(log_tail) for _, log_tail in inference.stay_tables]
        first_waits = np.array([wait[0] for wait in waits])
        after, self._escape = _after_leaving(chain.transmat, self._failure, first_waits)

        self._mean = np.zeros((2, self._tables.n_slots))
        self._reach = np.ones(self._tables.n_slots, dtype=np.intp)
        for state, (_, log_tail) in enumerate(inference.stay_tables):
            slots = self._tables.slots(state)
            self._mean[0, slots], self._reach[slots] = waits[state] + after[state], _reach(log_tail)
            if np.isfinite(after[state]):
                self._mean[1, slots] = self._mean[0, slots] * np.exp(log_tail)
        self._limit = MAX_HORIZON_CELLS // self._tables.n_states
        typical = np.max(after + first_waits, where=np.isfinite(after), initial=1)
        # Geometric stays have long tails but cost little; each step of other laws costs a sum.
        wanted = (2 if self._tables.n_semi else 4) * typical + self._tables.longest
        self._first_horizon = int(min(wanted, 100_000, self._limit))
        self._tabulate(0)

    def predict(
        self,
        shards: list[Shard],
        levels: Floats = NO_VALUES,
        times: Floats = NO_VALUES,
        memory: Floats | None = None,
    ) -> RemainingLife:
        """The mean, the quantiles at ``levels``, and the chance of outlasting each of ``times``."""
        if not (len(levels) or len(times)):
            return self._read(shards, levels, _NO_STEPS, memory)
        if self._horizon == 0:
            self._tabulate(self._first_horizon)
        while len(times) and times.max() > self._horizon and not self._settled():
            self._extend("times")
        steps = np.clip(times, -1, self._horizon).astype(np.intp)
        before = None if memory is None else memory.copy()
        while True:
            life = self._read(shards, levels, steps, memory)
            if np.isfinite(life.quantiles).all() or self._settled():
                return life
            self._extend("quantiles")
            if memory is not None:
                memory[:] = before

    def _read(
        self, shards: list[Shard], levels: Floats, steps: Ints, memory: Floats | None
    ) -> RemainingLife:
        proba, out = self._inference.filter(
            shards, partial(self._reader, levels, steps), 1 + len(levels) + len(steps), memory
        )
        return RemainingLife(
            out[:, 0], out[:, 1 : 1 + len(levels)], out[:, 1 + len(levels) :], proba
        )

    def _reader(self, levels: Floats, steps: Ints, out: Floats) -> Reader:
        if out.shape[1] == 1:
            return MeanLifeReader(self._failure, self._mean, out)
        model = (self._tables, self._failure, self._mean, self._reach, self._table, self._curves)
        return LifeReader(*model, levels, steps, out)

    def _tabulate(self, horizon: int) -> None:
        self._horizon = horizon
        self._table, curves = survival_after_leaving(self._tables, self._failure, horizon)
        self._curves = curves if self._tables.n_semi else None

    def _extend(self, parameter: str) -> None:
        if self._horizon >= self._limit:
            raise ValueError(
                f"These {parameter} reach beyond the limit of {self._limit:,} steps, because the "
                f"model can take that long to fail. Ask for smaller {parameter}, or check that "
                "the training data hold failures."
            )
        self._tabulate(min(8 * self._horizon, self._limit))

    def _settled(self) -> bool:
        """Whether all failures that will ever happen come within the horizon."""
        left = self._table[:, self._tables.longest] - self._escape
        return bool((left < np.where(self._escape > 0, 1e-12, 1e-18)).all())


def _mean_wait(log_tail: Floats) -> Floats:
    """The mean number of steps until the stay is left, by age."""
    return np.exp(np.logaddexp.accumulate(log_tail[::-1])[::-1] - finite(log_tail))


def _reach(log_tail: Floats) -> Ints:
    """By age, how many further lengths hold all but 1e-18 of the stay's probability."""
    stop = np.searchsorted(-log_tail, 42 - finite(log_tail))
    ages = np.arange(len(log_tail))
    # Whole vectors of four are read anyway, unless the table ends first.
    return np.minimum(np.maximum(stop - ages, 1) + 3 & ~3, len(log_tail) - ages)


def _after_leaving(transmat: Floats, failure: int, stay: Floats) -> tuple[Floats, Floats]:
    """The mean life once each state is left, and the chance of then never failing."""
    leads_to = np.isfinite(shortest_path(transmat > 0, unweighted=True))
    trapped = ~leads_to[:, failure]
    unsure = leads_to[:, trapped].any(axis=1)
    # Summing the exits keeps digits that one minus the diagonal would lose.
    exits = transmat - np.diag(transmat.diagonal())
    system = np.diag(exits.sum(axis=1)) - exits

    sure = ~unsure & (np.arange(len(stay)) != failure)
    from_entry = np.zeros(len(stay))
    from_entry[sure] = np.linalg.solve(system[np.ix_(sure, sure)], stay[sure])
    escape, torn = trapped.astype(np.float64), unsure & ~trapped
    escape[torn] = np.linalg.solve(system[np.ix_(torn, torn)], transmat[torn] @ trapped)
    return np.where(unsure, np.inf, transmat @ from_entry), transmat @ escape
