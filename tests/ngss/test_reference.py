"""Every case of the reference file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skrel import NGSSRegressor, PiecewiseExponentialHazard
from skrel.ngss._level.families import FAMILIES
from skrel.ngss._series.rows import SeriesLikelihood
from skrel.ngss._survival.baseline import StepBaseline
from skrel.ngss._survival.lifetimes import read_lifetimes
from skrel.ngss._survival.likelihood import HazardLikelihood

CASES = json.loads((Path(__file__).parents[1] / "reference" / "ngss.json").read_text())["cases"]


def cases_with(part):
    chosen = [case for case in CASES if part in case["expected"]]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case["name"])


def load(case, real_data):
    """X, y and the constructor's parameters."""
    data, params = dict(case["data"]), dict(case["settings"])
    if "csv" in data:
        table = pd.read_csv(real_data("ngss") / data["csv"])
        data |= {key: table[data[key]].to_numpy() for key in ("y", "X", "event") if key in data}
    y = np.array(data["y"], dtype=float) + data.get("y_offset", 0)
    X = pd.DataFrame(np.array(data.get("X", np.empty((len(y), 0))), dtype=float)).add_prefix("x")
    params.pop("priors", None)
    if case["family"] == "pem":
        return X, np.column_stack([y, data["event"]]), params
    if "gaps" in data:
        X["gap"], params["gap_col"] = data["gaps"], "gap"
    if "Z" in data:
        Z = pd.DataFrame(data["Z"]).add_prefix("z")
        X, params["location"], params["location_cols"] = X.join(Z), 0.0, list(Z)
    return X, y, params | {"family": case["family"]}


def estimator(case, params):
    return (PiecewiseExponentialHazard if case["family"] == "pem" else NGSSRegressor)(**params)


def as_set(values, names):
    named = dict(zip(names, values, strict=True))
    return {
        "discount": named["discount"],
        "coef": [value for name, value in named.items() if name.startswith("x")],
        "family_params": {name: named[name] for name in ("nu", "chi", "mu") if name in named},
        "location_coef": [value for name, value in named.items() if name.startswith("location")],
    }


def compare(case, path, got, want, sd=None, slack=0.0):
    if isinstance(want, dict):
        for key in want:
            spread = sd[key] if isinstance(sd, dict) and key in sd else sd
            compare(case, f"{path}.{key}", got[key], want[key], spread, slack)
        return
    if np.size(want) == np.size(got) == 0:
        return
    rules = case["tolerance"]
    rule = rules[max((key for key in rules if f"{path}.".startswith(f"{key}.")), key=len)]
    want, got = np.array(want, dtype=float), np.array(got, dtype=float)
    allowed = np.array(rule.get("atol", 0.0)) + rule.get("rtol", 0.0) * np.abs(want)
    if sd is not None and not isinstance(sd, dict):
        allowed = allowed + (rule.get("sd_units", 0.0) + slack) * np.array(sd)
    assert got.shape == want.shape, path
    assert ((np.abs(got - want) <= allowed) | np.isnan(want)).all(), (path, got, want)


def fixed_series(case, X, y, params):
    model = NGSSRegressor.from_params(**(params | case["params"])).update(X, y)
    fit, runs = model._fit, model._history.runs
    prior = params["prior_shape"], params["prior_rate"]
    value, gradient = SeriesLikelihood(fit.layout, runs.rows, prior).value_and_gradient(fit.theta)
    assert np.nansum(model.log_density()) == pytest.approx(value, rel=1e-11)
    filtered, smoothed, ahead = model.filter(), model.smooth(), model.one_step()
    by_row = {
        "shape": (filtered.estimate / filtered.std_error) ** 2,
        "rate": filtered.estimate / filtered.std_error**2,
        "smoothed_mean": smoothed.estimate,
        "smoothed_var": smoothed.std_error**2,
        "pred_mean": ahead["mean"],
        "pred_var": ahead["std"] ** 2,
        "pred_logpdf": model.log_density(),
        "pred_cdf": ahead.cdf,
        "pred_quantiles": ahead[["lower", "median", "upper"]],
    }
    got = {"log_likelihood": value, "gradient": as_set(gradient, fit.layout.names)}
    if "X_future" in case["data"]:
        forecast = model.forecast(case["data"]["X_future"])
        got |= {"forecast_mean": forecast["mean"], "forecast_var": forecast["std"] ** 2}
    return got, by_row


