"""Known models and the data that they generate."""

import numpy as np
import pandas as pd

from skrel import HybridSemiMarkovHMM
from skrel.durations import Gamma
from skrel.emissions import Gaussian

IDS = {"unit_col": "unit", "time_col": "time"}


def wearing_model(**params):
    return HybridSemiMarkovHMM.from_params(
        startprob=[1, 0, 0, 0],
        transmat=np.eye(4, k=1) + np.diag([0, 0, 0, 1]),
        sojourn=[Gamma(10, 3), Gamma(8, 2), Gamma(6, 1.5), None],
        emission=Gaussian.from_params(
            means=[[[0, 0]], [[2, 1]], [[4, 3]], [[6, 6]]], covariances=[[np.eye(2)]] * 4
        ),
        failure_state=3,
        **IDS | params,
    )


def wearing_fleet(n_units=30, seed=0):
    return wearing_model().sample(n_units, random_state=seed)[0].reset_index()


def left_to_right(n_states=4, **params):
    return HybridSemiMarkovHMM(
        n_states, **{"topology": "left_to_right", "random_state": 0, **IDS} | params
    )


def hybrid_model():
    return HybridSemiMarkovHMM.from_params(
        startprob=[0.5, 0.3, 0.2],
        transmat=[[0.8, 0.1, 0.1], [0.4, 0, 0.6], [0.1, 0.2, 0.7]],
        sojourn=[None, Gamma(6, 2), None],
        emission=Gaussian.from_params(means=[[[0]], [[4]], [[8]]], covariances=[[[1]]] * 3),
        **IDS,
    )


def assert_monotone(model):
    assert np.isfinite(model.history_).all()
    assert np.diff(model.history_).min(initial=0) >= -1e-9 * np.abs(model.history_).max()


def inspections(n_units=300):
    rng, rows = np.random.default_rng(0), []
    for unit in range(n_units):
        changes = np.cumsum(rng.geometric([0.15, 0.25]))
        visits = np.append(0, np.cumsum(rng.integers(1, 5, 6)))
        rows += [(unit, time, int((changes <= time).sum())) for time in visits]
    return pd.DataFrame(rows, columns=[*IDS.values(), "grade"])
