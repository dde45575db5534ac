"""Held-out log-loss on the Backblaze disks: linear, drifting, expanded and boosted models.

Two tasks: new disks in the fitted periods, and forecasts of periods that no model has seen.
"""

import numpy as np
import pandas as pd
from backblaze import COUNTERS, MODELS, START_STOP, load
from harness import print_machine, print_table
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.feature_selection import VarianceThreshold
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer
from sklearn.utils import Bunch

from skrel import DynamicHazardClassifier
from skrel.hazard import make_person_period

FEATURES = MODELS + COUNTERS
#: Forecasts are fitted on the periods before this one.
CUT = 24
#: On the log scale of each counter. An error counter bends between no error and one.
KNOTS = np.array([[0, np.log(2), 11]] * 3 + [[0, 3, 7]]).T
BOOSTING = HistGradientBoostingClassifier(
    learning_rate=0.05,
    max_iter=300,
    max_leaf_nodes=15,
    min_samples_leaf=200,
    l2_regularization=10,
    early_stopping=False,
    random_state=0,
)
SPLINES = make_column_transformer(
    (SplineTransformer(knots=KNOTS, degree=1, include_bias=False), COUNTERS),
    remainder="passthrough",
    verbose_feature_names_out=False,
)
PAIRS = PolynomialFeatures(2, interaction_only=True, include_bias=False)
EXPANSIONS = {"splines": [SPLINES], "interactions": [PAIRS], "both": [SPLINES, PAIRS]}


def expanded_model(name: str, X: pd.DataFrame, **params: object) -> Pipeline:
    """Only the intercept and the disk models' own terms drift."""
    steps = [*map(clone, EXPANSIONS[name]), VarianceThreshold()]
    names = make_pipeline(*steps).set_output(transform="pandas").fit(X).get_feature_names_out()
    static = [column for column in names if column not in MODELS]
    model = DynamicHazardClassifier(**START_STOP | params, static_cols=static)
    return make_pipeline(*steps, model).set_output(transform="pandas")


def choose_expansion(X: pd.DataFrame, y: np.ndarray, validates: np.ndarray) -> str:
    held_out, losses = make_person_period(X[validates], y[validates], **START_STOP), {}
    for name in EXPANSIONS:
        model = expanded_model(name, X[~validates]).fit(X[~validates], y[~validates])
        losses[name] = log_loss(held_out.y, model.predict_proba(held_out.X))
    rows = [[name, f"{loss:.6f}"] for name, loss in losses.items()]
    print_table("Validation on a quarter of the training disks", ["Expansion", "Log-loss"], rows)
    return min(losses, key=losses.get)


def predict_all(
    X: pd.DataFrame, y: np.ndarray, test: Bunch, expansion: str, n_periods: int
) -> dict:
    """Each model's probabilities on the test table, from the first ``n_periods`` periods."""
    params = START_STOP | {"n_periods": n_periods}
    train = make_person_period(X, y, **params)
    linear = LogisticRegression(solver="newton-cholesky", tol=1e-8).fit(train.X, train.y)
    boosted = clone(BOOSTING).fit(train.X.assign(period=train.period), train.y)
    found = {
        "LogisticRegression": linear.predict_proba(test.X),
        "Boosting, regularised": boosted.predict_proba(test.X.assign(period=test.period)),
    }
    for name, model in {
        "Dynamic hazard, defaults": DynamicHazardClassifier(**params),
        "Dynamic hazard, order 2": DynamicHazardClassifier(**params, order=2),
        "Dynamic hazard, expanded": expanded_model(expansion, X, n_periods=n_periods),
    }.items():
        found[name] = model.fit(X, y).predict_proba(test.X)
    return {name: proba[:, 1] for name, proba in found.items()}


def predict_with_updates(X: pd.DataFrame, y: np.ndarray, test: Bunch) -> np.ndarray:
    """Each period from CUT on, by a model that has absorbed the training disks up to it."""
    model = DynamicHazardClassifier(**START_STOP | {"n_periods": CUT}).fit(X, y)
    proba, stops = np.full(len(test.y), np.nan), X.index.get_level_values("tstop")
    for period in range(CUT, START_STOP["n_periods"]):
        proba[test.period == period] = model.predict_proba(test.X[test.period == period])[:, 1]
        later = stops > period * START_STOP["period"]
        model.update(X[later], y[later], n_periods=1)
    return proba


def main() -> None:
    X, y, fold = load()
    X = X.set_index(["serial_number", "tstart", "tstop"])[FEATURES]
    test = make_person_period(X[fold == 0], y[fold == 0], **START_STOP)
    X, y, fold = X[fold != 0], y[fold != 0], fold[fold != 0]
    expansion = choose_expansion(X, y, fold == 1)

    found = predict_all(X, y, test, expansion, START_STOP["n_periods"])
    rows = [[n, f"{log_loss(test.y, p):.6f}", roc_auc_score(test.y, p)] for n, p in found.items()]
    print_table(
        f"Test disks, all periods (expansion: {expansion})", ["Model", "Log-loss", "AUC"], rows
    )

    found = predict_all(X, y, test, expansion, CUT)
    found["Defaults, updated after each period"] = predict_with_updates(X, y, test)
    windows = {
        f"Periods {CUT + 1} to {end}": (test.period >= CUT) & (test.period < end)
        for end in (CUT + 6, START_STOP["n_periods"])
    }
    rows = [
        [name, *(f"{log_loss(test.y[rows], proba[rows]):.6f}" for rows in windows.values())]
        for name, proba in found.items()
    ]
    rows.append(["Failures scored", *(test.y[rows].sum() for rows in windows.values())])
    print_table(f"Log-loss of forecasts from the first {CUT} periods", ["Model", *windows], rows)


if __name__ == "__main__":
    print_machine()
    main()
