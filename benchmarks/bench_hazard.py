"""Speed, memory and scaling of DynamicHazardClassifier on the Backblaze disks, on one thread."""

from functools import partial

import numpy as np
import pandas as pd
from backblaze import COUNTERS, MODELS, START_STOP, load
from harness import best_times, peak_memory, print_machine, print_table
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from threadpoolctl import threadpool_limits

from skrel import DynamicHazardClassifier
from skrel.hazard import make_person_period

VARIANTS = {
    "defaults (GMA)": {},
    "EKF": {"method": "ekf"},
    "UKF": {"method": "ukf"},
    "SMA": {"method": "sma", "random_state": 0},
    "GMA, order 2": {"order": 2},
}


def fit(X: pd.DataFrame, y: np.ndarray, **params: object) -> DynamicHazardClassifier:
    return DynamicHazardClassifier(**START_STOP, **params).fit(X, y)


def race(X: pd.DataFrame, y: np.ndarray, X_test: pd.DataFrame, y_test: np.ndarray) -> None:
    train, test = (make_person_period(*part, **START_STOP) for part in ((X, y), (X_test, y_test)))
    print(f"\nTrain: {len(train.y):,} disk-periods with {train.y.sum():,} failures")
    print(f"Test: {len(test.y):,} disk-periods with {test.y.sum():,} failures")
    print(f"Failures lost to binning: {train.n_lost_events + test.n_lost_events}")
    expanded = np.ascontiguousarray(train.X[MODELS + COUNTERS])
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-8)
    calls = {"LogisticRegression": partial(peer.fit, expanded, train.y)}
    calls |= {name: partial(fit, X, y, **params) for name, params in VARIANTS.items()}
    seconds = best_times(calls, repeats=3)
    rows = []
    for name, call in calls.items():
        model = call()
        rows_of_test = test.X[MODELS + COUNTERS].to_numpy() if model is peer else test.X
        proba = model.predict_proba(rows_of_test)[:, 1]
        scores = f"{log_loss(test.y, proba):.6f}", roc_auc_score(test.y, proba)
        rows.append([name, *scores, seconds[name], seconds[name] / seconds["LogisticRegression"]])
    title = "skrel starts from start-stop rows; LogisticRegression gets them already expanded"
    print_table(title, ["Model", "Test log-loss", "AUC", "Seconds", "Ratio"], rows)


def scaling(X: pd.DataFrame, y: np.ndarray) -> None:
    disks = pd.factorize(X["serial_number"])[0]
    copies = [X.assign(serial_number=f"{k}/" + X["serial_number"]) for k in range(10)]
    tables = {
        "every tenth disk": (X[disks % 10 == 0], y[disks % 10 == 0]),
        "all training disks": (X, y),
        "ten copies of them": (pd.concat(copies, ignore_index=True), np.tile(y, 10)),
    }
    calls = {name: partial(fit, *table) for name, table in tables.items()}
    seconds, rows, before = best_times(calls, repeats=2), [], None
    for name, (table, labels) in tables.items():
        # Counts 8 bytes for an id, which is less than its text takes.
        size, peak = 8 * (table.size + labels.size) / 1e6, peak_memory(calls[name])
        growth = "" if before is None else seconds[name] / before
        counts = f"{len(table):,}", calls[name]().n_iter_
        rows.append([name, *counts, seconds[name], growth, size, peak, peak / size])
        before = seconds[name]
    header = ["Data", "Rows", "Iterations", "Seconds", "Growth", "Input MB", "Extra MB", "Ratio"]
    print_table("Scaling with the defaults", header, rows)


if __name__ == "__main__":
    print_machine()
    X, y, fold = load()
    with threadpool_limits(1):
        race(X[fold != 0], y[fold != 0], X[fold == 0], y[fold == 0])
        scaling(X[fold != 0], y[fold != 0])
