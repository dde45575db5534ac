"""The two ways to the posterior, their diagnostics, and predictions that integrate over it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning

from skrel import NGSSRegressor
from skrel.ngss._inference.mcmc import effective_size, geweke_z, split_r_hat
from tests.ngss.simulated import known, series


def test_quadrature_matches_a_plain_sum_over_discounts():
    X, y = series("poisson", 40)
    X, grid = X[:, :0], (np.arange(400) + 0.5) / 400
    models = [known("poisson", discount=w, coef=[]).update(X, y) for w in grid]
    logs = [m.log_density().sum() for m in models] + stats.beta(4, 2).logpdf(grid)
    weights = np.exp(logs - logsumexp(logs))
    prior = {"prior_shape": 20, "prior_rate": 4, "priors": {"discount": (4, 2)}}
    model = NGSSRegressor(inference="quadrature", **prior).fit(X, y)
    assert model.posterior_.log_evidence == pytest.approx(logsumexp(logs) - np.log(400), abs=1e-4)
    assert model.discount_ == pytest.approx(weights @ grid, abs=1e-4)
    means = weights @ [m.smooth(coverage=None).estimate for m in models]
    assert_allclose(model.smooth().estimate, means, rtol=2e-3)
    density = weights @ np.exp([m.log_density(X[:1], [3]) for m in models])
    assert_allclose(np.exp(model.log_density(X[:1], [3])), density, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "params"),
    [
        ("generalized_gamma", {"discount": 0.9, "priors": {"nu": (8, 5), "chi": (8, 4)}}),
        ("laplace", {"location": "estimate"}),
        ("sr_weibull", {"priors": {"discount": (0.5, 0.5)}}),
    ],
)
def test_quadrature_and_mcmc_agree(family, params):
    X, y = series(family)
    grid, chains = (
        NGSSRegressor(family, inference=name, random_state=0, **params).fit(X[:, :1], y)
        for name in ("quadrature", "mcmc")
    )
    first, second = grid.posterior_, chains.posterior_
    assert (np.abs(first.mean - second.mean) < 0.12 * first.std).all()
    assert (np.abs(first.samples[0].mean(axis=0) - first.mean) < 0.06 * first.std).all()
    mixed = grid._fit.components[:, -len(first.names) :]
    assert (np.abs(mixed.mean(axis=0) - first.mean) < 0.05 * first.std).all()
    assert_allclose(first.std, second.std, rtol=0.1)
    assert first.log_evidence == pytest.approx(second.log_evidence, abs=0.06)
    assert second.draws["x0"].shape == (4, 1000)

    # Quantiles of the mixture invert its distribution function, and match its draws.
    lower, upper = grid.predict_interval(X[:1, :1])[0]
    assert grid.one_step(X[:1, :1], [upper]).cdf[0] == pytest.approx(0.95)
    assert (grid.sample(X[:1, :1], 20000, random_state=0) < lower).mean() == pytest.approx(
        0.05, 0.12
    )
    band, draws = (
        grid.smooth(of="volatility", coverage=0.9),
        grid.sample_states(n_samples=4000, of="volatility", random_state=0),
    )
    assert (draws < band.upper.to_numpy()).mean() == pytest.approx(0.95, abs=0.015)


@pytest.mark.slow
def test_chains_follow_the_generalized_gamma_ridge():
    model = NGSSRegressor("generalized_gamma", inference="mcmc", random_state=0)
    assert model.fit(*series("generalized_gamma", 200)).summary().ess.min() > 400


def test_a_full_prior_covariance_ties_the_coefficients():
    priors = {"coef": ([2.0, 2.0], 1e-8 * np.array([[1, 0.8], [0.8, 1]]))}
    model = NGSSRegressor(inference="quadrature", priors=priors).fit(*series("poisson"))
    assert_allclose(model.coef_, 2, atol=1e-3)
    assert_allclose(model.posterior_.covariance[1:, 1:], priors["coef"][1], rtol=0.01)
    assert np.corrcoef(model.posterior_.samples[0].T)[1, 2] == pytest.approx(0.8, abs=0.04)


def test_default_priors_follow_the_scale_of_the_data():
    X, y = series("normal")
    model = NGSSRegressor("normal", location="estimate", inference="quadrature")
    want = model.fit(X[:, :1], y).posterior_.mean
    assert_allclose(model.fit(X[:, :1] / 1e4, y * 1e6).posterior_.mean / [1, 1e6, 1e4], want, 1e-3)


def test_poor_inference_warns():
    X, y = series("poisson")
    short = NGSSRegressor(inference="mcmc", n_draws=100, random_state=0)
    with pytest.warns(ConvergenceWarning, match="mix poorly.*n_draws"):
        first, second = short.fit(X, y).posterior_, short.fit(X, y).posterior_
    assert not short.converged_
    assert_array_equal(first.samples, second.samples)
    with pytest.warns(ConvergenceWarning, match="too coarse"):
        NGSSRegressor(inference="quadrature", n_nodes=4).fit(X, y)
    with pytest.warns(UserWarning, match="priors is ignored"):
        NGSSRegressor(priors={"coef": (0, 1)}).fit(X, y)


def test_diagnostics_on_chains_with_known_faults():
    noise = np.random.default_rng(0).standard_normal((4, 5000, 1))
    sticky = lfilter([1], [1, -0.8], noise, axis=1)
    assert effective_size(noise) == pytest.approx(20000, rel=0.1)
    assert effective_size(sticky) == pytest.approx(20000 / 9, rel=0.15)
    assert split_r_hat(sticky) < 1.01
    assert split_r_hat(noise + np.arange(4)[:, None, None]) > 1.4
    assert abs(geweke_z(sticky)) < 3 < geweke_z(noise + 0.3 * (np.arange(5000) < 500)[:, None])
