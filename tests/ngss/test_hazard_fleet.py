"""What a fleet brings to the hazard model: ages, late entry, counts and awkward columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from sklearn.exceptions import ConvergenceWarning
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

from skrel import PiecewiseExponentialHazard
from tests.ngss.simulated import COEF, lives

ROWS, AGES = np.array([[0.5, -1.0], [0.0, 0.0], [6.0, -6.0], [-3.0, 1.0]]), [0.4, 0.0, 0.1, 9.0]


@pytest.fixture(scope="module", params=[{}, {"grid": "events"}], ids=["refined", "events"])
def model(request):
    return PiecewiseExponentialHazard(random_state=0, **request.param).fit(*lives(200))


def test_life_at_an_age_is_life_given_that_age(model):
    times = np.array([0.0, 0.2, 1.0])
    got = model.predict_survival_function(ROWS, times, age=AGES)
    quantiles = model.predict_interval(ROWS, 0.8, age=AGES)
    for i, (x, age) in enumerate(zip(ROWS[:, None], AGES, strict=True)):
        whole = model.predict_survival_function(x, age + times)[0]
        assert_allclose(got[i], whole / whole[0])
        assert_allclose(model.predict_survival_function(x, age=age)[0](times), got[i])
        assert_allclose(model.predict_survival_function(x, quantiles[i], age=age), [[0.9, 0.1]])
    assert_allclose(model.survival_curve(ROWS[:1], times, age=AGES[0]).estimate, got[0])
    draws = model.sample(ROWS[:2], 2000, age=AGES[:2])
    assert_allclose((draws < model.predict(ROWS[:2], age=AGES[:2])).mean(axis=0), 0.5, atol=0.04)


def test_mean_life_is_the_area_under_survival(model):
    got = model.predict_rul(ROWS, age=AGES)
    for mean, curve in zip(got, model.predict_survival_function(ROWS, age=AGES), strict=True):
        edges = mean * np.r_[0, 0.5, 1, 2, 5, np.inf]
        pieces = [quad(curve, *edges[i : i + 2], epsrel=1e-4)[0] for i in range(5)]
        assert mean == pytest.approx(sum(pieces), rel=1e-3)


@pytest.mark.parametrize("inference", ["mle", "quadrature"])
def test_survival_draws_spread_around_the_prediction(inference):
    X, y = lives(200)
    model = PiecewiseExponentialHazard(inference=inference).fit(X[:, :1], y)
    asked, rng = (ROWS[:2, :1], np.array([0.2, 0.6])), np.random.default_rng(0)
    draws = np.array(list(model.__skrel_survival_draws__(*asked, 1000, rng, age=AGES[:2])))
    want = model.predict_survival_function(*asked, age=AGES[:2])
    assert (np.abs(draws.mean(axis=0) - want) < 0.75 * draws.std(axis=0)).all()
    band = model.survival_curve(ROWS[:1, :1], asked[1], age=AGES[0])
    assert_allclose(draws[:, 0].std(axis=0), band.std_error, rtol=0.1)
    assert_array_equal(np.transpose(model.__skrel_outcomes__(X[:, :1], y)), y)


@pytest.mark.parametrize(
    ("age", "message"),
    [(-1, "0 or more"), ([1, 2], "each of the 4 rows"), (np.nan, "NaN"), ([[1]] * 4, "shape")],
)
def test_bad_ages_are_explained(model, age, message):
    with pytest.raises(ValueError, match=f"age.*{message}"):
        model.predict(ROWS, age=age)


def test_late_entry_removes_the_bias_of_seeing_only_survivors():
    X, y = lives(4000)
    entry = np.random.default_rng(1).uniform(0, 1, 4000)
    seen = entry < y[:, 0]
    model = PiecewiseExponentialHazard().fit(X[seen], np.c_[entry, y][seen])
    times = np.array([0.3, 0.8, 1.5])
    got = model.predict_survival_function([[0, 0]], times)[0]
    assert_allclose(got, np.exp(-(times ** (1 / 0.6))), atol=0.03)
    assert_allclose(model.coef_, COEF, atol=0.06)


def test_exposure_under_late_entry_matches_a_double_loop():
    X, y = lives()
    entry, weights = y[:, 0] * np.random.default_rng(1).uniform(0.3, 1, 120), 1 + np.arange(120) % 3
    edges = np.sort([0, 1e-4, entry[0], y[1, 0], 0.7, 2, 50, np.inf])
    model = PiecewiseExponentialHazard(breaks=edges[1:-1]).fit(X, np.c_[entry, y], weights)
    spent = (np.minimum(y[:, :1], edges[1:]) - np.maximum(entry[:, None], edges[:-1])).clip(0)
    assert_allclose(model.exposure_, weights * np.exp(X @ model.coef_) @ spent, atol=1e-12)


def test_a_life_cut_in_two_rows_is_the_same_life():
    X, y = lives()
    cut = np.r_[np.c_[np.zeros(120), y[:, 0] / 3, np.zeros(120)], np.c_[y[:, 0] / 3, y]]
    records = np.rec.fromarrays([cut[:, 2] == 1, *cut.T[:2]], names="event,entry,exit")
    whole = PiecewiseExponentialHazard().fit(X, y)
    for outcomes in (cut, records):
        halves = PiecewiseExponentialHazard().fit(np.r_[X, X], outcomes)
        assert_allclose(halves.predict(ROWS), whole.predict(ROWS), rtol=1e-4)
    parts = whole.score_samples(np.r_[X, X], cut).reshape(2, -1)
    assert_allclose(parts.sum(axis=0), whole.score_samples(X, y))


@pytest.mark.parametrize("params", [{}, {"n_intervals": 5, "alpha": 2.0}])
def test_weights_are_repeated_rows(params):
    (X, y), counts = lives(), np.arange(120) % 4
    weighted = PiecewiseExponentialHazard(**params).fit(X, y, counts)
    repeated = PiecewiseExponentialHazard(**params).fit(X.repeat(counts, 0), y.repeat(counts, 0))
    assert_allclose(weighted.summary(), repeated.summary(), rtol=1e-4, atol=1e-9)
    assert_allclose(weighted.survival_curve().estimate, repeated.survival_curve().estimate, 1e-5)
    assert weighted.bic() == pytest.approx(repeated.bic())


def test_the_penalty_is_that_of_scikit_survival_and_a_prior():
    X, y = lives(300)
    cox = CoxPHSurvivalAnalysis(alpha=150).fit(X, Surv.from_arrays(y[:, 1] == 1, y[:, 0]))
    model = PiecewiseExponentialHazard(alpha=150).fit(X, y)
    assert_allclose(model.coef_, cox.coef_, atol=0.01)
    assert model.aic(X, y) == pytest.approx(model.aic())
    bayes = PiecewiseExponentialHazard(alpha=150, n_intervals=8, inference="quadrature")
    assert_allclose(bayes.fit(X, y).coef_, cox.coef_, atol=0.015)
    with pytest.raises(ValueError, match="alpha is a prior"):
        bayes.set_params(priors={"coef": (0, 1)}).fit(X, y)


def separated():
    """A design and a site without failures, and a load that matters."""
    rng, row = np.random.default_rng(0), np.arange(200)
    X = pd.DataFrame({"load": rng.normal(size=200), "design": row < 25, "site": row > 190})
    life = rng.exponential(np.exp(-0.5 * X["load"]))
    failed = (life < 1) & ~X["design"] & ~X["site"]
    return X.astype(float), np.column_stack([np.where(failed, life, 1), failed])


@pytest.mark.parametrize("params", [{}, {"prior_rate": 0.01}])
@pytest.mark.parametrize("flip", [1, -1e4])
def test_separation_names_its_columns_and_spares_the_rest(params, flip):
    X, y = separated()
    with pytest.warns(
        ConvergenceWarning, match=r"no finite estimate for 'design', 'site'\..*alpha"
    ):
        model = PiecewiseExponentialHazard(**params).fit(X * flip, y)
    assert not model.converged_
    assert model.summary().std_error[1:].isna().tolist() == [False, True, True]
    rest = PiecewiseExponentialHazard(**params).fit(X[["load"]][25:191], y[25:191])
    want = rest.survival_curve(X[["load"]][:1] * 0, [1])
    assert_allclose(model.survival_curve(X[:1] * 0, [1]), want, atol=0.01)
    assert PiecewiseExponentialHazard(alpha=1, **params).fit(X, y).converged_


@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_the_time_left_among_the_covariates_is_noticed():
    X, y = lives()
    with pytest.warns(UserWarning, match="'hours' equals the label"):
        PiecewiseExponentialHazard().fit(pd.DataFrame({"load": X[:, 0], "hours": y[:, 0]}), y)


def test_one_failure_or_a_far_outlier_is_not_separation():
    X, y = separated()
    y[[0, 199]] = 0.5, 1
    X.loc[1, "load"] = -1e4
    assert PiecewiseExponentialHazard().fit(X, y).converged_


@pytest.mark.parametrize("params", [{}, {"n_intervals": 10}])
def test_quadrature_intervals_hold_for_a_posterior_with_a_cliff(params):
    X, y = separated()
    model = PiecewiseExponentialHazard(inference="quadrature", **params).fit(X[["design"]], y)
    # Far below 0 the posterior is the prior; near 0 it is cut off by the failures not seen.
    coef, expected = np.linspace(-200, 5, 4001), 25 * y[:, 1].sum() / y[25:, 0].sum()
    cdf = np.cumsum(np.exp(-(coef**2) * X["design"].var(ddof=0) / 200 - expected * np.exp(coef)))
    want = np.interp([0.025, 0.5, 0.975], cdf / cdf[-1], coef)
    got = model.summary().loc["design", ["lower", "median", "upper"]]
    assert_allclose(got, want, rtol=0.01, atol=0.15)


@pytest.mark.parametrize("n_columns", [35, 100])
@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_too_many_columns_are_reported_as_that_and_the_penalty_helps(n_columns):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(260, n_columns))
    y = np.c_[rng.exponential(np.exp(-X[:, 0])), np.ones(260)]
    with pytest.warns(UserWarning, match=f"too many columns, {n_columns}, for 60 failures.*alpha"):
        plain = PiecewiseExponentialHazard().fit(X[:60], y[:60])
    ridge = PiecewiseExponentialHazard(alpha=n_columns).fit(X[:60], y[:60])
    assert ridge.converged_
    assert ridge.coef_.argmax() == 0
    assert ridge.score(X[60:], y[60:]) > plain.score(X[60:], y[60:]) + 1