def fixed_hazard(case, X, y, params):
    model = estimator(case, params).fit(X, y)
    fit, theta = model._fit, np.r_[case["params"]["discount"], case["params"]["coef"]]
    prior, lives = (params["prior_shape"], params["prior_rate"]), read_lifetimes(y, len(y))
    likelihood = HazardLikelihood(fit.layout, X.to_numpy(), lives, model._grid, prior)
    fit.components = theta[None]
    model._baseline = StepBaseline.of(fit, likelihood)
    (level,) = model._baseline.smoothers
    log_shape, log_rate = level.matched_gamma()
    times = case["expected"]["fixed"]["survival_times"]
    got = {
        "log_likelihood": likelihood.value(theta),
        "breaks": model.breaks_,
        "events": model.events_,
        "exposure": np.exp(likelihood.terms_at(theta)[2]),
        "survival_times": times,
        "survival": model.predict_survival_function(0 * X[:1], times)[0],
    }
    return got, {
        "shape": level.shapes / (1 - level.carry),
        "rate": np.exp(-level.log_unit) / level.scales,
        "smoothed_mean": np.exp(log_shape - log_rate),
        "smoothed_var": np.exp(log_shape - 2 * log_rate),
    }


@cases_with("fixed")
def test_values_at_fixed_parameters(case, real_data):
    want = case["expected"]["fixed"]
    evaluate = fixed_hazard if case["family"] == "pem" else fixed_series
    got, by_row = evaluate(case, *load(case, real_data))
    got["index"] = index = want.get("index", [])
    got |= {name: np.asarray(values)[index] for name, values in by_row.items()}
    compare(case, "fixed", got, want)


@cases_with("mle")
def test_maximum_likelihood(case, real_data):
    X, y, params = load(case, real_data)
    model = estimator(case, params).fit(X, y)
    table = model.summary()
    got = as_set(table.estimate, table.index)
    got |= {"log_likelihood": model.log_likelihood_, "aic": model.aic(), "bic": model.bic()}
    for key, column in {"std_error": "std_error", "lower95": "lower", "upper95": "upper"}.items():
        got[key] = as_set(table[column], table.index)
    if case["family"] == "poisson":
        means = {"one_step": model.fitted_values_, "filtered": model.filter(of="mean").estimate}
        for name, mean in means.items():
            got[f"{name}_rmse"] = np.sqrt(np.mean((y - mean) ** 2))
            got[f"{name}_mae"] = np.mean(np.abs(y - mean))
    compare(case, "mle", got, case["expected"]["mle"])
    assert model.converged_
    assert np.isnan(table.std_error["discount"]) == (model.discount_ == 1)


@pytest.mark.parametrize("inference", ["quadrature", pytest.param("mcmc", marks=pytest.mark.slow)])
@cases_with("posterior")
def test_posterior(case, inference, real_data):
    X, y, params = load(case, real_data)
    params |= {"inference": inference, "priors": case["settings"]["priors"], "random_state": 0}
    model, want = estimator(case, params).fit(X, y), case["expected"]["posterior"]
    table, posterior = model.summary(), model.posterior_
    # Monte Carlo standard errors of a normal sample, in standard deviations times sqrt(ESS).
    columns = {"mean": ("estimate", 1), "sd": ("std_error", 0.71), "median": ("median", 1.25)}
    columns |= {"lower95": ("lower", 2.67), "upper95": ("upper", 2.67)}
    noise = 3 / np.sqrt(table.ess.min()) if inference == "mcmc" else 0.0
    for key, (column, error) in columns.items():
        got = as_set(table[column], table.index)
        compare(case, f"posterior.{key}", got, want[key], want["sd"], noise * error)
    compare(case, "posterior.log_evidence", posterior.log_evidence, want["log_evidence"])
    compare(case, "posterior.dic", posterior.dic, want["dic"], np.sqrt(8 * len(table)), noise)


def test_the_cases_cover_every_family_of_the_r_package():
    assert {case["family"] for case in CASES} == {*FAMILIES, "pem"} - {"negative_binomial"}
