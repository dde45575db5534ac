import numpy as np

import skrel
from tests.saved.models import IDS, fleet, monitor

UP, LOADED = ["ok", "worn"], IDS | {"covariate_cols": ["load", "make"]}


def record():
    X = fleet()[["unit", "cycle"]]
    return X.assign(
        state=np.array(["ok", "worn", "down"])[
            np.random.default_rng(0).poisson(0.3, len(X)).cumsum() % 3
        ]
    )


def observed(model, methods):
    return model.fit(record()), record().head(30), methods


def loaded(model, every=1):
    X = record()
    number = X.groupby("unit").ngroup()
    X = X.assign(load=number % 3, make=np.where(number % 2, "a", "b"))[X["cycle"] % every == 0]
    return model.fit(X), X.head(30), ["predict", "predict_interval", "score"]


CATALOGUE = {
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
    "semi_markov_pooled": lambda: observed(
        skrel.SemiMarkovReliability(UP, sojourn_by="origin", **IDS), ["predict", "predict_interval"]
    ),
    "semi_markov_covariates": lambda: loaded(skrel.SemiMarkovReliability(UP, **LOADED)),
    "semi_markov_inspections": lambda: loaded(
        skrel.SemiMarkovReliability(UP, rows="inspection", sojourn="geometric", **LOADED), every=3
    ),
    "monitor_inspections": lambda: monitor(*CATALOGUE["semi_markov_inspections"]()),
    "markov_chain": lambda: observed(skrel.MarkovChain(2, **IDS), ["predict_proba", "score"]),
    "monitor_semi_markov": lambda: monitor(*CATALOGUE["semi_markov"]()),
}
