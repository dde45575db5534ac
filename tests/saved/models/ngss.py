import numpy as np
import pandas as pd

import skrel
from tests.saved.models import IDS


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


def piecewise(**params):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=40)})
    y = np.column_stack([rng.exponential(np.exp(X.x)), rng.random(40) < 0.8])
    return (
        skrel.PiecewiseExponentialHazard(**params).fit(X, y),
        X.head(5),
        ["predict", "predict_interval"],
    )


def trending():
    model, X, _ = piecewise(alpha=1.0, random_state=0)
    return model, X.head(1), ["predict", "predict_rul", "survival_curve"]


CATALOGUE = {
    "ngss": series,
    "ngss_posterior": lambda: series(inference="quadrature"),
    "ngss_negative_binomial": lambda: series(family="negative_binomial"),
    "piecewise_hazard": lambda: piecewise(n_intervals=4),
    "piecewise_hazard_trend": trending,
}
