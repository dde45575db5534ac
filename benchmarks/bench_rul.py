"""RULRegressor with its defaults, beside default boosting on history features.

Usage: bench_rul.py [cmapss] [simulated] [suspended] [streaming]; all by default.
"""

import pickle
import sys
import warnings
from time import process_time

import numpy as np
import pandas as pd
from harness import CMAPSS_IDS, best_times, cmapss, print_machine, print_table
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import root_mean_squared_error as rmse
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from skrel import FleetMonitor, ReadingWarning, RULRegressor
from skrel.datasets import make_degradation
from skrel.metrics import interval_coverage, interval_score, interval_width, nasa_score
from skrel.model_selection import UnitKFold
from skrel.preprocessing import HistoryFeatures, RegimeScaler

SUBSETS, SEEDS, CAP = ("FD001", "FD002", "FD003", "FD004"), (0, 1, 2), 125
SETTINGS = ["setting_1", "setting_2", "setting_3"]
FLEETS = {
    "exponential wear, 100 lives of 200, 3 regimes, 2 modes": {
        "n_units": 100,
        "n_regimes": 3,
        "n_fault_modes": 2,
    },
    "shocks, 20 lives of 50, 3 sensors": {
        "n_units": 20,
        "physics": "shock",
        "mean_life": 50,
        "n_sensors": 3,
    },
    "linear wear, 50 lives of 5,000, gaps, heavy tails, useless sensors": {
        "n_units": 50,
        "physics": "linear",
        "mean_life": 5000,
        "n_sensors": 6,
        "n_useless_sensors": 4,
        "noise_df": 3,
        "skip_rate": 0.2,
        "missing_rate": 0.05,
    },
}


class Baseline(RegressorMixin, BaseEstimator):
    """Boosting on regime-scaled history features; uncapped, its target is log(life + 5% of one)."""

    def __init__(self, regime_cols, max_rul=None, life=200, random_state=0):
        self.regime_cols, self.max_rul = regime_cols, max_rul
        self.life, self.random_state = life, random_state

    def fit(self, X, y):
        spans = np.round(np.array([0.05, 0.15, 0.4]) * self.life)
        history = HistoryFeatures(spans, baseline_rows=int(spans[1]), **CMAPSS_IDS)
        self.features_ = make_pipeline(RegimeScaler(self.regime_cols, **CMAPSS_IDS), history)
        features = self.features_.fit_transform(X)
        slowest = (f"mean_{spans[2]:g}", f"drift_{spans[2]:g}")
        self.columns_ = [name for name in features if not name.endswith(slowest)]
        target = np.minimum(y, self.max_rul) if self.max_rul else np.log(y + self.life / 20)
        self.trees_ = HistGradientBoostingRegressor(random_state=self.random_state)
        self.trees_.fit(features[self.columns_], target)
        return self

    def predict(self, X):
        output = self.trees_.predict(self.features_.transform(X)[self.columns_])
        return np.clip(output if self.max_rul else np.exp(output) - self.life / 20, 0, self.max_rul)


def baseline_intervals(data, life):
    """95% intervals from out-of-fold residuals in 8 bins of the prediction."""
    folds = UnitKFold(5, unit_col="unit")
    held_out = cross_val_predict(Baseline(SETTINGS), data.X_train, data.y_train, cv=folds)
    edges = np.quantile(held_out, np.arange(1, 8) / 8)
    residuals = (data.y_train - held_out).groupby(np.digitize(held_out, edges))
    margins = residuals.quantile([0.025, 0.975]).unstack().to_numpy()
    return np.maximum(life[:, None] + margins[np.digitize(life, edges)], 0)


def ours(regime_cols=SETTINGS, **params):
    return RULRegressor(regime_cols=regime_cols, **CMAPSS_IDS | {"random_state": 0} | params)


def last_rows(X):
    return ~X.index.get_level_values("unit").duplicated(keep="last")


def timed_fit(model, data):
    start = process_time()
    model.fit(data.X_train, data.y_train)
    return process_time() - start


def score_test_engines(seeds=SEEDS):
    rows, truths, our_bounds, their_bounds = [], [], [], []
    for subset in SUBSETS:
        data = cmapss(subset)
        last = last_rows(data.X_test)
        truth, results, bounds = data.y_test.to_numpy()[last], [], []
        capped = np.minimum(truth, CAP)
        for seed in seeds:
            for make in (ours, Baseline):
                model, raw = (make(SETTINGS, max_rul=cap, random_state=seed) for cap in (CAP, None))
                seconds = timed_fit(model, data)
                life = model.predict(data.X_test)[last]
                raw_life = raw.fit(data.X_train, data.y_train).predict(data.X_test)[last]
                results.append(
                    [rmse(capped, life), nasa_score(capped, life), rmse(truth, raw_life), seconds]
                )
                if make is ours:
                    bounds.append(raw.predict_interval(data.X_test, 0.95)[last])
        means = np.reshape(results, (len(seeds), 2, -1)).mean(axis=0)
        rows.append([subset, *means.T.ravel(), means[0, 3] / means[1, 3]])
        truths.append(truth)
        our_bounds.append(np.array(bounds))
        their_bounds.append(baseline_intervals(data, raw_life)[None])
    rows.append(["Mean", *np.mean([row[1:] for row in rows], axis=0)])
    names = [
        part
        for name in ("capped RMSE", "NASA score", "raw RMSE", "fit, s")
        for part in (name, "baseline")
    ]
    print_table("Test engines, mean over seeds, one thread", ["Subset", *names, "time ratio"], rows)

    truth, rows = np.concatenate(truths), []
    for name, bounds in (("RULRegressor", our_bounds), ("Baseline", their_bounds)):
        scores = [
            [interval_coverage(truth, b), interval_width(b), interval_score(truth, b, 0.95)]
            for b in np.concatenate(bounds, axis=1)
        ]
        rows.append([name, *np.mean(scores, axis=0)])
    print_table(
        f"Raw 95% intervals, {len(truth)} engines",
        ["Model", "coverage", "width", "interval score"],
        rows,
    )
    model = ours(max_rul=CAP).fit(cmapss("FD001").X_train)
    print(f"\nFD001's saved model: {len(pickle.dumps(model)) / 1e6:.1f} MB")


