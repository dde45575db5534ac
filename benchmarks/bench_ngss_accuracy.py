"""Forecast errors on the polio counts, and the coverage of intervals on simulated series."""

import numpy as np
import pandas as pd
from harness import data_folder, print_table
from scipy.stats import poisson
from sklearn.linear_model import PoissonRegressor

from skrel import NGSSRegressor


def polio():
    table = pd.read_csv(data_folder("ngss") / "polio.csv")
    X, y = table[["cos12", "sin12", "cos6", "sin6"]].to_numpy(), table["cases"].to_numpy()
    ours, static = [], []
    for t in range(84, len(y)):
        past, now = (X[:t], y[:t]), (X[t : t + 1], y[t : t + 1])
        model = NGSSRegressor(prior_shape=0.2, prior_rate=0.1).fit(*past)
        ours.append([y[t] - model.predict(now[0])[0], model.score(*now)])
        mean = PoissonRegressor(alpha=0, solver="newton-cholesky").fit(*past).predict(now[0])[0]
        static.append([y[t] - mean, poisson.logpmf(y[t], mean)])
    rows = []
    for name, results in (("NGSSRegressor", ours), ("PoissonRegressor", static)):
        errors, logs = np.transpose(results)
        rows.append([name, np.sqrt(np.mean(errors**2)), np.abs(errors).mean(), -logs.mean()])
    header = ["model", "RMSE", "MAE", "negative log probability"]
    print_table("Polio, last 84 months, refitted before each", header, rows)


def coverage(n_series=400):
    rng, rows = np.random.default_rng(0), []
    truth = {"discount": 0.9, "prior_shape": 20.0, "prior_rate": 4.0, "coef": [0.5]}
    for family, shapes in (("poisson", {}), ("weibull", {"nu": 1.7}), ("ged", {"nu": 1.4})):
        known, hits = NGSSRegressor.from_params(family, family_params=shapes, **truth), []
        for _ in range(n_series):
            X = rng.standard_normal((212, 1))
            y = known.sample(X, random_state=rng)[0]
            model = NGSSRegressor(family, random_state=rng).fit(X[:200], y[:200])
            lower, upper = model.predict_interval(X[200:], 0.9).T
            inside, coef = (lower <= y[200:]) & (y[200:] <= upper), model.summary(0.9).iloc[-1]
            hits.append([inside[0], inside[-1], coef["lower"] <= 0.5 <= coef["upper"]])
        rows.append([family, *np.mean(hits, axis=0)])
    header = ["family", "y, 1 ahead", "y, 12 ahead", "coefficient"]
    print_table(f"Coverage of 90% intervals: {n_series} series of 200 rows", header, rows)


if __name__ == "__main__":
    polio()
    coverage()
