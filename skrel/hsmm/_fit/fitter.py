"""Runs EM from each start, and tidies the result."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skrel._core.em import EMRun, run_em
from skrel._core.warning import warn
from skrel.hsmm._fit.data import TrainingData
from skrel.hsmm._fit.steps import Parameters, Statistics, maximize
from skrel.hsmm._starts.labelling import FIRST_RANDOM_ATTEMPT
from skrel.hsmm._starts.starter import Starter

#: ``n_init="auto"`` makes as many starts as this many rows allow, within the two limits below.
#: They keep a small fit well under a second, and were checked with benchmarks/bench_hsmm_real.py.
AUTO_START_ROWS = 40_000
MOST_AUTO_STARTS = 12
FEWEST_AUTO_STARTS = FIRST_RANDOM_ATTEMPT - 1
#: A low max_iter asks for a quick fit, and cuts starts short before they can be compared.
ITERATIONS_PER_START = 15

HiddenRun: TypeAlias = EMRun[Parameters, Statistics]


@dataclass
class Fitter:
    data: TrainingData
    starter: Starter
    fixed: Collection[str]
    rng: np.random.Generator

    def fit(self, n_init: int | None, max_iter: int, tol: float, verbose: int) -> HiddenRun:
        """``n_init=None`` chooses the number of starts."""
        run = run_em(
            self._start,
            n_rows=self.data.totals.n_rows,
            n_init=n_init or (self._count_starts(max_iter) if tol else 1),
            max_iter=max_iter,
            tol=tol,
            verbose=verbose,
            prefer_converged=n_init is None,
        )
        if max_iter and not run.converged:
            warn(
                f"EM did not reach tol={tol:g} in max_iter={max_iter} iterations. The model is "
                "usable; raise max_iter or tol to let it converge.",
                ConvergenceWarning,
            )
        if not (self.starter.tells_states_apart or self.data.totals.n_labelled):
            _sort_states(run)
        return run

    def _count_starts(self, max_iter: int) -> int:
        starter, totals = self.starter, self.data.totals
        has_values = starter.transmat is not None or any(
            name.endswith("_init") and value is not None
            for name, value in starter.emission.get_params().items()
        )
        if has_values or not starter.clusters_rows or len(starter.topology.working) == 1:
            return 1
        by_size = min(max(AUTO_START_ROWS // totals.n_rows, FEWEST_AUTO_STARTS), MOST_AUTO_STARTS)
        return max(min(by_size, max_iter // ITERATIONS_PER_START), 1)

    def _start(self, attempt: int) -> HiddenRun:
        start = self.data.start(self.starter, attempt, self.rng)
        expectation = self.data.expectation(start)

        def expect(model: Parameters) -> tuple[float, Statistics]:
            statistics = expectation(model)
            return statistics.log_likelihood - model.emission.penalty(), statistics

        return EMRun(start, expect, partial(maximize, fixed=self.fixed))


def _sort_states(run: HiddenRun) -> None:
    """Puts the states that the topology does not tell apart in the emission's natural order."""
    model = run.model
    natural, topology = model.emission.state_order(), model.chain.topology
    if natural is None or topology.n_emissions < topology.n_states or topology.n_branches > 1:
        return
    order = np.arange(topology.n_states)
    working = np.isin(order, topology.working)
    for group in (working & topology.semi, working & ~topology.semi):
        order[group] = natural[group[natural]]
    if (np.diff(order) > 0).all() or not topology.is_symmetric_under(order):
        return
    model.emission.reorder(order)
    floor = None if model.midlife_floor is None else model.midlife_floor[order]
    run.model = replace(model, chain=model.chain.reordered(order), midlife_floor=floor)
    run.statistics = replace(run.expect(run.model)[1], log_likelihood=run.statistics.log_likelihood)
