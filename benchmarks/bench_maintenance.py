"""Replacement costs, the coverage of failure counts, a backtest, and the time that they take.

Name any of turbofans, measured, counts, disks and speed to run only those parts.
"""

import sys
import time
import warnings

import measured
import numpy as np
import pandas as pd
from harness import CMAPSS_IDS, cmapss, print_machine, print_table
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from threadpoolctl import threadpool_limits

from skrel import RULRegressor
from skrel.datasets import make_degradation
from skrel.maintenance import ReplacementPolicy, backtest, forecast_failures
from skrel.maintenance._costs import Costs, Cycles, compare
from skrel.maintenance._counts import FailureCounts
from skrel.model_selection import UnitKFold

RATIOS = (3, 10, 50)
LARGE_SETS = ("severson", "xjtu", "tju", "baumhofer", "virkler", "liquid_filters", "dust_filters")
LEVELS = np.array([0.05, 0.95])


def fit_folds(model, X, y, folds):
    """For each fold: the fitted model, its training table and labels, and the held-out ones."""
    parts = [[(X.iloc[rows], y.iloc[rows]) for rows in fold] for fold in folds]
    return [(clone(model).fit(*train), train, test) for train, test in parts]


def turbofan_folds(subset):
    data = cmapss(subset)
    model = RULRegressor(regime_cols=data.setting_names, random_state=0, **CMAPSS_IDS)
    folds = UnitKFold(3, unit_col="unit", shuffle=True, random_state=0).split(data.X_train)
    return fit_folds(model, data.X_train, data.y_train, folds)


def measured_folds(name):
    data = measured.load(name)
    model = RULRegressor(regime_cols=data.settings or None, random_state=0, **measured.IDS)
    folds = [map(np.flatnonzero, fold) for fold in measured.folds(data)]
    return fit_folds(model, data.X, data.y, folds)


def held_out_summary(folds, ratio, interval):
    """The summary over all held-out units. Threshold and fixed age come from the other folds."""
    replays = []
    for model, train, test in folds:
        policy = ReplacementPolicy(FrozenEstimator(model), failure_cost=ratio, interval=interval)
        replays.append(policy.fit(*train)._replay(*test)[0])
    ways = {
        way: Cycles(
            *map(np.concatenate, zip(*(vars(r[way]).values() for r in replays), strict=True))
        )
        for way in replays[0]
    }
    return compare(ways, Costs(ratio, 1), LEVELS), ways["policy"].failed.sum()


def turbofans():
    rows = []
    for subset in ("FD001", "FD002", "FD003", "FD004"):
        folds = turbofan_folds(subset)
        summaries, failures = zip(*(held_out_summary(folds, r, 10) for r in RATIOS), strict=True)
        excess = [s.excess["policy"] for s in summaries] + [summaries[1].excess["best fixed age"]]
        rows.append([subset, *np.round(100 * np.array(excess), 1), " / ".join(map(str, failures))])
    rows.append(["Mean", *np.mean([row[1:-1] for row in rows], axis=0).round(1), ""])
    header = ["Subset", *(f"Ratio {r}" for r in RATIOS), "Fixed age, ratio 10", "Failures"]
    print_table("Cost above perfect foresight in %, a decision every 10 cycles", header, rows)


def decision_interval(data):
    """About a twentieth of a life, in whole gaps between rows."""
    gap = data.X.groupby("unit").time.diff().median()
    life = (data.age + data.y).groupby(data.X.unit).first().median()
    return float(gap * max(round(life / 20 / gap), 1))


def measured_sets():
    rows = []
    for name in LARGE_SETS:
        interval = decision_interval(measured.load(name))
        summary, failures = held_out_summary(measured_folds(name), 10, interval)
        percent = (100 * summary).round()
        ours = percent.loc["policy"]
        saving = f"{ours.saving:.0f} ({ours.saving_lower:.0f} to {ours.saving_upper:.0f})"
        rows.append(
            [name, interval, ours.excess, percent.excess["best fixed age"], saving, failures]
        )
    header = [
        "Set",
        "Interval",
        "Policy's excess",
        "Fixed age's",
        "Saving (90% interval)",
        "Failures",
    ]
    print_table("Held-out cost in %, a failure costing 10 replacements", header, rows)


