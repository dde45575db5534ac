"""The measured run-to-failure sets, and the simple tools that a user would otherwise pick."""

import json
from functools import cache

import numpy as np
import pandas as pd
from harness import data_folder
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.utils import Bunch

IDS = {"unit_col": "unit", "time_col": "time"}
SCORED_SETS = (
    *("severson", "xjtu", "tju", "baumhofer", "nasa_cells", "virkler"),
    *("liquid_filters", "dust_filters", "milling", "femto", "plant"),
)


@cache
def load(name):
    folder = data_folder("measured")
    about = json.loads((folder / "sets.json").read_text("utf-8"))[name]
    table = pd.read_csv(folder / f"{name}.csv.gz").sort_values(["unit", "time"], ignore_index=True)
    X, level = table.drop(columns=["rul", "fold"]), about["threshold"]
    return Bunch(
        X=X,
        y=table.rul,
        fold=table.fold,
        settings=about["settings"],
        sensors=[c for c in X.columns[2:] if c not in about["settings"]],
        threshold=level and {level["column"]: level["value"]},
        age=X.time - X.groupby("unit").time.transform("first"),
    )


def folds(data):
    """Training and test rows, for each fold that has a known life to score."""
    tests = [data.fold == fold for fold in np.unique(data.fold)]
    return [(~test, test) for test in tests if data.y[test].notna().any()]


def history_features(data, train):
    """Age, settings, readings, baseline, three weighted means, and differences between those."""
    X = data.X
    rows = X[train & data.y.notna()].groupby("unit").size().median()
    readings = X[data.sensors].groupby(X.unit).ffill()
    early = readings.where(X.groupby("unit").cumcount() < max(0.05 * rows, 1))
    baseline = early.groupby(X.unit).expanding().mean().droplevel(0)
    fast, medium, slow = (
        readings.groupby(X.unit).ewm(span=max(share * rows, 1)).mean().droplevel(0)
        for share in (0.025, 0.1, 0.4)
    )
    settings = [pd.get_dummies(X[data.settings], dtype=float)] if data.settings else []
    parts = [data.age, *settings, readings, baseline, fast, medium, slow]
    parts += [fast - baseline, medium - baseline, fast - medium, medium - slow]
    features = pd.concat(parts, axis=1, ignore_index=True)
    return features.fillna(features[train].median()).to_numpy()


def rival_predictions(data, train, test, seed):
    """By age alone, extra trees and boosting, each fitted on the failed units."""
    failed, features = train & data.y.notna(), history_features(data, train)
    lives = (data.age + data.y)[failed].groupby(data.X.unit).first().to_numpy()
    left = lives - data.age[test].to_numpy()[:, None]
    found = {"age": np.maximum(left, 0).sum(axis=1) / np.maximum((left >= 0).sum(axis=1), 1)}
    small = failed.sum() < 500
    trees = ExtraTreesRegressor(60, max_features=0.33, min_samples_leaf=1 if small else 5)
    boosting = HistGradientBoostingRegressor(
        max_leaf_nodes=15, max_bins=63, min_samples_leaf=5 if small else 20
    )
    for name, model in (("extra trees", trees), ("boosting", boosting)):
        model.set_params(random_state=seed).fit(features[failed], data.y[failed])
        found[name] = np.maximum(model.predict(features[test]), 0)
    return found
