"""The EM driver: several starts, the best run, its history and when to stop."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from skrel._core.progress import ProgressBar

Model = TypeVar("Model")
Statistics = TypeVar("Statistics")

#: Near a saddle EM can gain less than ``tol`` for dozens of iterations and then climb again. So
#: the best runs go on until this many iterations at their present pace would gain less than that.
PLATEAU_ITERATIONS = 100
#: How many runs do so, since the leader on a plateau need not be the leader beyond it.
N_FINALISTS = 2
#: A run is dropped once PLATEAU_ITERATIONS at its present pace would not catch up with the best,
#: but not in its first iterations, whose gains say little.
MIN_ITERATIONS = 5


@dataclass
class EMRun(Generic[Model, Statistics]):
    """EM from one start."""

    model: Model
    #: The log-likelihood of a model, and its expected statistics.
    expect: Callable[[Model], tuple[float, Statistics]]
    maximize: Callable[[Model, Statistics], Model]
    #: The log-likelihood after each iteration.
    history: list[float] = field(default_factory=list)
    #: What the last iteration changed in the log-likelihood.
    gain: float = np.inf
    converged: bool = False

    def __post_init__(self) -> None:
        self.log_likelihood, self.statistics = self.expect(self.model)

    def iterate(self) -> None:
        before = self.log_likelihood
        self.model = self.maximize(self.model, self.statistics)
        self.log_likelihood, self.statistics = self.expect(self.model)
        self.gain = abs(self.log_likelihood - before)
        self.history.append(self.log_likelihood)


def run_em(
    start: Callable[[int], EMRun[Model, Statistics]],
    *,
    n_rows: int,
    n_init: int,
    max_iter: int,
    tol: float,
    verbose: int,
    prefer_converged: bool = False,
) -> EMRun[Model, Statistics]:
    """Runs EM from ``start(0)`` to ``start(n_init - 1)`` and keeps the likeliest result.

    A run has converged if its last iteration gained less than ``tol`` per row. With
    ``prefer_converged``, such a run beats any that ``max_iter`` cut short.
    """
    enough = tol * n_rows

    def climb(run: EMRun[Model, Statistics], least_gain: float, rival: float) -> None:
        while len(run.history) < max_iter and run.gain >= least_gain:
            behind = run.log_likelihood + PLATEAU_ITERATIONS * run.gain < rival
            if behind and tol and len(run.history) >= MIN_ITERATIONS:
                break
            run.iterate()
            bar.set_postfix_str(f"log-likelihood per row {run.log_likelihood / n_rows:.5f}", False)
            bar.update()
        run.converged = bool(run.gain < enough)

    def rank(run: EMRun[Model, Statistics]) -> tuple[bool, float]:
        return prefer_converged and run.converged, run.log_likelihood

    finalists: list[EMRun[Model, Statistics]] = []
    with ProgressBar(desc="EM", disable=not verbose) as bar:
        for attempt in range(n_init):
            run = start(attempt)
            climb(run, enough, finalists[0].log_likelihood if finalists else -np.inf)
            finalists = sorted([*finalists, run], key=rank, reverse=True)[:N_FINALISTS]
        for run in finalists:
            if run.converged:
                climb(run, enough / PLATEAU_ITERATIONS, -np.inf)
    return max(finalists, key=rank)
