"""Estimation: recovery, invariance, bad input and the scikit-learn contract."""

import pickle

import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import skrel
from skrel import NGSSRegressor
from skrel.ngss._inference import mle
from tests.ngss.simulated import COEF, COUNTS, ON_TOY_DATA, SHAPES, known, series


@pytest.mark.parametrize("family", SHAPES)
def test_simulation_recovers_the_parameters(family):
    X = np.column_stack([np.arange(4000) // 100, np.random.default_rng(0).normal(size=(4000, 2))])
    y = known(family, unit_col=0).sample(X, random_state=1)[0]
    table = NGSSRegressor(family, unit_col=0, prior_shape=20, prior_rate=4).fit(X, y).summary()
    truth = np.r_[0.9, list(SHAPES[family].values()), COEF]
    assert (np.abs(table.estimate - truth) < 3.5 * table.std_error).all()
    assert (table.std_error < 0.15 * np.abs(truth)).all()


@pytest.mark.parametrize("family", ["poisson", "weibull", "normal"])
def test_criteria_take_data_and_samples_take_the_seed_of_the_model(family):
    X, y = series(family)
    model = NGSSRegressor(family, random_state=0).fit(X, y)
    assert_allclose([model.aic(X, y), model.bic(X, y)], [model.aic(), model.bic()])
    assert model.aic(X[:20], y[:20]) != pytest.approx(model.aic())
    assert_array_equal(model.sample(X), model.sample(X))


def test_a_long_series_reaches_the_maximum_of_the_careful_search(monkeypatch):
    X, y = series("poisson", 300)
    careful = NGSSRegressor().fit(X, y)
    monkeypatch.setattr("skrel.ngss._inference.mle.FEW_ROWS", 10)
    assert_allclose(NGSSRegressor().fit(X, y).coef_, careful.coef_, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
@pytest.mark.parametrize("family", SHAPES)
def test_units_and_origins_do_not_change_the_default_fit(family, unit):
    (X, y), scale = series(family, 150), np.array([1e6, 1e-5])
    unit = 1 if family in COUNTS else unit
    moved = (X + np.array([3000, -5])) * scale
    plain, other = NGSSRegressor(family).fit(X, y), NGSSRegressor(family).fit(moved, y * unit)
    assert other.discount_ == pytest.approx(plain.discount_, abs=1e-5)
    assert other.family_params_ == pytest.approx(plain.family_params_, rel=1e-4)
    assert_allclose(other.coef_ * scale, plain.coef_, rtol=1e-4)
    assert other.log_likelihood_ + 150 * np.log(unit) == pytest.approx(plain.log_likelihood_)
    want = unit * plain.predict_interval(X[:1])
    assert_allclose(other.predict_interval(moved[:1]), want, rtol=1e-4)


@pytest.mark.parametrize("family", ["normal", "laplace", "ged"])
def test_location_is_estimated_and_regressed(family):
    X, noise = series(family, 600)
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(z=np.sin(np.arange(600)))
    model = NGSSRegressor(family, location="estimate", location_cols=["z"])
    table = model.fit(frame, 50 + 2 * frame.z + noise).summary().loc[["mu", "location[z]"]]
    assert (np.abs(table.estimate - [50, 2]) < 3.5 * table.std_error).all()
    # Weighting rows by their precision must beat the plain mean.
    assert 0 < table.std_error["mu"] < noise.std() / np.sqrt(600)
    want = model.family_params_["mu"] + model.location_coef_[0] * frame.z[:3]
    assert_allclose(model.predict(frame[:3]), want)


def test_location_is_found_when_the_variance_spans_many_orders():
    X = np.random.default_rng(3).normal(size=(200, 2))
    y = known("normal", discount=0.6).sample(X, random_state=3)[0]
    model = NGSSRegressor("normal", location="estimate").fit(X, y)
    assert model.log_likelihood_ >= NGSSRegressor("normal").fit(X, y).log_likelihood_


def test_a_long_series_has_the_errors_of_a_short_one(monkeypatch):
    X, y = series("weibull", 700)
    want = NGSSRegressor("weibull").fit(X, y)
    assert want.log_likelihood_ == pytest.approx(want.log_density().sum(), rel=1e-12)
    monkeypatch.setattr("skrel.ngss._inference.mle.FEW_ROWS", 10)
    assert_allclose(NGSSRegressor("weibull").fit(X, y).summary(), want.summary(), 1e-3, 1e-9)


def test_a_kinked_location_reaches_the_best_observation():
    y = series("laplace", 101)[1] + 3
    X = np.empty((101, 0))
    best = NGSSRegressor("laplace", location="estimate").fit(X, y).log_likelihood_
    rivals = [NGSSRegressor("laplace", location=m).fit(X, y) for m in np.sort(y)[42:59]]
    assert best > max(model.log_likelihood_ for model in rivals) - 1e-3


def test_large_counts_and_tight_lifetimes_fit():
    rng, X = np.random.default_rng(0), np.empty((300, 0))
    level = np.exp(np.cumsum(rng.normal(0, 1e-3, 300)))
    assert 0.1 < NGSSRegressor().fit(X, rng.poisson(2e6 * level)).discount_ < 0.6
    tight = NGSSRegressor("weibull").fit(X, 1e9 * level * rng.weibull(80, 300))
    assert tight.family_params_["nu"] == pytest.approx(80, rel=0.15)
    tight = NGSSRegressor("gamma").fit(X, level * rng.gamma(1e4, 1, 300))
    assert tight.family_params_["chi"] == pytest.approx(1e4, rel=0.3)


def test_a_gap_equals_missing_rows():
    X, y = series("gamma")
    X, kept = np.column_stack([np.arange(80), X]), np.arange(80) % 7 != 3
    full = NGSSRegressor("gamma", time_col=0).fit(X, np.where(kept, y, np.nan))
    thin = NGSSRegressor("gamma", time_col=0).fit(X[kept], y[kept])
    assert_allclose(thin.summary(), full.summary(), rtol=1e-4, atol=1e-8)
    assert thin.bic() == pytest.approx(full.bic())
    assert_allclose(thin.fitted_values_[5:], full.fitted_values_[kept][5:], rtol=1e-5)
    assert_allclose(thin.predict(X[~kept]), full.fitted_values_[~kept], rtol=1e-5)


def test_the_unit_of_gaps_only_rescales_the_discount():
    X, y = series("poisson")
    fits = [NGSSRegressor(gap_col=2).fit(np.c_[X, np.full(80, gap)], y) for gap in (1, 86400)]
    assert fits[1].discount_ ** 86400 == pytest.approx(fits[0].discount_, rel=1e-4)


def test_exposure_is_a_covariate_with_coefficient_one():
    X, y = series("poisson")
    plain = known("poisson", coef=[0.5, 1.0])
    offset = known("poisson", coef=[0.5], exposure_col=1)
    hours = np.column_stack([X[:, 0], np.exp(X[:, 1])])
    assert_allclose(offset.log_density(hours, y), plain.log_density(X, y))
    y = offset.sample(hours, random_state=0)[0]
    model = NGSSRegressor(exposure_col=1).fit(hours, y)
    assert model.log_likelihood_ == pytest.approx(model.log_density().sum())
    assert model.predict([[0, 6]]) == pytest.approx(3 * model.predict([[0, 2]]))


def test_a_fixed_discount_is_not_a_parameter():
    X, y = series("poisson")
    model = NGSSRegressor(discount=0.7).fit(X, y)
    assert (model.discount_, model.n_parameters_, len(model.summary())) == (0.7, 2, 2)
    assert NGSSRegressor(discount=1).fit(X[:, :0], y).predict(X[:1, :0]) == pytest.approx(
        y.mean(), rel=1e-3
    )


@pytest.mark.parametrize("rate", ["auto", 0.01])
def test_a_constant_column_warns(rate):
    X, y = series("poisson")
    with pytest.warns(UserWarning, match="constant column.*'x2'"):
        model = NGSSRegressor(prior_rate=rate).fit(np.c_[X, np.full(80, 0.1)], y)
    assert_allclose(model.coef_[:2], NGSSRegressor().fit(X, y).coef_, atol=1e-2)


@pytest.mark.parametrize("family", COUNTS)
def test_a_group_without_counts_has_no_estimate(family):
    X, y = series("poisson")
    quiet = np.arange(80) % 8 == 0
    with pytest.warns(ConvergenceWarning, match="no finite estimate for 'x2'\\. "):
        model = NGSSRegressor(family).fit(np.c_[X, quiet], np.where(quiet, 0, y))
    assert not model.converged_
    assert model.summary().std_error[-3:].isna().tolist() == [False, False, True]
    assert_allclose(model.coef_[:2], COEF, atol=0.15)


@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_more_columns_than_rows_are_reported_as_that():
    X = np.random.default_rng(0).normal(size=(12, 20))
    with pytest.warns(UserWarning, match="too many columns, 20, for 12 observed rows"):
        NGSSRegressor().fit(X, np.arange(1, 13))


def test_starting_values_find_a_maximum_that_the_search_misses(monkeypatch):
    X, y = series("weibull")
    want = NGSSRegressor("weibull").fit(X, y)
    start = {"discount": want.discount_, "nu": want.family_params_["nu"], "coef": want.coef_}
    far = NGSSRegressor("weibull", params_init={"discount": 0.01, "nu": 30}).fit(X, y)
    assert far.log_likelihood_ == pytest.approx(want.log_likelihood_)
    monkeypatch.setattr(mle._LikelihoodSearch, "best", lambda self: (np.inf, self.origin))
    started = NGSSRegressor("weibull", params_init=start).fit(X, y)
    assert started.log_likelihood_ == pytest.approx(want.log_likelihood_)
    assert started.n_iter_ <= 1


def test_a_parameter_at_its_limit_warns():
    with pytest.warns(ConvergenceWarning, match="nu has run to its limit"):
        model = NGSSRegressor("weibull").fit(np.empty((30, 0)), np.full(30, 2.0))
    assert not model.converged_


@pytest.mark.parametrize(
    ("params", "y", "message"),
    [
        ({}, [1, -1, 2], "y of 0 or more, but has -1 for the sequence at row 1"),
        ({}, [0, 0, 0], "All counts in y are zero"),
        ({}, [np.nan, 1, np.nan], "at least 2 rows"),
        ({}, [1, np.inf, 2], "infinity"),
        ({}, [1, 2], "y has 2 values, but X has 3 rows"),
        ({"family": "weibull"}, [1, 0, 2], "y above 0"),
        ({"family": "normal"}, [0, 0, 0], "no variance"),
        ({"family": "normal", "location": "estimate"}, [2, 2, 2], "no variance"),
        ({"family": "cauchy"}, [1, 2, 3], "family must be one of"),
        ({"location": 1.0}, [1, 2, 3], "has no location"),
        ({"family": "gamma", "exposure_col": 0}, [1, 2, 3], "exposure_col is for counts"),
        ({"exposure_col": 0}, [1, 2, 3], "positive exposures"),
        ({"gap_col": 0}, [1, 2, 3], "gaps of 0 or more"),
        ({"discount": 0}, [1, 2, 3], "discount must be above 0"),
        ({"params_init": {"nu": 1}}, [1, 2, 3], r"among \['discount', 'coef'\]"),
        ({"params_init": {"coef": [1, 2]}}, [1, 2, 3], r"params_init\['coef'\] must have shape"),
        ({"params_init": {"discount": 2}}, [1, 2, 3], r"params_init\['discount'\]"),
        ({"prior_rate": "vague"}, [1, 2, 3], "prior_rate"),
        ({"inference": "mcmc", "priors": {"nu": (1, 1)}}, [1, 2, 3], "keys are among"),
        ({"inference": "mcmc", "priors": {"coef": (0, -1)}}, [1, 2, 3], "must be positive"),
        ({"inference": "quadrature", "n_nodes": 4000}, [1, 2, 3], "grid is too large.*mcmc"),
    ],
)
def test_bad_input_is_explained_and_leaves_the_fit_alone(params, y, message):
    X = np.array([[0.5], [-1.0], [2.0]])
    model = NGSSRegressor().fit(X, [3, 1, 4])
    before = model.predict(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**params).fit(X, y)
    assert_array_equal(model.predict(X), before)


def test_pipelines_are_searched_forward_in_time():
    X, y = series("poisson", 120)
    frame = pd.DataFrame(X, index=pd.date_range("2020", periods=120, freq="MS", name="month"))
    pipeline = make_pipeline(StandardScaler(), NGSSRegressor(time_col="month"))
    grid = {"ngssregressor__discount": [0.05, 0.9]}
    search = GridSearchCV(pipeline.set_output(transform="pandas"), grid, cv=TimeSeriesSplit(3))
    assert search.fit(frame, y).best_params_ == {"ngssregressor__discount": 0.9}
    assert skrel.predict_interval(search, frame[-5:]).shape == (5, 2)


@pytest.mark.parametrize("inference", ["mle", "quadrature"])
def test_fitted_models_round_trip(inference):
    X, y = series("poisson")
    model = NGSSRegressor(inference=inference).fit(X, y)
    saved = skops.io.dumps(model)
    trusted = skops.io.get_untrusted_types(data=saved)
    for copy in (pickle.loads(pickle.dumps(model)), skops.io.loads(saved, trusted=trusted)):
        assert_array_equal(copy.predict_interval(X[:4]), model.predict_interval(X[:4]))


def expected_failures(model):
    failures = {"check_estimators_empty_data_messages": "X may have no columns"}
    if model.family == "weibull":
        failures["check_methods_sample_order_invariance"] = "without time_col, row order is time"
        failures["check_methods_subset_invariance"] = "a forecast depends on its horizon"
    return failures


MODELS = [NGSSRegressor(family) for family in (*COUNTS, "weibull", "normal")]


@pytest.mark.filterwarnings(*ON_TOY_DATA)
@parametrize_with_checks(MODELS, expected_failed_checks=expected_failures)
def test_scikit_learn_contract(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    check(estimator)
