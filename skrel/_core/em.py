"""The EM driver: restarts, the best run, its history and progress."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from tqdm.auto import tqdm

from skrel._core.typing import Floats

Model = TypeVar("Model")
Statistics = TypeVar("Statistics")


@dataclass
class EMResult(Generic[Model, Statistics]):
    model: Model
    #: Expected statistics and log-likelihood under ``model``.
    statistics: Statistics
    log_likelihood: float
    #: The log-likelihood after each iteration.
    history: Floats
    converged: bool


def run_em(
    start: Callable[[int], Model],
    expect: Callable[[Model], tuple[float, Statistics]],
    maximize: Callable[[Model, Statistics], Model],
    *,
    n_rows: int,
    n_init: int,
    max_iter: int,
    tol: float,
    verbose: int,
) -> EMResult[Model, Statistics]:
    """Runs EM from ``start(0)`` to ``start(n_init - 1)`` and keeps the likeliest result.

    A run stops once the log-likelihood per row changes by less than ``tol``.
    """

    def climb(model: Model, bar: tqdm) -> EMResult[Model, Statistics]:
        log_likelihood, statistics = expect(model)
        history: list[float] = []
        converged = False
        while len(history) < max_iter and not converged:
            before = log_likelihood
            model = maximize(model, statistics)
            log_likelihood, statistics = expect(model)
            history.append(log_likelihood)
            converged = abs(log_likelihood - before) < tol * n_rows
            bar.set_postfix_str(f"log-likelihood per row {log_likelihood / n_rows:.5f}", False)
            bar.update()
        if verbose:
            bar.total -= max_iter - len(history)
        return EMResult(model, statistics, log_likelihood, np.array(history), bool(converged))

    with tqdm(total=n_init * max_iter, desc="EM", disable=not verbose) as bar:
        runs = (climb(start(attempt), bar) for attempt in range(n_init))
        return max(runs, key=lambda run: run.log_likelihood)