def steady_fleet(seed, n_in_service, mean_life):
    """25 whole lives to train on, and units in service with the life that each has left.

    In a steady state a long life is met more often than a short one, and at any age alike.
    """
    rng = np.random.default_rng(seed)
    data = make_degradation(
        25 + 2 * n_in_service, n_test_units=0, n_sensors=4, mean_life=mean_life, random_state=seed
    )
    lives = data.units_train["life"].iloc[25:]
    met = lives[rng.random(len(lives)) < lives / (2 * lives.mean())]
    ages = pd.Series(rng.integers(1, met), met.index)
    unit, cycle = (data.X_train.index.get_level_values(level) for level in (0, 1))
    X = data.X_train[data.sensor_names]
    return X[unit <= 25], X[cycle <= ages.reindex(unit).to_numpy()], (met - ages).to_numpy()


def counts(n_fleets=100, times=(5, 15, 30)):
    results = []
    for seed in range(n_fleets):
        past, in_service, left = steady_fleet(seed, 1500, 60)
        model = RULRegressor(random_state=seed, **CMAPSS_IDS).fit(past)
        forecast = forecast_failures(model, in_service, times, random_state=seed)
        last = ~in_service.index.get_level_values("unit").duplicated(keep="last")
        risk = 1 - model.predict_survival_function(in_service, times)[last, :, None]
        lower, upper = FailureCounts.of(risk, [risk]).quantiles(LEVELS).T
        actual = (left[:, None] <= times).sum(axis=0)
        covered = (forecast.lower <= actual) & (actual <= forecast.upper)
        as_exact = (lower <= actual) & (actual <= upper)
        results.append(
            [actual, forecast.expected, forecast.upper - forecast.lower, covered, as_exact]
        )
    rows = [[t, *means] for t, means in zip(times, np.mean(results, axis=0).T, strict=True)]
    header = ["Horizon", "Actual", "Expected", "Width", "Coverage", "Without the model's error"]
    print_table(f"90% intervals for the count: means over {n_fleets} fleets", header, rows)


def disks():
    data = measured.load("disks")
    model = RULRegressor(random_state=0, **measured.IDS)
    policy = ReplacementPolicy(model, failure_cost=10, interval=7)
    cutoffs = [91, 126, 161, 196, 231]
    table = backtest(policy, data.X, data.y, cutoffs=cutoffs, horizon=28, random_state=0)
    table = table.reset_index()
    print_table("disks, 28 days after each cut-off", list(table), list(table.itertuples(False)))


def speed(n_units=100_000):
    past, in_service, _ = steady_fleet(0, 1000, 30)
    model = RULRegressor(random_state=0, **CMAPSS_IDS)
    policy = ReplacementPolicy(model, failure_cost=10, interval=3).fit(past)
    rows, sample = [], in_service.reset_index()
    for size in (n_units // 10, n_units):
        copies = [sample.assign(unit=sample.unit + 10_000 * k) for k in range(size // 1000)]
        X, seconds = pd.concat(copies, ignore_index=True), []
        for call in (
            policy.estimator_.predict,
            policy.plan,
            lambda X: forecast_failures(policy, X, [5, 10, 20], random_state=0),
        ):
            start = time.process_time()
            call(X)
            seconds.append(time.process_time() - start)
        rows.append([X.unit.nunique(), len(X), seconds[0], *(s / seconds[0] for s in seconds[1:])])
    header = ["Units", "Rows", "predict, seconds", "plan / predict", "forecast / predict"]
    print_table("Processor time on one thread", header, rows)


PARTS = {
    "turbofans": turbofans,
    "measured": measured_sets,
    "counts": counts,
    "disks": disks,
    "speed": speed,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_machine()
    with threadpool_limits(1):
        for part in sys.argv[1:] or PARTS:
            PARTS[part]()
