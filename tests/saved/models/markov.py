import numpy as np

import skrel
from tests.saved.models import IDS, fleet, monitor


def record():
    X = fleet()[["unit", "cycle"]]
    return X.assign(
        state=np.array(["ok", "worn", "down"])[
            np.random.default_rng(0).poisson(0.3, len(X)).cumsum() % 3
        ]
    )


def observed(model, methods):
    return model.fit(record()), record().head(30), methods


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
    "markov_chain": lambda: observed(skrel.MarkovChain(2, **IDS), ["predict_proba", "score"]),
    "monitor_semi_markov": lambda: monitor(*CATALOGUE["semi_markov"]()),
}
