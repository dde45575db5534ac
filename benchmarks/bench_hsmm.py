"""HybridSemiMarkovHMM on C-MAPSS FD001: speed beside hmmlearn, memory, and accuracy."""

import logging
import warnings
from functools import partial
from itertools import pairwise
from time import perf_counter

import numpy as np
from harness import (
    CMAPSS_IDS,
    CMAPSS_SENSORS,
    best_times,
    cmapss,
    peak_memory,
    print_machine,
    print_table,
)
from hmmlearn.hmm import GMMHMM, CategoricalHMM, GaussianHMM, PoissonHMM
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from skrel import HybridSemiMarkovHMM
from skrel.emissions import Categorical, Gaussian, Poisson
from skrel.preprocessing import BaselineRemover

N_ITER = 20
OURS = {"n_states": 5, "max_iter": N_ITER, "tol": 0, "n_init": 1, "random_state": 0, **CMAPSS_IDS}
THEIRS = {"n_iter": N_ITER, "tol": -np.inf, "implementation": "scaling", "random_state": 0}
CONTESTS = {
    "left to right, 3 full components / GMMHMM": (
        HybridSemiMarkovHMM(
            topology="left_to_right", max_duration=362, emission=Gaussian(3), **OURS
        ),
        GMMHMM(5, n_mix=3, covariance_type="full", **THEIRS),
    ),
    "all Markov, full / GaussianHMM": (
        HybridSemiMarkovHMM(semi=False, emission=Gaussian(), **OURS),
        GaussianHMM(5, covariance_type="full", **THEIRS),
    ),
    "all Markov, diagonal / GaussianHMM": (
        HybridSemiMarkovHMM(semi=False, emission=Gaussian(1, "diag"), **OURS),
        GaussianHMM(5, covariance_type="diag", **THEIRS),
    ),
    "all Markov, 20 labels / CategoricalHMM": (
        HybridSemiMarkovHMM(semi=False, emission=Categorical(), **OURS),
        CategoricalHMM(5, **THEIRS),
    ),
    "all Markov, 4 counts / PoissonHMM": (
        HybridSemiMarkovHMM(semi=False, emission=Poisson(), **OURS),
        PoissonHMM(5, **THEIRS),
    ),
}


def time_fit(fit, owner, method):
    """The median seconds between calls of a once-per-iteration method, and in all."""
    original, marks = getattr(owner, method), []

    def marked(*args):
        marks.append(perf_counter())
        return original(*args)

    setattr(owner, method, marked)
    try:
        total = best_times({"fit": fit}, repeats=1)["fit"]
    finally:
        setattr(owner, method, original)
    return np.median([b - a for a, b in pairwise(marks)]), total


def contests(sensors, thread_counts):
    """Each name, then seconds per iteration and per fit: ours by thread count, and the peer's."""
    lengths = sensors.groupby("unit").size().to_numpy()
    rng = np.random.default_rng(0)
    tables = {
        Gaussian: sensors,
        Categorical: sensors[["sensor_11"]].rank(pct=True).mul(19.99).astype(int),
        Poisson: sensors.iloc[:, :4].apply(lambda column: rng.poisson(np.exp(1 + column / 2))),
    }
    for name, (ours, theirs) in CONTESTS.items():
        family = type(ours.emission)
        X = tables[family]
        fits = [
            (partial(clone(ours).set_params(n_jobs=n).fit, X), family, "maximize")
            for n in thread_counts
        ]
        fits.append((partial(refit, theirs, X.to_numpy(), lengths), type(theirs), "_do_mstep"))
        yield name, *np.min([[time_fit(*fit) for fit in fits] for _ in range(3)], axis=0)


def standardized(data):
    sensors = data.X_train[CMAPSS_SENSORS]
    return (sensors - sensors.mean()) / sensors.std()


def speed(sensors):
    rows = [
        [name, one[0] / two[0], one[1], peer[1], peer[1] / one[1]]
        for name, one, two, peer in contests(sensors, [1, 2])
    ]
    header = ["Model / peer", "gain of two threads per iteration", "s per fit", "peer", "ratio"]
    print_table(f"Whole fits of {N_ITER} iterations, start included", header, rows)


def refit(model, *data):
    clone(model).fit(*data)


def memory(X):
    model = HybridSemiMarkovHMM(topology="left_to_right", **OURS)
    rows = [
        [limit, peak_memory(partial(model.set_params(max_duration=limit).fit, X))]
        for limit in (362, 3620)
    ]
    print_table(
        f"Peak memory of a fit; the input is {X.values.nbytes / 1e6:.1f} MB",
        ["max_duration", "MB"],
        rows,
    )


def accuracy(data):
    remover = BaselineRemover(**CMAPSS_IDS)
    model = HybridSemiMarkovHMM(
        5, topology="left_to_right", emission=Gaussian(1, "diag"), **CMAPSS_IDS
    )
    model.fit(remover.fit_transform(data.X_train[CMAPSS_SENSORS]))
    X = remover.transform(data.X_test[CMAPSS_SENSORS])
    last = ~X.index.get_level_values("unit").duplicated(keep="last")
    truth, rows = data.y_test.to_numpy()[last], []
    heuristics = [(m, s) for m in ("mean", "max") for s in ("filtered", "viterbi")]
    for method, state in [("exact", "filtered"), *heuristics]:
        life = model.predict_rul(X, method, state=state)[last]
        lower, upper = model.predict_interval(X, 0.95, method=method, state=state)[last].T
        errors = [np.minimum(life, cap) - np.minimum(truth, cap) for cap in (125, np.inf)]
        covered = np.mean((lower <= truth) & (truth <= upper))
        rmse = np.sqrt(np.mean(np.square(errors), axis=1))
        rows.append([f"{method}, {state}", *rmse, covered, np.mean(upper - lower)])
    print_table(
        "Test engines", ["Method", "capped RMSE", "raw RMSE", "95% coverage", "width"], rows
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.filterwarnings("ignore", "max_duration")
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    print_machine()
    fd001 = cmapss("FD001")
    sensors = standardized(fd001)
    with threadpool_limits(1):
        accuracy(fd001)
        speed(sensors)
        memory(sensors)
