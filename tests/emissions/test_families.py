"""Each family's own formulas and parameters."""

import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import CategoricalHMM, PoissonHMM
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import log_softmax

from skrel import HybridSemiMarkovHMM, emissions
from skrel.emissions._spline_density import _climb
from skrel.emissions._splines import roughness
from tests.emissions.cases import IDS, PRODUCT, model_for, simulate
from tests.emissions.test_every_emission import fitted, with_holes

pytestmark = pytest.mark.filterwarnings("ignore:EM did not")


def matched(name):
    """The fitted emission, and its states in the order of the true ones."""
    X, states = simulate(name)
    swapped = (fitted(name).predict(X) == states).mean() < 0.5
    return fitted(name).emission_, [1, 0] if swapped else [0, 1]


@pytest.mark.parametrize(
    ("name", "read", "truth", "atol"),
    [
        ("categorical", lambda e: e.probabilities_[0], [[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]], 0.03),
        ("poisson", lambda e: e.rates_, [[1, 4], [5, 2]], 0.12),
        ("regression", lambda e: e.coefs_.ravel(), [2, -1], 0.02),
        ("regression", lambda e: e.intercepts_.ravel(), [0, 30.5], 0.2),
        ("regression", lambda e: e.covariances_.ravel(), [0.25, 0.25], 0.02),
        ("additive", lambda e: e.covariances_.ravel(), [0.04, 0.04], 0.004),
        (
            "autoregression",
            lambda e: e.coefs_[:, 0],
            [[[0.9, 0], [0.3, 0.2]], [[-0.6, 0], [0, 0.5]]],
            0.05,
        ),
        ("huber", lambda e: np.hstack([e.locations_, e.scales_]), [[0, 1], [5, 2]], 0.12),
        (
            "student",
            lambda e: np.hstack([e.locations_, e.scales_]),
            [[0, 0, 1, 1], [4, 0, 1, 2]],
            0.12,
        ),
        (
            "custom",
            lambda e: np.array([[*p["loc"], *p["scale"]] for p in e.params_]),
            [[0, 1], [4, 1]],
            0.06,
        ),
        ("product", lambda e: e.parts_["counts"].rates_, [[4, 1], [2, 5]], 0.12),
    ],
)
def test_simulation_recovers_the_parameters(name, read, truth, atol):
    emission, order = matched(name)
    assert_allclose(read(emission)[order], truth, atol=atol)


def test_splines_recover_their_curves_and_densities():
    x = np.linspace(-2.8, 2.8, 30)
    emission, order = matched("additive")
    for state, truth in zip(order, (np.sin(2 * x), x**2 / 2), strict=True):
        curve = emission.predict(
            np.column_stack([x, x]), np.array([0, 30]), np.eye(2)[[state] * 30]
        )
        assert_allclose(curve[:, 1], truth, atol=0.06)
    emission, order = matched("spline")
    x = np.linspace(-6, 12, 500)
    truth = [stats.norm([[-2], [1.5]], 0.7).pdf(x).mean(axis=0), stats.gamma(4, 3, 0.5).pdf(x)]
    assert (
        np.trapezoid(abs(np.exp(emission.log_density(x[:, None])).T[order] - truth), x).max() < 0.12
    )


@pytest.mark.parametrize("family", ["categorical", "poisson"])
def test_all_markov_em_matches_hmmlearn(family):
    rng = np.random.default_rng(0)
    start, moves, table = (
        rng.dirichlet([3] * 3),
        rng.dirichlet([3] * 3, 3),
        rng.dirichlet([2] * 4, 3),
    )
    if family == "categorical":
        peer, emission = CategoricalHMM(3), emissions.Categorical.from_params(probabilities=table)
        peer.emissionprob_ = table
    else:
        peer, emission = PoissonHMM(3), emissions.Poisson.from_params(rates=10 * table)
        peer.lambdas_ = 10 * table
    peer.startprob_, peer.transmat_, peer.init_params, peer.n_iter = start, moves, "", 4
    model = HybridSemiMarkovHMM.from_params(
        startprob=start, transmat=moves, emission=emission, max_iter=4, tol=0
    )
    X = model.sample(n_steps=500, random_state=0)[0].astype(int)
    assert_allclose(model.score(X) * 500, peer.score(X), rtol=1e-12)
    assert_allclose(model.fit(X).log_likelihood_, peer.fit(X).score(X), rtol=1e-10)


