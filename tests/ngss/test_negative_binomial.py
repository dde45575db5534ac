"""Counts that vary more than Poisson's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

from skrel import NGSSRegressor
from tests.ngss.simulated import COEF, known, no_columns, series


def noisy(mean, chi, size=None):
    return np.random.default_rng(0).negative_binomial(chi, chi / (chi + mean), size)


def test_the_filter_follows_the_plain_recursion():
    X, y = series("negative_binomial", 40)
    y[[3, 4]] = np.nan
    (a, b, d), want = (20.0, 4.0, 0.0), []
    for count, exposure in zip(y, np.exp(X @ COEF), strict=True):
        a, b, d = 0.9 * a, 0.9 * b, 0.9 * d
        size, mean = 1 / (1 / a + (1 + d / b**2) / 4), exposure * a / b
        want.append(stats.nbinom.logpmf(count, size, size / (size + mean)))
        if not np.isnan(count):
            a, b, d = a + count, b + exposure, d + exposure**2
    assert_allclose(known("negative_binomial").score_samples(X, y), want)


def test_poisson_counts_give_the_poisson_fit_without_complaint():
    y = np.random.default_rng(0).binomial(40, np.repeat([0.1, 0.3], 50))
    exact, model = (
        NGSSRegressor(f).fit(no_columns(100), y) for f in ("poisson", "negative_binomial")
    )
    assert model.converged_
    assert model.family_params_["chi"] == pytest.approx(1e9)
    assert model.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=1e-4)
    assert_allclose(model.smooth(), exact.smooth(), rtol=1e-3)


@pytest.mark.parametrize(("mean", "chi"), [(50, 5), (2, 0.5), (1e6, 100)])
def test_steady_counts_stay_steady_and_poisson_says_that_they_will_not(mean, chi):
    X, y = no_columns(200), noisy(mean, chi, 200)
    model = NGSSRegressor("negative_binomial").fit(X, y)
    want = stats.nbinom.ppf([0.5, 0.95], chi, chi / (chi + mean))
    assert_allclose(model.forecast(X[:24])[["median", "upper"]].iloc[-1], want, rtol=0.2, atol=1)
    with pytest.warns(UserWarning, match="overdispersed.*negative_binomial"):
        NGSSRegressor().fit(X, y)


def test_overdispersion_is_found_after_many_quiet_units():
    y = np.r_[np.zeros(2500), noisy(50, 5, 200)]
    with pytest.warns(UserWarning, match="overdispersed"):
        NGSSRegressor(unit_col=0).fit(np.c_[np.arange(2700) // 100], y)


def test_fast_drift_is_not_called_overdispersion():
    y = known("poisson", discount=0.3, prior_shape=1e3, prior_rate=1, coef=[]).sample(
        n_steps=200, random_state=0
    )
    assert NGSSRegressor().fit(no_columns(200), y[0]).discount_ == pytest.approx(0.3, abs=0.08)


def test_one_chi_serves_units_of_very_different_size():
    rng, unit = np.random.default_rng(1), np.arange(2400) // 40
    hours = rng.uniform(0.2, 3, 2400)
    X, y = np.c_[unit, hours], noisy(np.geomspace(1, 3000, 60)[unit] * hours, 3)
    model = NGSSRegressor("negative_binomial", unit_col=0, exposure_col=1).fit(X, y)
    assert model.family_params_["chi"] == pytest.approx(3, rel=0.1)
    residuals = model.residuals().reshape(3, 20, 40)[..., 1:]
    assert_allclose(residuals.std(axis=(1, 2)), 1, atol=0.08)


def test_quadrature_and_mcmc_agree():
    X, y = no_columns(60), noisy(50, 5, 60)
    grid, chains = (
        NGSSRegressor("negative_binomial", inference=name, n_draws=1200, random_state=0).fit(X, y)
        for name in ("quadrature", "mcmc")
    )
    assert (np.abs(grid.posterior_.mean - chains.posterior_.mean) < 0.2 * grid.posterior_.std).all()
    forecast = grid.forecast(X[:3])
    assert_allclose(grid.sample(X[:3], 20000).std(axis=0), forecast["std"], rtol=0.03)


def test_road_casualties_are_forecast_as_well_as_by_a_local_level(real_data):
    y = pd.read_csv(real_data("survival") / "Seatbelts.csv")["drivers"].to_numpy(float)
    rival = UnobservedComponents(y[:144], "llevel").fit(disp=False).apply(y)
    model = NGSSRegressor("negative_binomial").fit(no_columns(144), y[:144])
    errors = y[144:] - model.one_step(no_columns(48), y[144:])["mean"]
    assert np.linalg.norm(errors) < 1.02 * np.linalg.norm(rival.resid[144:])
    assert model.score(no_columns(48), y[144:]) > rival.llf_obs[144:].mean()
