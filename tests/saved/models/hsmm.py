import numpy as np
import pandas as pd

import skrel
from skrel import emissions
from tests.saved.models import IDS, SETTINGS, fleet, monitor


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


def inspected():
    """Known states and no sensors."""
    unit, visit = np.divmod(np.arange(40), 5)
    X = pd.DataFrame(
        {"unit": unit, "cycle": 2 * visit, "grade": np.minimum((visit + unit % 2) // 2, 2)}
    )
    model = skrel.HybridSemiMarkovHMM(
        3, topology="left_to_right", semi=False, state_col="grade", random_state=0, **IDS
    )
    return model.fit(X), X.head(9), ["predict_proba", "predict_rul", "predict_interval", "score"]


CATALOGUE = {
    "hidden_inspected": inspected,
    "hidden": hidden,
    "monitor_hidden": lambda: monitor(*hidden()),
}
