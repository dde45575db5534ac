"""Reproduces the two studies in the paper on R's hhsmm."""

import warnings

import numpy as np
from bench_rul import SETTINGS
from harness import CMAPSS_IDS, CMAPSS_SENSORS, all_turbofans, print_table
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from skrel import HybridSemiMarkovHMM, predict_interval
from skrel.durations import Gamma
from skrel.emissions import Gaussian
from skrel.metrics import interval_coverage, interval_width, state_homogeneity
from skrel.preprocessing import BaselineRemover, RegimeScaler

TRANSMAT = np.array([[0.8, 0.1, 0.1], [0.5, 0, 0.5], [0.1, 0.2, 0.7]])
KINDS = {
    "Hybrid": ([False, True, False], "0.919, 0.856, 0.755"),
    "Markov": (False, "0.924, 0.861, 0.840"),
    "Semi-Markov": (True, "0.923, 0.807, 0.736"),
    "The true model": (None, ""),
}


def known_model(transmat):
    variances = [[3.8, 4.9], [4.3, 4.2, 5.4], [4.5, 6.1]]
    return HybridSemiMarkovHMM.from_params(
        startprob=[1, 0, 0],
        transmat=transmat,
        sojourn=[None, Gamma(3, 10), None],
        emission=Gaussian.from_params(
            weights=[[0.3, 0.7], [0.2, 0.3, 0.5], [0.5, 0.5]],
            means=[np.c_[means] for means in ([7, 8], [10, 9, 11], [12, 14])],
            covariances=[np.c_[entries] for entries in variances],
        ),
        unit_col=0,
    )


def as_r_draws_it():
    """The transitions of the paper's data, and the steps for each of its `nsim`.

    R's simulator makes `nsim` moves, those of a state to itself included, and after each holds
    a Markov state for a whole geometric stay. That squares the chance of leaving it.
    """
    leaving = 1 - TRANSMAT.diagonal()
    visits = np.linalg.matrix_power(TRANSMAT, 200)[0]
    stays = np.where(leaving < 1, 1 / leaving, Gamma(3, 10).mean())
    return np.eye(3) + leaving[:, None] * (TRANSMAT - np.eye(3)), visits @ stays


def simulated_example(title, transmat, steps_per_move, n_repeats=20):
    """The paper shows one draw; ours differ, so the spread over draws is given too."""
    truth = known_model(transmat)

    def draw(moves, rng):
        parts = [truth.sample(1, round(n * steps_per_move), random_state=rng) for n in moves]
        tables = [X + np.array([unit, 0]) for unit, (X, _) in enumerate(parts)]
        return np.vstack(tables), np.concatenate([states for _, states in parts])

    scores = {kind: [] for kind in KINDS}
    for seed in range(n_repeats):
        rng = np.random.default_rng(seed)
        (train, _), (test, states) = draw([50, 40, 30, 70], rng), draw([80, 45, 20, 35], rng)
        for kind, (semi, _) in KINDS.items():
            model = truth
            if semi is not None:
                model = HybridSemiMarkovHMM(
                    3, semi=semi, emission=Gaussian(2), unit_col=0, n_init=1, random_state=0
                )
                model.fit(train)
            scores[kind].append(state_homogeneity(states, model.predict(test)))
    rows = [
        [
            kind,
            *(", ".join(f"{v:.2f}" for v in f(scores[kind], axis=0)) for f in (np.mean, np.std)),
            paper,
        ]
        for kind, (_, paper) in KINDS.items()
    ]
    header = ["Fit", "mean", "standard deviation", "paper"]
    print_table(f"Homogeneity by state over {n_repeats} draws, {title}", header, rows)


def turbofan_study():
    model = HybridSemiMarkovHMM(
        5,
        topology="left_to_right",
        emission=Gaussian("auto"),
        n_jobs=-1,
        random_state=0,
        **CMAPSS_IDS,
    ).fit(all_turbofans("X_train")[CMAPSS_SENSORS])
    X = all_turbofans("X_test")[CMAPSS_SENSORS]
    last = ~X.index.get_level_values("unit").duplicated(keep="last")
    truth, rows = all_turbofans("y_test")[last], []
    papers = {
        ("viterbi", "mean"): 0.796,
        ("viterbi", "max"): 0.543,
        ("filtered", "mean"): 0.864,
        ("filtered", "max"): 0.721,
    }
    for (state, method), paper in (papers | {("filtered", "exact"): ""}).items():
        bounds = model.predict_interval(X, 0.95, method=method, state=state)[last]
        rows.append(
            [f"{method}, {state}", interval_coverage(truth, bounds), interval_width(bounds), paper]
        )
    prepared = make_pipeline(
        RegimeScaler(SETTINGS, **CMAPSS_IDS),
        BaselineRemover(**CMAPSS_IDS),
        clone(model).set_params(emission=Gaussian(1, "diag")),
    ).fit(all_turbofans("X_train")[SETTINGS + CMAPSS_SENSORS])
    X = all_turbofans("X_test")[SETTINGS + CMAPSS_SENSORS]
    bounds = predict_interval(prepared, X, 0.95)[last]
    name = "exact, with regimes and baselines removed"
    rows.append([name, interval_coverage(truth, bounds), interval_width(bounds), ""])
    title = f"95% intervals, {last.sum()} engines, components {model.emission_.n_components_}"
    print_table(title, ["Method", "coverage", "mean width", "paper's coverage"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # short sequences press on max_duration, as in the paper
    simulated_example("as R's simulator makes them", *as_r_draws_it())
    simulated_example("from the model as written", TRANSMAT, 1)
    turbofan_study()
