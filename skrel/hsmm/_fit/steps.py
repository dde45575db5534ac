"""The E-step and the M-step."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from skrel._core.parallel import Mapper
from skrel._core.typing import Floats
from skrel.emissions import Emission
from skrel.hsmm._histories import HiddenHistories
from skrel.hsmm._kernels.smoother import run_smoother
from skrel.hsmm._kernels.tables import Tables
from skrel.hsmm._shards import Shard, make_shards
from skrel.hsmm._structure import midlife
from skrel.hsmm._structure.chain import HiddenChain, merge_columns, normalize


@dataclass
class Parameters:
    chain: HiddenChain
    emission: Emission
    #: The least probability of starting in each state in mid-life; None if no training unit does.
    midlife_floor: Floats | None = None

    def working_chain(self) -> HiddenChain:
        return self.chain if self.midlife_floor is None else midlife.with_entry_states(self.chain)


@dataclass
class Statistics:
    """Expected counts on the working chain, which add over shards."""

    log_likelihood: float
    #: Of new units, then of those first seen in mid-life.
    starts: Floats
    transitions: Floats
    #: By semi-Markov state, completed and censored stays by length.
    stays: Floats
    #: The expected number of steps in each state.
    occupancy: Floats
    emission: Any

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


class Expectation:
    """The E-step on histories that are in memory, arranged once for one emission's start."""

    def __init__(self, histories: HiddenHistories, emission: Emission, run: Mapper) -> None:
        self._run = run
        self._shards = run(
            lambda s: (s, emission.prepare(s.values, s.offsets)), make_shards(histories)
        )

    def __call__(self, model: Parameters) -> Statistics:
        chain = model.working_chain()
        tables = chain.tables()
        parts = self._run(
            lambda pair: _expect(pair[0], pair[1], chain, tables, model.emission), self._shards
        )
        return reduce(add, parts)


def _expect(
    shard: Shard, rows: Any, chain: HiddenChain, tables: Tables, emission: Emission
) -> Statistics:
    topology = chain.topology
    log_density, cache = emission.evaluate(rows)
    log_likelihood, posterior, transitions, *stays = run_smoother(
        tables, shard.constrain(log_density, topology), shard.offsets, shard.starts
    )
    shard.require_possible(log_likelihood)
    slots = [tables.slots(state) for state in np.flatnonzero(topology.semi).tolist()]
    return Statistics(
        float(log_likelihood.sum()),
        (shard.starts == np.arange(2)[:, None]) @ posterior[shard.offsets[:-1]],
        transitions,
        np.array([[counts[own] for counts in stays] for own in slots]),
        np.ones(len(posterior)) @ posterior,
        emission.statistics(rows, merge_columns(posterior, topology.emits), cache),
    )


def maximize(model: Parameters, counts: Statistics, fixed: Collection[str]) -> Parameters:
    if "emission" not in fixed:
        model.emission.maximize(counts.emission)
    return replace(model, chain=maximize_chain(model.chain, model.midlife_floor, counts, fixed))


def maximize_chain(
    old: HiddenChain, midlife_floor: Floats | None, counts: Statistics, fixed: Collection[str]
) -> HiddenChain:
    chain, n = replace(old), old.topology.n_states
    semi = np.flatnonzero(chain.topology.semi)
    origin = np.append(np.arange(n), semi)[: len(counts.transitions)]
    if "startprob" not in fixed:
        chain.startprob = normalize(counts.starts[0, :n], chain.startprob)
        if midlife_floor is not None:
            entering = merge_columns(counts.starts, origin)[1]
            chain.midlife_startprob = midlife.fit_start(entering, midlife_floor)
    if "transmat" not in fixed:
        moves = merge_columns(counts.transitions[:, :n].T, origin).T
        chain.transmat = normalize(np.ascontiguousarray(moves), chain.transmat)
    if "sojourn" not in fixed:
        chain.sojourn = list(chain.sojourn)
        first_stays = counts.stays[len(semi) :] if len(origin) > n else 0 * counts.stays
        for state, stays, first in zip(semi, counts.stays, first_stays, strict=False):
            law = chain.sojourn[state]
            chain.sojourn[state] = law and midlife.fit_law(law, stays, first)
    return chain
