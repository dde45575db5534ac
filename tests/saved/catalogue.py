"""Small fitted models of every kind. `python -m tests.saved.catalogue` saves those that the
present format has no fixture of; existing fixtures are never rewritten."""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import skrel
from skrel import emissions, preprocessing
from skrel._core.persistence import FORMAT_VERSION
from skrel.rul import AveragedNetwork

IDS = {"unit_col": "unit", "time_col": "cycle"}
SETTINGS = ["setting_1", "setting_2", "setting_3"]


def fleet():
    data = skrel.datasets.make_degradation(
        10, mean_life=25, n_sensors=2, n_regimes=2, random_state=0
    )
    X = data.X_train.reset_index()
    return X.assign(unit=X.unit.map("pump {}".format))


def regressor(**params):
    X = fleet().assign(late=False)
    model = skrel.RULRegressor(
        regime_cols=SETTINGS, midlife_col="late", n_copies=1, random_state=0, **IDS
    )
    model.set_params(hmm__n_states=4, **params).fit(X)
    return (
        model,
        X.head(40).assign(late=lambda rows: rows.unit == "pump 2"),
        ["predict", "predict_interval", "explain"],
    )


def hidden():
    rng, X = np.random.default_rng(0), fleet().drop(columns=SETTINGS)
    columns = {name: rng.normal(X.cycle / 10) for name in "abcdefgh"}
    X = X.assign(code=rng.choice(["x", "y"], len(X)), count=rng.poisson(2, len(X)), **columns)
    X["cycle"] = pd.date_range("2020-01-01", periods=99, freq="MS", tz="Europe/Rome")[X.cycle]
    parts = [
        (emissions.Gaussian(2), None),
        (emissions.Categorical(), "code"),
        (emissions.Poisson(), "count"),
        (emissions.Huber(), "a"),
        (emissions.StudentT(), "b"),
        (emissions.SplineDensity(5), "c"),
        (emissions.Autoregression(), "d"),
        (emissions.Regression(), ["e", "f"]),
        (emissions.AdditiveRegression(n_splines=5), ["g", "h"]),
    ]
    emission = emissions.Product([(f"part{i}", *part) for i, part in enumerate(parts)])
    laws = [
        "gamma",
        "weibull",
        "lognormal",
        "poisson",
        "negative_binomial",
        "logarithmic",
        "nonparametric",
        None,
    ]
    model = skrel.HybridSemiMarkovHMM(
        8,
        topology="left_to_right",
        sojourn=laws,
        emission=emission,
        max_iter=1,
        random_state=0,
        **IDS,
    )
    return model.fit(X), X.head(30), ["predict_proba", "predict_rul", "predict_interval", "score"]


def record():
    X = fleet()[["unit", "cycle"]]
    return X.assign(
        state=np.array(["ok", "worn", "down"])[
            np.random.default_rng(0).poisson(0.3, len(X)).cumsum() % 3
        ]
    )


def observed(model, methods):
    return model.fit(record()), record().head(30), methods


def series(**params):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "unit": np.repeat([1, 2], 20),
            "cycle": np.tile(np.arange(20), 2),
            "x": rng.normal(size=40),
        }
    )
    model = skrel.NGSSRegressor(random_state=0, **IDS, **params).fit(
        X, rng.poisson(np.exp(1 + X.x / 3))
    )
    return model, X.assign(cycle=X.cycle + 18).query("cycle < 23"), ["predict", "predict_interval"]


def piecewise():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=40)})
    y = np.column_stack([rng.exponential(np.exp(X.x)), rng.random(40) < 0.8])
    return (
        skrel.PiecewiseExponentialHazard(n_intervals=4).fit(X, y),
        X.head(5),
        ["predict", "predict_interval"],
    )


def drifting():
    data = skrel.datasets.make_drifting_hazard(150, n_periods=6, random_state=0)
    model = skrel.DynamicHazardClassifier(unit_col="unit", time_col="start").fit(data.X, data.y)
    return model, data.X.head(10), ["predict_proba", "predict_proba_interval", "predict_interval"]


def transformer(model):
    return model.set_params(**IDS).fit(fleet()), fleet().head(10), ["transform"]


def monitor(model, X, _):
    started = skrel.FleetMonitor(model)
    early = X.groupby("unit").cumcount() < 4
    started.update(X[early])
    return started, X[~early], ["update"]


CATALOGUE = {
    "rul": lambda: regressor(refiner=AveragedNetwork((4,), n_rounds=2), max_rul=20),
    "rul_hidden_only": lambda: regressor(refiner=None),
    "hidden": hidden,
    "semi_markov": lambda: observed(
        skrel.SemiMarkovReliability(["ok", "worn"], **IDS), ["predict", "predict_interval", "score"]
    ),
    "semi_markov_parametric": lambda: observed(
        skrel.SemiMarkovReliability(
            "ok",
            sojourn={"ok": "uniform", "worn": "geometric", None: "discrete_weibull"},
            sojourn_by="origin",
            **IDS,
        ),
        ["predict", "score"],
    ),
    "markov_chain": lambda: observed(skrel.MarkovChain(2, **IDS), ["predict_proba", "score"]),
    "ngss": series,
    "ngss_posterior": lambda: series(inference="quadrature"),
    "piecewise_hazard": piecewise,
    "dynamic_hazard": drifting,
    "regime_scaler": lambda: transformer(preprocessing.RegimeScaler(SETTINGS)),
    "baseline_remover": lambda: transformer(preprocessing.BaselineRemover()),
    "history_features": lambda: transformer(preprocessing.HistoryFeatures()),
    "monitor_rul": lambda: monitor(*CATALOGUE["rul"]()),
    "monitor_hidden": lambda: monitor(*hidden()),
    "monitor_semi_markov": lambda: monitor(*CATALOGUE["semi_markov"]()),
}


def build(name):
    """The model, and the calls to put to it, with the table in plain Python values."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # these fits are tiny on purpose
        model, X, methods = CATALOGUE[name]()
    dates = X.select_dtypes("datetimetz").columns.tolist()
    return model, (X.astype(dict.fromkeys(dates, str)).to_dict("list"), dates, methods)


def answers(model, calls):
    columns, dates, methods = calls
    X = pd.DataFrame(columns)
    for name in dates:
        X[name] = pd.to_datetime(X[name], utc=True).dt.tz_convert("Europe/Rome")
    results = (getattr(model, method)(X) for method in methods)
    return [
        np.asarray(r.select_dtypes("number") if isinstance(r, pd.DataFrame) else r, dtype=float)
        for r in results
    ]


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for name in CATALOGUE:
        if not (path := folder / f"{name}.pkl.gz").exists():
            model, calls = build(name)
            expected = answers(pickle.loads(pickle.dumps(model)), calls)
            path.write_bytes(gzip.compress(pickle.dumps((model, calls, expected), 5), mtime=0))
