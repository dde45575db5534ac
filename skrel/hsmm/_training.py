"""The E-step and the M-step."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from functools import reduce
from operator import add
from typing import Any

from skrel._core.parallel import Mapper
from skrel._core.typing import Floats
from skrel.emissions import Emission
from skrel.hsmm._chain import Chain, normalize
from skrel.hsmm._shards import Shard
from skrel.hsmm._smoother import run_smoother
from skrel.hsmm._tables import Tables


@dataclass
class Parameters:
    chain: Chain
    emission: Emission


@dataclass
class Statistics:
    """Expected counts, which add over shards. Stays are by slot of the chain's tables."""

    log_likelihood: float
    starts: Floats
    transitions: Floats
    completed: Floats
    censored: Floats
    emission: Any

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


def shard_statistics(
    shard: Shard, rows: Any, tables: Tables, emission: Emission, failure: int | None
) -> Statistics:
    log_density, cache = shard.evaluate(emission, rows, failure)
    log_likelihood, posterior, *counts = run_smoother(tables, log_density, shard.offsets)
    shard.require_possible(log_likelihood)
    transitions, completed, censored = counts
    return Statistics(
        float(log_likelihood.sum()),
        posterior[shard.offsets[:-1]].sum(axis=0),
        transitions,
        completed,
        censored,
        emission.statistics(rows, posterior, cache),
    )


@dataclass
class Trainer:
    """EM steps on shards that are in memory."""

    shards: list[Shard]
    run: Mapper
    fixed: Collection[str]
    _prepared: list[tuple[Shard, Any]] = field(default_factory=list)

    def begin(self, start: Parameters) -> Parameters:
        prepare = start.emission.prepare
        self._prepared = self.run(lambda s: (s, prepare(s.values, s.offsets)), self.shards)
        return start

    def expect(self, model: Parameters) -> tuple[float, tuple[Tables, Statistics]]:
        tables, failure = model.chain.tables(), model.chain.topology.failure
        parts = self.run(
            lambda pair: shard_statistics(pair[0], pair[1], tables, model.emission, failure),
            self._prepared,
        )
        total = reduce(add, parts)
        return total.log_likelihood, (tables, total)

    def maximize(self, model: Parameters, expected: tuple[Tables, Statistics]) -> Parameters:
        tables, counts = expected
        chain = replace(model.chain)
        if "startprob" not in self.fixed:
            chain.startprob = normalize(counts.starts, chain.startprob)
        if "transmat" not in self.fixed:
            chain.transmat = normalize(counts.transitions, chain.transmat)
        if "sojourn" not in self.fixed:
            chain.sojourn = list(chain.sojourn)
            for state, law in enumerate(chain.sojourn):
                if law is not None:
                    stays = (
                        counts.completed[tables.slots(state)],
                        counts.censored[tables.slots(state)],
                    )
                    chain.sojourn[state] = law.fit(*stays, max_duration=chain.max_duration)
        if "emission" not in self.fixed:
            model.emission.maximize(counts.emission)
        return Parameters(chain, model.emission)
