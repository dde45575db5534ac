"""Thirteen kinds of ordinary data on which an untuned dynamic hazard fit tends to diverge."""

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skrel import DynamicHazardClassifier
from skrel.datasets import make_drifting_hazard

IDS = {"unit_col": "unit", "time_col": "start"}
START_STOP = IDS | {"stop_col": "stop"}
METHODS = ["gma", "ekf", "ukf", "sma"]
LINKS = ["logit", "cloglog", "exponential"]
T = 20
#: What each kind asks of the simulator.
KINDS = {
    "plain": {},
    "rare events": {"hazard": 0.002},
    "unscaled": {},
    "heavy-tailed": {},
    "dummy without events": {},
    "duplicate column": {},
    "40 units": {},
    "empty period": {},
    "jump": {"path": np.c_[-4.5 + 3 * (np.arange(T) >= T / 2), np.tile([0.5, -0.5, 0], (T, 1))]},
    "tiny early risk sets": {},
    "high hazard": {"hazard": 0.5},
    "constant truth": {"drift": 0},
    "15 features": {"n_features": 15, "effect": 0.3, "drift": 0.05},
}


def make_hard(kind, seed):
    """Training rows and labels, and those of 1,500 other units."""
    n_train, rng = 40 if kind == "40 units" else 600, np.random.default_rng(seed)
    data = make_drifting_hazard(n_train + 1500, n_periods=T, random_state=seed, **KINDS[kind])
    X, y = data.X, data.y
    train, kept = (X["unit"] < n_train).to_numpy(), np.ones(len(y), dtype=bool)
    if kind == "unscaled":
        X[["x0", "x1", "x2"]] = X[["x0", "x1", "x2"]] * [1e4, 1e-4, 50] + [1e6, 0, 2000]
    elif kind == "heavy-tailed":
        X["x0"], X["x1"] = np.exp(2 * X["x0"]), X["x1"] / np.sqrt(rng.chisquare(2, len(y)) / 2)
    elif kind == "dummy without events":
        X["dummy"] = (rng.random(len(y)) < 0.03) & ~(train & (y == 1))
    elif kind == "duplicate column":
        X["copy"] = X["x0"]
    elif kind == "empty period":
        kept = X["start"] != 7
    elif kind == "tiny early risk sets":
        kept = (X["start"] > 3) | (X["unit"] < 3)
    return X[train & kept], y[train & kept], X[~train & kept], y[~train & kept]


def loss_ratio(kind, seed, *, weighted=False, **params):
    """Held-out log-loss over that of a static logistic regression, and the fitted model."""
    X, y, X_test, y_test = make_hard(kind, seed)
    weights = np.random.default_rng(seed).gamma(2, 0.5, len(y)) if weighted else None
    model = DynamicHazardClassifier(**IDS, random_state=seed, **params).fit(X, y, weights)
    features = X.columns.drop(["unit", "start"])
    static = make_pipeline(StandardScaler(), LogisticRegression())
    static.fit(X[features], y, logisticregression__sample_weight=weights)
    losses = model.predict_proba(X_test), static.predict_proba(X_test[features])
    return log_loss(y_test, losses[0]) / log_loss(y_test, losses[1]), model