def test_densities_against_scipy_with_missing_cells():
    X = with_holes(simulate("student", 1, 60)[0], 0.3).iloc[:, 2:].to_numpy()
    t = fitted("student").emission_
    want = np.nansum(stats.t(4, t.locations_, t.scales_).logpdf(X[:, None]), axis=2)
    assert_allclose(t.log_density(X), want, atol=1e-12)

    table = with_holes(simulate("autoregression", 4)[0], 0.05)
    ar = model_for("autoregression").fit(table).emission_
    want = np.zeros((len(X), 2))
    for row in range(1, len(X)):
        seen = ~np.isnan(X[row])
        for state in range(2) if seen.any() and not np.isnan(X[row - 1]).any() else ():
            mean, cov = (
                ar.intercepts_[state, 0] + ar.coefs_[state, 0] @ X[row - 1],
                ar.covariances_[state, 0],
            )
            want[row, state] = stats.multivariate_normal(
                mean[seen], cov[np.ix_(seen, seen)]
            ).logpdf(X[row, seen])
    assert_allclose(ar.log_density(X), want, atol=1e-10)


def test_a_joint_spline_integrates_a_missing_cell_out():
    emission, b = fitted("joint spline").emission_, np.linspace(-60, 60, 5001)
    joint = np.exp(emission.log_density(np.column_stack([np.ones_like(b), b])))
    assert_allclose(
        np.exp(emission.log_density([[1, np.nan]]))[0], np.trapezoid(joint, b, axis=0), rtol=1e-6
    )


def test_the_spline_step_ends_where_the_numerical_gradient_vanishes():
    counts, penalty, logits = np.array([0, 3, 40, 9, 0.5, 7]), 2 * roughness(6), np.zeros(6)
    for _ in range(20):
        logits = _climb(logits, counts, penalty)
    assert_allclose(
        approx_fprime(logits, lambda b: counts @ log_softmax(b) - b @ penalty @ b / 2), 0, atol=1e-4
    )


@pytest.mark.parametrize("emission", [emissions.Huber(), emissions.StudentT(2.5)], ids=str)
def test_robust_weights_are_the_numerical_slope_of_the_log_density(emission):
    z = np.linspace(-5, 5, 40)
    slope = (emission._log_standard(z + 1e-6) - emission._log_standard(z - 1e-6)) / 2e-6
    assert_allclose(-z * emission._weight(z), slope, atol=1e-7)


def test_gaussian_imputation_uses_the_rows_other_cells():
    emission = emissions.Gaussian.from_params(means=[[[1, 2]]], covariances=[[[[4, 3], [3, 9]]]])
    model = HybridSemiMarkovHMM.from_params(startprob=[1], transmat=[[1]], emission=emission)
    assert_allclose(model.impute([[5, np.nan], [np.nan, np.nan]]), [[5, 5], [1, 2]])


def test_an_autoregression_forecasts_by_its_recursion():
    X = simulate("autoregression", 2)[0]
    model = model_for("autoregression", 1).fit(X)
    row, emission = X.iloc[-1, 2:].to_numpy(), model.emission_
    for ahead in model.forecast(X, 4).loc[1].to_numpy():
        row = emission.intercepts_[0, 0] + emission.coefs_[0, 0] @ row
        assert_allclose(ahead, row)


def test_any_labels_and_an_unseen_one():
    X = simulate("categorical", 5)[0]
    odd = X.assign(code=X.code.map({"idle": (0, "a"), "ok": 2.5, "warn": "warn"}))
    model = model_for("categorical").fit(odd)
    assert model.log_likelihood_ == pytest.approx(model_for("categorical").fit(X).log_likelihood_)
    assert set(model.sample(n_steps=200)[0].code) == {(0, "a"), 2.5, "warn"}
    new, blank = (odd.assign(code=odd.code.mask(odd.time == 9, label)) for label in ("new", None))
    assert_allclose(model.predict_proba(new), model.predict_proba(blank))
    assert -np.inf < model.score(new) < model.score(blank)


def test_product_parameters_nest():
    model = model_for("product").set_params(emission=emissions.Product(PRODUCT.parts))
    model.set_params(emission__sensors=emissions.StudentT(), emission__sensors__df=9)
    assert model.fit(simulate("product", 2)[0]).emission_.parts_["sensors"].df == 9
    assert isinstance(PRODUCT.parts[0][1], emissions.Gaussian)


@pytest.mark.parametrize(
    ("emission", "message"),
    [
        (emissions.Poisson(), "Column 'b' holds 0.5.*needs counts"),
        (emissions.Categorical([0, 1]), "Column 'b' holds labels that categories does not list"),
        (
            emissions.Regression("c"),
            r"response_cols must be one or more of the features \['a', 'b'\]",
        ),
        (emissions.Autoregression(50), "No row has both a response and all its regressors"),
        (emissions.SplineDensity(100), "over 2,000 terms"),
        (emissions.StudentT(0), "df must be"),
        (emissions.Product([("x", emissions.Poisson(), "a")]), "Column 'b' is in 0 parts"),
        (emissions.Product([emissions.Poisson()]), "parts must be a list of"),
    ],
)
def test_bad_input_names_the_cause(emission, message):
    X = pd.DataFrame({"unit": 0, "time": range(20), "a": [0, 1] * 10, "b": 0.5})
    with pytest.raises(ValueError, match=message):
        HybridSemiMarkovHMM(2, emission=emission, **IDS).fit(X)
