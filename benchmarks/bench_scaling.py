"""Growth of the time and peak memory of a fit and a prediction when the data grow tenfold."""

import warnings

import numpy as np
import pandas as pd
from harness import best_times, peak_memory, print_machine, print_table
from threadpoolctl import threadpool_limits

import skrel
from skrel.datasets import make_degradation

IDS = {"unit_col": "unit", "time_col": "cycle"}


def fleet(units, length):
    data = make_degradation(100 * units, n_test_units=1, mean_life=200 * length, random_state=0)
    return data.X_train[data.sensor_names], None


def record(units, length):
    unit, cycle = np.divmod(np.arange(200_000 * units * length), 2000 * length)
    state = np.cumsum(np.random.default_rng(0).random(len(unit)) < 0.1) % 4
    return pd.DataFrame({"unit": unit, "cycle": cycle, "state": state}), None


def counts(units, length):
    rng = np.random.default_rng(0)
    unit, cycle = np.divmod(np.arange(20_000 * units * length), 200 * length)
    X = pd.DataFrame(rng.normal(size=(len(unit), 3)), columns=list("abc")).assign(
        unit=unit, cycle=cycle
    )
    return X, rng.poisson(np.exp(1 + X.a / 3 + np.sin(cycle / 30 + unit) / 2))


def lifetimes(units, length):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000 * units, 3))
    return X, np.column_stack(
        [length * rng.weibull(1.5, len(X)) * np.exp(X[:, 0] / 3), rng.random(len(X)) < 0.8]
    )


def periods(units, length):
    """Everyone stays at risk, so that ten times the periods is ten times the rows."""
    rng = np.random.default_rng(0)
    unit, cycle = np.divmod(np.arange(100_000 * units * length), 20 * length)
    X = pd.DataFrame(rng.normal(size=(len(unit), 3)), columns=list("abc")).assign(
        unit=unit, cycle=cycle
    )
    return X, rng.random(len(X)) < 1 / (1 + np.exp(3 - X.a * np.sin(cycle / (6 * length))))


def hidden():
    return skrel.HybridSemiMarkovHMM(
        5, topology="left_to_right", max_iter=10, tol=0, random_state=0, **IDS
    )


CASES = {
    "HybridSemiMarkovHMM": (hidden(), fleet, "predict_rul"),
    "The same, with intervals at every row": (hidden(), fleet, "predict_interval"),
    "RULRegressor": (skrel.RULRegressor(random_state=0, **IDS), fleet, "predict_interval"),
    "NGSSRegressor": (skrel.NGSSRegressor(**IDS), counts, "predict"),
    "PiecewiseExponentialHazard": (
        skrel.PiecewiseExponentialHazard(n_intervals=30),
        lifetimes,
        "predict",
    ),
    "DynamicHazardClassifier": (skrel.DynamicHazardClassifier(**IDS), periods, "predict_proba"),
    "SemiMarkovReliability": (skrel.SemiMarkovReliability([0, 1, 2], **IDS), record, "predict"),
    "MarkovChain": (skrel.MarkovChain(2, **IDS), record, "predict_proba"),
}


def cost(model, method, X, y):
    def work():
        getattr(model.fit(X, y), method)(X)

    megabytes = peak_memory(work)
    seconds = best_times({"work": work}, repeats=1)["work"]
    return np.array(
        [best_times({"work": work}, 4)["work"] if seconds < 0.7 else seconds, megabytes]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_machine()
    rows = []
    with threadpool_limits(1):
        for name, (model, make, method) in CASES.items():
            usual, wide, long = (
                cost(model, method, *make(*size)) for size in ((1, 1), (10, 1), (1, 10))
            )
            rows.append(
                [name, *(f"{value:.3g}" for value in (*usual, *wide / usual, *long / usual))]
            )
    header = ["Estimator", "s", "MB", "10 x units: time", "memory", "10 x length: time", "memory"]
    print_table("Fit and predict, one thread", header, rows)
