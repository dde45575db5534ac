"""RULRegressor with its defaults on measured data, beside the tools that a user would pick.

Usage: bench_measured.py [sets] [disks] [cmapss] [pulled] [threshold] [--seeds=N]; all parts and
3 seeds by default. Times are processor seconds on one thread.
"""

import sys
import warnings
from time import process_time

import numpy as np
import pandas as pd
from bench_rul import ours as turbofan_model
from bench_rul import score_test_engines
from harness import cmapss, print_machine, print_table
from measured import IDS, SCORED_SETS, folds, history_features, load, rival_predictions
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import log_loss
from sklearn.metrics import root_mean_squared_error as rmse
from threadpoolctl import threadpool_limits

from skrel import RULRegressor
from skrel.metrics import interval_coverage

RIVALS = ("age", "extra trees", "boosting")


def measured_sets(seeds):
    rows = []
    for name in SCORED_SETS:
        data, scores = load(name), []
        known = data.y.notna().to_numpy()
        truth = data.y[known].to_numpy()
        late = truth <= 0.3 * (truth + data.age[known].to_numpy())
        for seed in seeds:
            found = pd.DataFrame(np.nan, data.y.index, ["ours", *RIVALS, "low", "high", "flagged"])
            for train, test in folds(data):
                model = RULRegressor(regime_cols=data.settings or None, random_state=seed, **IDS)
                model.fit(data.X[train], data.y[train])
                found.loc[test, "ours"] = model.predict(data.X[test])
                found.loc[test, ["low", "high"]] = model.predict_interval(data.X[test])
                found.loc[test, "flagged"] = 1.0 * (model.diagnose(data.X[test]).status != "ok")
                for rival, life in rival_predictions(data, train, test, seed).items():
                    found.loc[test, rival] = life
            bounds = found.loc[known, ["low", "high"]].to_numpy()
            scores.append(
                [
                    *(rmse(truth, found[method][known]) for method in ("ours", *RIVALS)),
                    interval_coverage(truth, bounds),
                    interval_coverage(truth[late], bounds[late]),
                    100 * found.flagged.mean(),
                ]
            )
        means = np.mean(scores, axis=0)
        rows.append([name, *means[:4], means[0] / means[1:4].min(), *means[4:]])
    overall = np.array([row[5:] for row in rows])
    rows.append(["All", *"----", np.exp(np.log(overall[:, 0]).mean()), *overall[:, 1:].mean(0)])
    header = ["Set", "RMSE", *RIVALS, "over the best", "90% coverage", "last 30%", "flagged, %"]
    print_table("Every held-out row of known life; the overall ratio is geometric", header, rows)


def disks(seeds, days=28):
    data, scores = load("disks"), []
    watched = data.X.groupby("unit").time.transform("last") - data.X.time
    scored, fails = data.y.notna() | (watched >= days), data.y <= days
    for seed in seeds:
        risks, seconds, flagged = np.empty((len(fails), 2)), np.zeros(2), []
        for train, test in folds(data):
            start = process_time()
            model = RULRegressor(random_state=seed, **IDS).fit(data.X[train], data.y[train])
            middle = process_time()
            features = history_features(data, train)
            peer = HistGradientBoostingClassifier(max_leaf_nodes=15, max_bins=63, random_state=seed)
            peer.fit(features[train & scored], fails[train & scored])
            seconds += middle - start, process_time() - middle
            risks[test, 0] = 1 - model.predict_survival_function(data.X[test], [days])[:, 0]
            risks[test, 1] = peer.predict_proba(features[test])[:, 1]
            flagged.append(100 * (model.diagnose(data.X[test]).status != "ok").mean())
        losses = [log_loss(fails[scored], risk) for risk in risks[scored].T]
        scores.append([*losses, *seconds / 3, np.mean(flagged)])
    ours, theirs, our_time, their_time, flagged = np.mean(scores, axis=0)
    header = ["log-loss", "boosting", "ratio", "fit, s", "boosting", "ratio", "flagged, %"]
    row = [ours, theirs, ours / theirs, our_time, their_time, our_time / their_time, flagged]
    print_table(f"disks: failure within {days} days", header, [row])


def pulled(seeds):
    """Two thirds of the training engines teach, and the rest are scored on their whole lives."""
    rows = []
    for subset in ("FD001", "FD003"):
        data, scores = cmapss(subset), []
        X, y = data.X_train, data.y_train
        unit = X.index.get_level_values("unit").to_numpy()
        for seed in seeds:
            rng, test = np.random.default_rng(seed), unit % 3 == seed % 3
            is_pulled = (rng.permutation(unit.max() + 1) < 0.85 * unit.max())[unit]
            seen = ~test & (y >= is_pulled * rng.integers(10, 41, unit.max() + 1)[unit])
            near, row = (y[test] < 50).to_numpy(), []
            for kept in (seen, seen & ~is_pulled):
                model = turbofan_model(random_state=seed).fit(X[kept], y.mask(is_pulled)[kept])
                life, bounds = model.predict(X[test]), model.predict_interval(X[test])
                row += [rmse(y[test][near], life[near]), rmse(y[test], life)]
                row.append(interval_coverage(y[test][near], bounds[near]))
            scores.append(row)
        rows.append([subset, *np.mean(scores, axis=0)[[0, 3, 2, 5, 1, 4]]])
    names = ("RMSE under 50", "90% coverage there", "RMSE, all rows")
    header = ["Subset", *(part for name in names for part in (name, "dropped"))]
    print_table("85% of engines pulled 10 to 40 cycles before failure", header, rows)


