"""Every public method, on fits that end at an edge of what the model can be."""

import pickle

import numpy as np
import pandas as pd
import pytest

from skrel import DynamicHazardClassifier
from skrel.datasets import make_drifting_hazard
from tests.hazard.hard_data import START_STOP

DATA = make_drifting_hazard(120, n_periods=5, hazard=0.1, start_stop=True, random_state=0)
X, Y = DATA.X, DATA.y
ALL = ["intercept", "x0", "x1", "x2"]
CASES = {
    "no drift": (X, Y, {"state_cov": 0}),
    "all static": (X, Y, {"static_cols": ALL}),
    "all static, order 2": (X, Y, {"static_cols": ALL, "order": 2}),
    "all static, EM": (X, Y, {"static_cols": ALL, "solver": "em", "tol": 0.1}),
    "only a static intercept": (X.drop(columns=ALL[1:]), Y, {"static_cols": "intercept"}),
    "no features": (X.drop(columns=ALL[1:]), Y, {}),
    "constant features": (X.assign(x0=1.0, x1=0.0, x2="same"), Y, {}),
    "one period": (X, Y, {"n_periods": 1}),
    "one period, order 2": (X, Y, {"n_periods": 1, "order": 2}),
    "empty periods at the end": (X, Y, {"n_periods": 8}),
    "one event": (X, np.arange(len(Y)) == Y.argmax(), {}),
    "separated": (X.assign(x0=X["x0"] + 20 * Y), Y, {}),
    "nearly all fail at once": (
        pd.DataFrame({"unit": range(99), "start": 0, "stop": 1, "x0": np.arange(99.0)}),
        np.arange(99) > 0,
        {},
    ),
    "no iterations": (X, Y, {"max_iter": 0}),
    "EM near a singular drift": (X, Y, {"solver": "em", "state_cov_init": 1e-10, "tol": 0.1}),
}


def finite(result):
    return np.isfinite(np.asarray(result, dtype=float)).all()


@pytest.mark.parametrize("link", ["logit", "cloglog", "exponential"])
@pytest.mark.parametrize("name", CASES)
def test_every_method_answers(name, link):
    X, y, params = CASES[name]
    model = DynamicHazardClassifier(**START_STOP, link=link, random_state=0, **params).fit(X, y)
    model, new = pickle.loads(pickle.dumps(model)), X.groupby("unit").tail(1)[:4]
    resampling = {"n_resamples": 2, "scheme": "dirichlet"}
    results = {
        "decision_function": model.decision_function(new),
        "predict": model.predict(new),
        "predict_proba": model.predict_proba(new, posterior_mean=True),
        "predict_linear": model.predict_linear(new),
        "predict_proba_interval": model.predict_proba_interval(new),
        "predict_survival_function": model.predict_survival_function(new, [0, 1, 30]),
        "survival_curve": model.survival_curve(new, 9, n_draws=5),
        "sample": model.sample(new),
        "score": model.score(X, y),
        "residuals": model.residuals(X, y),
        "hat_values": model.hat_values(X, y),
        "state_residuals": model.state_residuals(standardize=name != "no drift"),
        "summary": model.summary(),
        "aic": model.aic(X, y),
        "bic": model.bic(),
        "bootstrap": model.bootstrap(X, y, **resampling).summary,
    }
    lives = {
        "predict_rul": model.predict_rul(new),
        "predict_quantiles": model.predict_quantiles(new, [0.01, 0.99]),
        "predict_interval": model.predict_interval(new),
    }
    assert [method for method, result in results.items() if not finite(result)] == []
    assert all((life > 0).all() and (finite(life) or model.order == 2) for life in lives.values())
    assert finite([*model.__skrel_survival_draws__(new, [1, 9], 2, np.random.default_rng(0))])
    known = model.n_periods_
    assert finite(model.update(new.assign(start=known, stop=known + 1), y[:4]).summary())
    public = {name for name, member in vars(type(model)).items() if callable(member)}
    public = {name for name in public if not name.startswith("_")}
    assert public == {*results, *lives, "fit", "update"}
