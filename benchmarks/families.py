"""The headline rows of the gamma-level, dynamic hazard and observed-state models."""

import warnings
from collections.abc import Iterator
from functools import partial

import bench_hazard
import bench_markov
import bench_ngss
import numpy as np
from backblaze import COUNTERS, MODELS, START_STOP, load
from floors import Machine, Row
from harness import best_times
from sklearn.linear_model import LogisticRegression, PoissonRegressor

from skrel import NGSSRegressor
from skrel.hazard import make_person_period
from skrel.hazard._fitting.rows import LocalRows
from skrel.markov._curves.renewal_kernel import recur
from skrel.ngss._filter import log_likelihood


def ngss_rows(machine: Machine) -> Iterator[Row]:
    times = bench_ngss.polio_times()
    glm = times.pop("statsmodels GLM")
    for name, seconds in times.items():
        yield Row(f"NGSS on polio, {name}", seconds, "statsmodels GLM", glm)

    n = 1_000_000
    X, y = bench_ngss.drifting_counts(n)
    peer, counts = PoissonRegressor(alpha=0, solver="newton-cholesky"), y.astype(float)
    inputs = counts, 0.3 * X[:, 0], np.ones(n), np.array([0, n]), np.log(0.8), 0.0, 0.0
    calls = {
        "ours": partial(NGSSRegressor().fit, X, y),
        "peer": partial(peer.fit, X, y),
        "filter": partial(log_likelihood, *inputs, np.empty((4, n))),
    }
    seconds = best_times(calls, repeats=3)
    yield Row("NGSS fit, a million counts", seconds["ours"], "PoissonRegressor", seconds["peer"])
    # Forward, a row reads 3 values and writes 4; backward, it reads 6 and writes 1.
    floor = machine.floor(fma=20 * n + 2 * y.sum(), special=3 * n, bytes=8 * 14 * n)
    yield Row("Its filter with the gradient, one pass", seconds["filter"], floor=floor)


def hazard_rows(machine: Machine) -> Iterator[Row]:
    X, y, fold = load()
    X, y = X[fold != 0], y[fold != 0]
    table = make_person_period(X, y, **START_STOP)
    expanded = np.ascontiguousarray(table.X[MODELS + COUNTERS])
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-8)
    calls = {"ours": partial(bench_hazard.fit, X, y), "peer": partial(peer.fit, expanded, table.y)}
    ours, theirs = best_times(calls, repeats=3).values()
    yield Row("Dynamic hazard fit, Backblaze", ours, "LogisticRegression", theirs)

    # The EKF reads each row a fixed number of times: for its step, and to check the result.
    model = bench_hazard.fit(X, y, method="ekf")
    spells, d = model._reader.spells(X, y), expanded.shape[1] + 1
    risk = model._reader.risk_sets(spells, None, model.n_periods_)
    ekf = LocalRows(*risk.packed(spells.panel.values)).filter(d, model._settings)
    seconds = best_times({"ekf": partial(ekf.run, *model._path.dynamics.matrices())})["ekf"]
    n = len(risk.rows)
    step = machine.floor(fma=n * (3 * d + d * (d + 1) / 2), special=2 * n, bytes=n * (8 * d - 3))
    check = machine.floor(fma=n * d, special=2 * n)
    yield Row("Its EKF, one run over the periods", seconds, floor=step + check)


def markov_rows(machine: Machine) -> Iterator[Row]:
    X = bench_markov.make_record()
    tasks = bench_markov.tasks(X, *bench_markov.fit_both(X))
    calls = {name: call for name, (call, target) in tasks.items() if target}
    seconds = best_times(calls | {"peer": tasks["pandas.crosstab"][0]})
    for name in calls:
        yield Row(f"Semi-Markov: {name}", seconds[name], "pandas.crosstab", seconds["peer"])

    n, width, pairs = 10_000, 256, np.argwhere(1 - np.eye(4)).copy()
    kernel = np.full((len(pairs), width + 1), 1 / (3 * width))
    seconds = best_times({"recur": partial(recur, pairs, kernel, np.ones((4, n)))})
    floor = machine.floor(fma=len(pairs) * width * (n - width / 2))
    yield Row("Renewal recursion, 12 laws of 256 steps, k = 10,000", seconds["recur"], floor=floor)


def rows(machine: Machine) -> list[Row]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The longest stay")
        return [*ngss_rows(machine), *hazard_rows(machine), *markov_rows(machine)]
