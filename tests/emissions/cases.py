"""For each emission, readings from a known two-state truth."""

import numpy as np
import pandas as pd
from scipy import stats

from skrel import HybridSemiMarkovHMM, emissions

IDS = {"unit_col": "unit", "time_col": "time"}


class Laplace(emissions.CustomEmission):
    def fit_state(self, values, weights):
        seen = ~np.isnan(values)
        weights, values = weights[:, None] * seen + 1e-300, np.where(seen, values, 0)
        median = np.array(
            [
                np.quantile(v, 0.5, weights=w, method="inverted_cdf")
                for v, w in zip(values.T, weights.T, strict=True)
            ]
        )
        return {"loc": median, "scale": np.average(abs(values - median), 0, weights) + 1e-3}

    def log_density_state(self, values, params):
        return np.nansum(
            -abs(values - params["loc"]) / params["scale"] - np.log(2 * params["scale"]), axis=1
        )

    def sample_state(self, n_rows, params, rng):
        return rng.laplace(**params, size=(n_rows, len(params["loc"])))


def labels(states, rng):
    table = np.array([[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]]).cumsum(axis=1)
    return {
        "code": np.array(["idle", "ok", "warn"])[
            (rng.random((len(states), 1)) > table[states]).sum(1)
        ]
    }


def counts(states, rng):
    return {"a": rng.poisson(np.array([1, 5])[states]), "b": rng.poisson(np.array([4, 2])[states])}


def lines(states, rng):
    x = rng.normal(10, 2, len(states))
    y = np.array([0, 30.5])[states] + np.array([2, -1])[states] * x + rng.normal(0, 0.5, len(x))
    return {"x": x, "y": y}


def curves(states, rng):
    x = rng.uniform(-3, 3, len(states))
    return {"x": x, "y": np.where(states, x**2 / 2, np.sin(2 * x)) + rng.normal(0, 0.2, len(x))}


def lagged(states, rng):
    values = rng.normal(size=(len(states), 2))
    matrices = np.array([[[0.9, 0], [0.3, 0.2]], [[-0.6, 0], [0, 0.5]]])
    for t in range(1, len(states)):
        values[t] += matrices[states[t]] @ values[t - 1]
    return {"a": values[:, 0], "b": values[:, 1]}


def humps(states, rng):
    return {
        "a": np.where(
            states,
            rng.gamma(4, 0.5, len(states)) + 3,
            rng.choice([-2, 1.5], len(states)) + rng.normal(0, 0.7, len(states)),
        )
    }


def heavy(states, rng):
    return {
        "a": 4 * states + rng.standard_t(4, len(states)),
        "b": (1 + states) * rng.standard_t(4, len(states)),
    }


def huber(states, rng):
    grid = np.linspace(-25, 25, 100_001)
    mass = np.exp(-np.where(abs(grid) < 1.345, grid**2 / 2, 1.345 * abs(grid) - 1.345**2 / 2))
    return {"a": 5 * states + (1 + states) * rng.choice(grid, len(states), p=mass / mass.sum())}


def spiky(states, rng):
    return {"a": stats.laplace(4 * states, 1).rvs(random_state=rng)}


def mixed(states, rng):
    return {"level": rng.normal(2 * states), **labels(states, rng), **counts(states, rng)}


PRODUCT = emissions.Product(
    [
        ("sensors", emissions.Gaussian(), None),
        ("codes", emissions.Categorical(), "code"),
        ("counts", emissions.Poisson(), ["b", "a"]),
    ]
)
CASES = {
    "categorical": (emissions.Categorical(), labels),
    "poisson": (emissions.Poisson(), counts),
    "regression": (emissions.Regression("y"), lines),
    "regression mixture": (emissions.Regression(["y"], n_components=2), lines),
    "additive": (emissions.AdditiveRegression(n_splines=14), curves),
    "autoregression": (emissions.Autoregression(), lagged),
    "autoregression mixture": (
        emissions.Autoregression(2, n_components=2, covariance_type="diag"),
        lagged,
    ),
    "spline": (emissions.SplineDensity(20), humps),
    "joint spline": (emissions.SplineDensity(8), heavy),
    "huber": (emissions.Huber(), huber),
    "student": (emissions.StudentT(), heavy),
    "custom": (Laplace(), spiky),
    "gaussian": (emissions.Gaussian(2), heavy),
    "product": (PRODUCT, mixed),
}


def simulate(name, n_units=20, n_steps=300, *, wearing=False, seed=0):
    """A table and its states, which switch now and then or, if wearing, once."""
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(n_units * n_steps), n_steps)
    states = np.cumsum(rng.random(len(time)) < 0.03) % 2
    if wearing:
        states = 1 * (time > rng.uniform(0.3, 0.7, n_units)[unit] * n_steps)
    return pd.DataFrame({"unit": unit, "time": time, **CASES[name][1](states, rng)}), states


def model_for(name, n_states=2, **params):
    defaults = {"emission": CASES[name][0], "semi": False, "random_state": 0, **IDS}
    return HybridSemiMarkovHMM(n_states, **defaults | params)
