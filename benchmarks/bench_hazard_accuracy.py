"""Held-out log-loss per unit and period at risk, on three clinical studies and Backblaze's disks.

The disks have two tasks: new disks in the fitted periods, and periods that no model has seen.
"""

import numpy as np
import pandas as pd
from backblaze import COUNTERS, MODELS, START_STOP, load
from harness import data_folder, print_machine, print_table
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.feature_selection import VarianceThreshold
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer, StandardScaler
from sklearn.utils import Bunch

from skrel import DynamicHazardClassifier
from skrel.hazard import make_person_period

#: The column of times, the event, the period in the times' unit, and the columns left out.
STUDIES = {
    "pbc": ("time", "status == 2", 180, ["id", "status"]),
    "veteran": ("time", "status == 1", 30, ["status"]),
    "mgus2": ("futime", "death == 1", 12, ["id", "death", "ptime", "pstat", "dxyr"]),
}
STUDY_ROLES = {"unit_col": "unit", "time_col": "start", "stop_col": "stop"}
N_FOLDS = 5
STATIC = "LogisticRegression"
BY_PERIOD = "The same with an indicator for each period"
VARIANTS = {
    "Defaults": {},
    'covariance_type="full"': {"covariance_type": "full"},
    "order=2": {"order": 2},
}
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


def predict(name: str, X: pd.DataFrame, y: np.ndarray, test: Bunch, roles: dict) -> np.ndarray:
    """A model's chances on a person-period table, after training on start-stop rows."""
    if name in VARIANTS:
        model = DynamicHazardClassifier(**roles, **VARIANTS[name])
        return model.fit(X, y).predict_proba(test.X)[:, 1]
    train = make_person_period(X, y, **roles)
    scaler = StandardScaler().fit(train.X)
    columns = [scaler.transform(table.X) for table in (train, test)]
    if name != STATIC:
        # Past the training data, the last period's level holds.
        last = train.period.max()
        periods = [np.minimum(table.period, last) for table in (train, test)]
        if name == BY_PERIOD:
            periods = [np.eye(last + 1)[each] for each in periods]
        columns = [np.column_stack(pair) for pair in zip(columns, periods, strict=True)]
    linear = LogisticRegression(solver="newton-cholesky", tol=1e-8)
    model = linear if name in (STATIC, BY_PERIOD) else clone(BOOSTING)
    return model.fit(columns[0], train.y).predict_proba(columns[1])[:, 1]


def cross_validate_study(study: str, names: list[str]) -> dict[str, float]:
    """Each model's log-loss over folds of patients. Missing values get the training median."""
    time, event, period, left_out = STUDIES[study]
    raw = pd.read_csv(data_folder("survival") / f"{study}.csv", index_col="rownames")
    y, fold = raw.eval(event).to_numpy(), np.arange(len(raw)) % N_FOLDS
    X = pd.get_dummies(raw.drop(columns=left_out), drop_first=True).rename(columns={time: "stop"})
    X = X.assign(unit=range(len(X)), start=0).set_index(list(STUDY_ROLES.values()))
    roles, outcomes, chances = STUDY_ROLES | {"period": period}, [], {name: [] for name in names}
    for held_out in fold == np.arange(N_FOLDS)[:, None]:
        imputer = SimpleImputer(strategy="median").set_output(transform="pandas")
        filled = imputer.fit(X[~held_out]).transform(X)
        test = make_person_period(filled[held_out], y[held_out], **roles)
        outcomes.append(test.y)
        for name in names:
            chances[name].append(predict(name, filled[~held_out], y[~held_out], test, roles))
    return {n: log_loss(np.concatenate(outcomes), np.concatenate(p)) for n, p in chances.items()}


def predict_with_updates(X: pd.DataFrame, y: np.ndarray, test: Bunch) -> np.ndarray:
    """Each period from CUT on, by a model that has absorbed the training disks up to it."""
    model = DynamicHazardClassifier(**START_STOP | {"n_periods": CUT}).fit(X, y)
    proba, stops = np.full(len(test.y), np.nan), X.index.get_level_values("tstop")
    for period in range(CUT, START_STOP["n_periods"]):
        proba[test.period == period] = model.predict_proba(test.X[test.period == period])[:, 1]
        later = stops > period * START_STOP["period"]
        model.update(X[later], y[later], n_periods=1)
    return proba


def disk_tasks(names: list[str]) -> dict[str, dict[str, float]]:
    X, y, fold = load()
    X = X.set_index(["serial_number", "tstart", "tstop"])[FEATURES]
    test = make_person_period(X[fold == 0], y[fold == 0], **START_STOP)
    X, y, fold = X[fold != 0], y[fold != 0], fold[fold != 0]
    expansion, end = choose_expansion(X, y, fold == 1), START_STOP["n_periods"]

    def chances(n_periods: int) -> dict[str, np.ndarray]:
        roles = START_STOP | {"n_periods": n_periods}
        found = {name: predict(name, X, y, test, roles) for name in [*names, "Boosting"]}
        pipeline = expanded_model(expansion, X, n_periods=n_periods).fit(X, y)
        return found | {f"Expanded ({expansion})": pipeline.predict_proba(test.X)[:, 1]}

    def losses(found: dict[str, np.ndarray], first: int, stop: int) -> dict[str, float]:
        rows = (test.period >= first) & (test.period < stop)
        print(f"Periods {first + 1} to {stop}: {rows.sum():,} rows, {test.y[rows].sum()} failures")
        return {name: log_loss(test.y[rows], proba[rows]) for name, proba in found.items()}

    forecasts = chances(CUT) | {"Updated after each period": predict_with_updates(X, y, test)}
    return {
        "New disks": losses(chances(end), 0, end),
        "Disks, 6 periods ahead": losses(forecasts, CUT, CUT + 6),
        f"{end - CUT} ahead": losses(forecasts, CUT, end),
    }


def main() -> None:
    names = [STATIC, BY_PERIOD, *VARIANTS]
    tasks = {study: cross_validate_study(study, names) for study in STUDIES} | disk_tasks(names)
    models = dict.fromkeys(name for losses in tasks.values() for name in losses)
    rows = [[name, *(losses.get(name, "") for losses in tasks.values())] for name in models]
    print_table("Held-out log-loss", ["Model", *tasks], rows)


if __name__ == "__main__":
    print_machine()
    main()
