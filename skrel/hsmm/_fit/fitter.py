"""Runs EM from each start, and tidies the result."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from skrel._core.em import EMResult, run_em
from skrel._core.parallel import Mapper
from skrel._core.typing import TableLike
from skrel._panel import Schema
from skrel.durations import Nonparametric
from skrel.emissions import Emission
from skrel.hsmm._fit.steps import Expectation, Parameters, Statistics, maximize
from skrel.hsmm._histories import End, HistoryReader, TrainingTotals
from skrel.hsmm._starts.starter import Starter
from skrel.hsmm._structure.chain import Chain

#: A fit warns when max_duration cuts off more than this share of a sojourn law.
CUT_OFF_WARNING = 0.05


class TrainingData(Protocol):
    """Histories in memory, or on a cluster."""

    schema: Schema
    #: Bound to the columns.
    emission: Emission
    totals: TrainingTotals

    def start(self, starter: Starter, attempt: int, rng: np.random.Generator) -> Parameters: ...

    def expectation(self, start: Parameters) -> Callable[[Parameters], Statistics]: ...


class LocalData:
    def __init__(
        self,
        X: TableLike,
        schema: Schema,
        emission: Emission,
        reader: HistoryReader,
        end: End,
        run: Mapper,
    ) -> None:
        self._histories, self._run = reader.for_fitting(schema.learn(X, emission.bind), end), run
        self.schema, self.emission, self.totals = schema, emission, self._histories.totals()

    def start(self, starter: Starter, attempt: int, rng: np.random.Generator) -> Parameters:
        return starter(self._histories, self.totals, attempt, rng)

    def expectation(self, start: Parameters) -> Expectation:
        return Expectation(self._histories, start.emission, self._run)


@dataclass
class Fitter:
    data: TrainingData
    starter: Starter
    fixed: Collection[str]
    rng: np.random.Generator

    def fit(self, **controls: Any) -> EMResult[Parameters, Statistics]:
        return run_em(
            self._start, self._expect, self._maximize, n_rows=self.data.totals.n_rows, **controls
        )

    def _start(self, attempt: int) -> Parameters:
        model = self.data.start(self.starter, attempt, self.rng)
        self._expectation = self.data.expectation(model)
        return model

    def _expect(self, model: Parameters) -> tuple[float, Statistics]:
        statistics = self._expectation(model)
        return statistics.log_likelihood - model.emission.penalty(), statistics

    def _maximize(self, model: Parameters, statistics: Statistics) -> Parameters:
        return maximize(model, statistics, self.fixed)


def in_natural_order(model: Parameters) -> Parameters:
    """Sorts the states that the topology does not tell apart."""
    natural, topology = model.emission.state_order(), model.chain.topology
    if natural is None or topology.n_emissions < topology.n_states:
        return model
    order = np.arange(topology.n_states)
    working = np.isin(order, topology.working)
    for group in (working & topology.semi, working & ~topology.semi):
        order[group] = natural[group[natural]]
    if topology.n_branches > 1 or not topology.is_symmetric_under(order):
        return model
    model.emission.reorder(order)
    return Parameters(model.chain.reordered(order), model.emission)


def blind_spots(
    chain: Chain, totals: TrainingTotals, max_duration: int | None
) -> Iterator[Warning]:
    if chain.topology.failure is not None and not totals.n_not_alive:
        yield UserWarning(
            "No training unit failed, so the data say nothing about when failure comes. Do not "
            "rely on this model's remaining life until it is fitted with some failed units."
        )
    limit = chain.max_duration
    for state, law in enumerate(chain.sojourn):
        if law is None:
            continue
        # A table has no mass beyond its end; stays that want more pile up in its last cell.
        if isinstance(law, Nonparametric):
            cut_off = 0.0 if max_duration is None else float(law.pmf(limit, limit))
        else:
            cut_off = float(law.tail(limit + 1))
        # A law can have a long thin tail that the limit trims without pressing on any stay.
        if cut_off > CUT_OFF_WARNING and law.tail(int(0.9 * limit) + 1, limit) > 0.02:
            yield UserWarning(
                f"max_duration={limit} cuts off about {cut_off:.0%} of the stays in state {state}, "
                "so the model takes them to be shorter than they are. Raise max_duration."
            )
            return
