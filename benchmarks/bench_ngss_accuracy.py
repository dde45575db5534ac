"""Held-out accuracy on real data beside the usual tools; with --coverage, simulations too."""

import sys

import numpy as np
import pandas as pd
from harness import data_folder, print_table
from scipy import stats
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import KFold
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import integrated_brier_score
from sksurv.util import Surv
from statsmodels.tsa.statespace.structural import UnobservedComponents

from skrel import NGSSRegressor, PiecewiseExponentialHazard

#: Each table's time, its failures and its covariates.
COHORTS = {
    "veteran": ("time", "status == 1", ["trt", "celltype", "karno", "diagtime", "age", "prior"]),
    "pbc": ("time", "status == 2", ["age", "edema", "bili", "albumin", "protime"]),
    "mgus2": ("futime", "death == 1", ["age", "sex", "hgb", "creat", "mspike"]),
}


def forecast_rows(name, peer, ours, theirs):
    """``ours`` and ``theirs`` hold an error and a log probability for each month."""
    scores = [
        (np.sqrt(np.mean(errors**2)), -logs.mean())
        for errors, logs in map(np.transpose, (ours, theirs))
    ]
    for measure, pair in zip(("RMSE", "Log loss"), np.transpose(scores), strict=True):
        yield [name, measure, *pair, peer]


def polio():
    table = pd.read_csv(data_folder("ngss") / "polio.csv")
    X, y = table[["cos12", "sin12", "cos6", "sin6"]].to_numpy(), table["cases"].to_numpy()
    ours, static = [], []
    for t in range(84, len(y)):
        past, now = (X[:t], y[:t]), (X[t : t + 1], y[t : t + 1])
        model = NGSSRegressor("negative_binomial").fit(*past)
        ours.append([y[t] - model.predict(now[0])[0], model.score(*now)])
        mean = PoissonRegressor(alpha=0, solver="newton-cholesky").fit(*past).predict(now[0])[0]
        static.append([y[t] - mean, stats.poisson.logpmf(y[t], mean)])
    return forecast_rows("polio", "`PoissonRegressor`", ours, static)


def seatbelts():
    y = pd.read_csv(data_folder("survival") / "Seatbelts.csv")["drivers"].to_numpy(float)
    X, ours, local = np.empty((len(y), 0)), [], []
    for first in range(96, len(y), 12):
        year = slice(first, first + 12)
        model = NGSSRegressor("negative_binomial").fit(X[:first], y[:first])
        errors = y[year] - model.one_step(X[year], y[year])["mean"]
        ours.extend(zip(errors, model.score_samples(X[year], y[year]), strict=True))
        peer = UnobservedComponents(y[:first], "llevel").fit(disp=False).apply(y)
        local.extend(zip(peer.resid[year], peer.llf_obs[year], strict=True))
    return forecast_rows("Seatbelts", "statsmodels' local level", ours, local)


def cohorts():
    for name, (time, failure, columns) in COHORTS.items():
        table = pd.read_csv(data_folder("survival") / f"{name}.csv").dropna(subset=columns)
        X = pd.get_dummies(table[columns], drop_first=True).to_numpy(float)
        y = Surv.from_arrays(table.eval(failure), table[time])
        times = np.linspace(*np.quantile(y["time"], [0.05, 0.8]), 20)
        ours, theirs = np.empty((2, len(y), len(times)))
        for train, test in KFold(5, shuffle=True, random_state=0).split(X):
            model = PiecewiseExponentialHazard().fit(X[train], y[train])
            ours[test] = model.predict_survival_function(X[test], times)
            cox = CoxPHSurvivalAnalysis(ties="efron").fit(X[train], y[train])
            theirs[test] = [curve(times) for curve in cox.predict_survival_function(X[test])]
        scores = [integrated_brier_score(y, y, curves, times) for curves in (ours, theirs)]
        yield [name, "Brier score", *scores, "scikit-survival's Cox model"]


def bathtub(n, rng):
    return np.where(rng.random(n) < 0.15, 0.1 * rng.weibull(0.7, n), rng.weibull(4, n))


#: How lives are drawn, how many, and the age at which watching stops.
LIVES = {
    "Weibull of shape 3, 30 units": (lambda n, rng: rng.weibull(3, n), 30, np.inf),
    "The same, 200 units, 88% censored": (lambda n, rng: rng.weibull(3, n), 200, 0.5),
    "Weibull of shape 0.5, 50 units": (lambda n, rng: rng.weibull(0.5, n), 50, np.inf),
    "Lognormal, 100 units": (lambda n, rng: rng.lognormal(0, 0.5, n), 100, np.inf),
    "Bathtub, 200 units": (bathtub, 200, np.inf),
    "No failure before age 5, 60 units": (lambda n, rng: 5 + rng.exponential(1, n), 60, np.inf),
}


def bands(n_fleets=100):
    rng, shares, rows = np.random.default_rng(2), np.array([0.01, 0.1, 0.5]), []
    for name, (draw, n, stop) in LIVES.items():
        ages, X, results = np.quantile(draw(10**6, rng), shares), np.empty((n, 0)), []
        for _ in range(n_fleets):
            life = draw(n, rng)
            model = PiecewiseExponentialHazard().fit(X, np.c_[life.clip(max=stop), life < stop])
            curve = model.survival_curve(times=ages)
            covered = (curve["lower"] <= 1 - shares) & (1 - shares <= curve["upper"])
            results.append([model.predict_quantiles(X[:1], [0.1])[0, 0] / ages[1], *covered])
        rows.append([name, np.median(results, axis=0)[0], *np.mean(results, axis=0)[1:]])
    header = ["lives", "median B10 over the truth", "1% failed", "10% failed", "50% failed"]
    print_table(f"Coverage of 95% survival bands: {n_fleets} fleets each", header, rows)


def coverage(n_series=400):
    rng, rows = np.random.default_rng(0), []
    truth = {"discount": 0.9, "prior_shape": 20.0, "prior_rate": 4.0, "coef": [0.5]}
    families = {"poisson": {}, "weibull": {"nu": 1.7}, "ged": {"nu": 1.4}}
    for family, shapes in (families | {"negative_binomial": {"chi": 4.0}}).items():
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
    header = ["data", "measure", "skrel", "peer", "the peer"]
    print_table("Held-out errors", header, [*seatbelts(), *polio(), *cohorts()])
    if "--coverage" in sys.argv:
        bands()
        coverage()