def wiener(train, test, column, level):
    """Mean and 90% interval of a linear Wiener process with a normal drift for each unit."""

    def totals(table):
        first = table.groupby("unit")[["time", column]].transform("first")
        return (table.time - first.time).to_numpy(), (table[column] - first[column]).to_numpy()

    steps = train.groupby("unit")[["time", column]].diff().dropna()
    last = ~train.unit.duplicated(keep="last").to_numpy()
    spans, rises = (total[last] for total in totals(train))
    slopes = pd.Series(rises / spans, train.unit[last])[train.unit[steps.index]].to_numpy()
    diffusion = np.sum((steps[column] - slopes * steps.time) ** 2 / steps.time)
    diffusion /= len(steps) - last.sum()

    def loss(point):
        variance = np.exp(point[1]) + diffusion / spans
        return np.sum(np.log(variance) + (rises / spans - point[0]) ** 2 / variance)

    start = [np.mean(rises / spans), np.log(np.var(rises / spans))]
    prior_mean, log_variance = minimize(loss, start, method="Nelder-Mead").x
    elapsed, risen = totals(test)
    variance = 1 / (np.exp(-log_variance) + elapsed / diffusion)
    drift = (variance * (prior_mean * np.exp(-log_variance) + risen / diffusion))[:, None]
    left, variance = np.maximum(level - test[column].to_numpy(), 1e-9)[:, None], variance[:, None]
    times = left / abs(prior_mean) * np.geomspace(0.02, 20, 400)
    spread = np.sqrt(variance * times**2 + diffusion * times)
    mirrored = -((2 * variance * left / diffusion + drift) * times + left) / spread
    mirrored = log_ndtr(mirrored) + 2 * left * (drift + variance * left / diffusion) / diffusion
    reached = ndtr((drift * times - left) / spread) + np.exp(np.minimum(mirrored, 0))
    mean = times[:, 0] + np.trapezoid(1 - reached, times)
    bounds = [np.interp([0.05, 0.95], *pair) for pair in zip(reached, times, strict=True)]
    return mean, np.array(bounds)


def wiener_fleet(seed, n_units=60, level=10.0):
    """The rival's own model."""
    rng = np.random.default_rng(seed)
    moves = rng.normal(0.1, 0.02, (n_units, 1)) + 0.08 * rng.standard_normal((n_units, 600))
    paths, parts = moves.cumsum(axis=1) - moves[:, :1], []
    for unit, path in enumerate(paths):
        stop = np.argmax(path >= level)
        life = np.interp(level, path[stop - 1 : stop + 1], [stop - 1, stop])
        time = np.arange(stop)
        parts.append(
            pd.DataFrame({"unit": unit, "time": time, "wear": path[:stop], "y": life - time})
        )
    table = pd.concat(parts, ignore_index=True)
    return table.drop(columns="y"), table.y, table.unit % 3, {"wear": level}


def threshold(seeds):
    """Training histories are cut at 60% of the shortest life, so that none has failed."""
    rows = []
    for name in ("virkler", "lasers", "simulated Wiener fleet"):
        scores = []
        for seed in seeds:
            if name.startswith("simulated"):
                X, y, fold, limit = wiener_fleet(seed)
            else:
                X, y, fold, limit = (load(name)[key] for key in ("X", "y", "fold", "threshold"))
            young, found = X.time <= 0.6 * (X.time + y).min(), np.full((len(X), 2, 3), np.nan)
            for test in (fold == k for k in np.unique(fold[y.notna()])):
                train = X[young & ~test]
                model = RULRegressor(threshold=limit, random_state=seed, **IDS)
                model.fit(train, np.full(len(train), np.nan))
                found[test, 0] = np.c_[model.predict(X[test]), model.predict_interval(X[test])]
                found[test, 1] = np.column_stack(wiener(train, X[test], *next(iter(limit.items()))))
            truth, found = y.dropna(), found[y.notna()]
            errors = [rmse(truth, found[:, k, 0]) for k in (0, 1)]
            scores.append([*errors, *(interval_coverage(truth, found[:, k, 1:]) for k in (0, 1))])
        rows.append([name, *np.mean(scores, axis=0)])
    header = ["Set", "RMSE", "Wiener", "90% coverage", "Wiener"]
    print_table("A threshold and no failures; whole held-out lives are scored", header, rows)


if __name__ == "__main__":
    parts = {"sets": measured_sets, "disks": disks, "cmapss": score_test_engines}
    parts |= {"pulled": pulled, "threshold": threshold}
    options = [int(word.partition("=")[2]) for word in sys.argv if word.startswith("--seeds=")]
    warnings.simplefilter("ignore", UserWarning)  # flagged rows are counted instead
    print_machine()
    with threadpool_limits(1):
        for part in [word for word in sys.argv[1:] if not word.startswith("--")] or parts:
            parts[part](range(*options or [3]))