def simulated():
    rows = []
    for name, params in FLEETS.items():
        results, life = [], params.get("mean_life", 200)
        for seed in SEEDS:
            data = make_degradation(**params, n_test_units=200, random_state=seed)
            X, y = data.X_test, data.y_test
            model = ours(data.setting_names).fit(data.X_train, data.y_train)
            peer = Baseline(data.setting_names, life=life).fit(data.X_train, data.y_train)
            predicted, bounds = model.predict(X), model.predict_interval(X, 0.9)
            groups = (predicted >= 0, predicted < 0.25 * life, predicted > 0.75 * life)
            covered = [interval_coverage(y[rows], bounds[rows]) for rows in groups]
            results.append([rmse(y, predicted), rmse(y, peer.predict(X)), *covered])
        rows.append([name, *np.mean(results, axis=0)])
    header = ["Fleet", "raw RMSE", "baseline", "90% coverage", "near failure", "far from it"]
    print_table("Every row of 200 new units, mean of 3 fleets", header, rows)


def suspended():
    """The test units' whole lives are scored, because cut ones over-represent long lives."""
    results = {"All run to failure": [], "Half suspended": [], "Those dropped": []}
    for seed in SEEDS:
        whole = make_degradation(200, n_test_units=1, random_state=seed)
        in_test = whole.X_train.index.get_level_values("unit") > 100
        X, y = whole.X_train[~in_test], whole.y_train[~in_test]
        age = X.index.get_level_values("cycle")
        life = y + age
        limit = life.groupby("unit").first().median()
        fits = [
            (X, y),
            (X[age <= limit], y.mask(life > limit)[age <= limit]),
            (X[life <= limit], y[life <= limit]),
        ]
        for scores, training in zip(results.values(), fits, strict=True):
            model, truth = ours(whole.setting_names).fit(*training), whole.y_train[in_test]
            predicted = model.predict(whole.X_train[in_test])
            covered = interval_coverage(truth, model.predict_interval(whole.X_train[in_test]))
            scores.append([rmse(truth, predicted), np.mean(predicted - truth), covered])
    rows = [[name, *np.mean(scores, axis=0)] for name, scores in results.items()]
    print_table(
        "Suspension at the median life",
        ["Training units", "RMSE", "mean error", "90% coverage"],
        rows,
    )


def streaming_seconds(model, data, n_units=10_000, n_rows=20):
    """Per row in a batch and of a call with many units; for one row, here and in a Pipeline."""
    young = data.X_test.query("cycle <= @n_rows").reset_index()
    copies = [young.assign(unit=young.unit + 100 * k) for k in range(n_units // 100)]
    fleet = pd.concat(copies).set_index(["unit", "cycle"])
    monitor, single = FleetMonitor(model), FleetMonitor(model)
    calls = iter([rows for _, rows in fleet.groupby("cycle")])
    rows = iter([data.X_train.iloc[[row]] for row in range(100)])
    peer = make_pipeline(StandardScaler(), HistGradientBoostingRegressor(random_state=0))
    peer.fit(data.X_train, data.y_train)
    first = data.X_train.head(1)
    seconds = best_times(
        {
            "batch": lambda: model.predict(data.X_test),
            "stream": lambda: monitor.update(next(calls)),
        },
        n_rows,
    )
    # Apart from the large calls, which would empty the processor's caches between these.
    small = best_times(
        {"ours": lambda: single.update(next(rows)), "peer": lambda: peer.predict(first)}, 100
    )
    return seconds["batch"] / len(data.X_test), seconds["stream"] / n_units, *small.values()


def streaming():
    data = cmapss("FD001")
    batch, stream, single, peer = streaming_seconds(ours(max_rul=CAP).fit(data.X_train), data)
    header = ["µs per row, batch", "10,000 units in one call", "ms for one row", "Pipeline"]
    print_table("Streaming", header, [[1e6 * batch, 1e6 * stream, 1e3 * single, 1e3 * peer]])


if __name__ == "__main__":
    parts = {"cmapss": score_test_engines} | {
        f.__name__: f for f in (simulated, suspended, streaming)
    }
    warnings.simplefilter("ignore", ReadingWarning)
    print_machine()
    with threadpool_limits(1):
        for part in sys.argv[1:] or parts:
            parts[part]()
