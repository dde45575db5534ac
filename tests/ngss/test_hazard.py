"""The piecewise exponential model."""

import pickle

import numpy as np
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import (
    as_integrated_brier_score_scorer,
    concordance_index_censored,
    integrated_brier_score,
)
from sksurv.util import Surv

from skrel import PiecewiseExponentialHazard
from tests.ngss.simulated import COEF, ON_TOY_DATA, lives


@pytest.fixture(scope="module", params=["mle", "quadrature"])
def model(request):
    params = {"inference": request.param, "n_intervals": 10, "random_state": 0}
    return PiecewiseExponentialHazard(width_discount=True, **params).fit(*lives())


def test_criteria_take_data(model):
    assert model.bic(*lives()) == pytest.approx(model.bic())


def test_coefficients_and_survival_are_recovered():
    X, y = lives(3000)
    model = PiecewiseExponentialHazard().fit(X, y)
    assert (np.abs(model.coef_ - COEF) < 3 * model.summary().std_error[1:]).all()
    times = np.array([0.3, 0.8, 1.5])
    got = model.predict_survival_function([[0, 0]], times)[0]
    assert_allclose(got, np.exp(-(times ** (1 / 0.6))), atol=0.025)


def test_units_and_row_order_do_not_matter():
    X, y = lives()
    plain = PiecewiseExponentialHazard(width_discount=True).fit(X, y)
    other = PiecewiseExponentialHazard(width_discount=True).fit(X[::-1] + 5000, y[::-1] * [1e8, 1])
    assert_allclose(other.summary().estimate, plain.summary().estimate, rtol=1e-5)
    assert_allclose(other.predict(X + 5000), 1e8 * plain.predict(X), rtol=1e-5)


def test_exposure_on_a_given_grid_matches_a_double_loop():
    X, y = lives()
    edges = np.array([0, 1e-4, y[0, 0], 2, 50, np.inf])
    edges.sort()
    model = PiecewiseExponentialHazard(breaks=edges[1:-1]).fit(X, y)
    spent = (np.minimum(y[:, :1], edges[1:]) - edges[:-1]).clip(0)
    assert_allclose(model.exposure_, np.exp(X @ model.coef_) @ spent, atol=1e-12)
    assert_array_equal(model.events_, y[:, 1] @ ((y[:, :1] > edges[:-1]) & (y[:, :1] <= edges[1:])))


def test_quantiles_density_and_samples_agree_with_survival(model):
    x, levels = [[0.5, -1.0]], np.array([1e-4, 0.1, 0.5, 0.9, 0.9999])
    times = model.predict_quantiles(x, levels)[0]
    assert_allclose(model.predict_survival_function(x, times)[0], 1 - levels, rtol=1e-8)
    assert model.predict(x) == pytest.approx(times[2])
    before, after = (model.predict_survival_function(x, times + h)[0] for h in (-1e-6, 1e-6))
    density = np.exp(model.log_density(x * 5, np.c_[times, np.ones(5)]))
    assert_allclose(density, (before - after) / 2e-6, rtol=1e-5)
    assert model.score(x, [[times[2], 0]]) == pytest.approx(np.log(0.5))
    assert_allclose(
        (model.sample(x, 4000, random_state=0) <= times).mean(axis=0), levels, atol=0.025
    )
    assert_array_equal(model.predict_survival_function(x, [-1, 0]), [[1, 1]])


def test_curves_agree_with_each_other_and_with_draws(model):
    x = [[0.0, 0.0]]
    hazard, total = model.hazard_curve(X=x), model.cumulative_hazard_curve(X=x)
    survival = model.survival_curve(X=x)
    assert_allclose(np.diff(total.estimate) / np.diff(total.index), hazard.estimate.iloc[1:])
    assert_allclose(
        model.sample_states(8000, random_state=0).mean(axis=0), hazard.estimate.iloc[1:], 0.03
    )
    spread = model.sample_states(8000, random_state=0).std(axis=0)
    assert_allclose(spread, hazard.std_error.iloc[1:], rtol=0.05)
    assert_allclose(survival.lower, np.exp(-total.upper), rtol=1e-3)
    for curve in (hazard, total, survival):
        assert curve.estimate.between(curve.lower, curve.upper).all()
    with pytest.raises(ValueError, match="one subject"):
        model.hazard_curve(X=x * 2)


def test_scikit_survival_takes_our_output_and_we_take_its_input():
    X, y = lives(300)
    outcomes, times = Surv.from_arrays(y[:, 1] == 1, y[:, 0]), np.linspace(0.3, 1.3, 8)
    model, cox = PiecewiseExponentialHazard().fit(X, outcomes), CoxPHSurvivalAnalysis()
    assert_array_equal(model.coef_, PiecewiseExponentialHazard().fit(X, y).coef_)
    index = concordance_index_censored(y[:, 1] == 1, y[:, 0], model.predict_risk(X))[0]
    assert index == pytest.approx(cox.fit(X, outcomes).score(X, outcomes), abs=0.005)
    survival = model.predict_survival_function(X, times)
    brier = integrated_brier_score(outcomes, outcomes, survival, times)
    scorer = as_integrated_brier_score_scorer(PiecewiseExponentialHazard(), times).fit(X, outcomes)
    assert scorer.score(X, outcomes) == pytest.approx(-brier)
    search = GridSearchCV(model, {"n_intervals": [1, 10]}, cv=3).fit(X, outcomes)
    assert search.best_params_ == {"n_intervals": 10}


def test_round_trips(model):
    saved = skops.io.dumps(model)
    trusted = skops.io.get_untrusted_types(data=saved)
    for copy in (pickle.loads(pickle.dumps(model)), skops.io.loads(saved, trusted=trusted)):
        assert_array_equal(copy.predict([[0, 1]]), model.predict([[0, 1]]))


@pytest.mark.parametrize(
    ("params", "y", "message"),
    [
        ({}, [[1, 0], [2, 0]], "no events"),
        ({}, [[0, 1], [2, 1]], "above 0"),
        ({}, [[1, 5], [1, 7]], "time first"),
        ({}, [[np.nan, 1], [2, 1]], "NaN"),
        ({}, [1, 2], "two columns"),
        ({"breaks": [2, 1]}, [[1, 1], [2, 1]], "rising"),
        ({"breaks": [1], "n_intervals": 2}, [[1, 1], [2, 1]], "not both"),
        ({}, [[1, 1, 1], [0, 2, 1]], "row 0 enters at 1 and exits at 1"),
        ({}, [[0, 1, 1], [-1, 2, 1]], "row 1 enters at -1"),
        ({"grid": "fine"}, [[1, 1], [2, 1]], "grid must be one of"),
        ({"trend": "weibull"}, [[1, 1], [2, 1]], "trend must be"),
        ({"alpha": -1}, [[1, 1], [2, 1]], "alpha"),
        ({"n_intervals": 0}, [[1, 1], [2, 1]], "n_intervals"),
    ],
)
def test_bad_input_is_explained(params, y, message):
    with pytest.raises(ValueError, match=message):
        PiecewiseExponentialHazard(**params).fit(np.empty((2, 0)), y)


NO_COLUMNS = {"check_estimators_empty_data_messages": "X may have no columns"}


def as_events(y):
    if y is None:
        return None
    return np.column_stack([np.abs(np.asarray(y)) + 1, np.ones(len(np.asarray(y)))])


class OnPlainTargets(PiecewiseExponentialHazard):
    """scikit-learn's checks know only one-column targets, so these become event times."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, as_events(y), sample_weight)

    def score(self, X, y):
        return super().score(X, as_events(y))


@pytest.mark.filterwarnings(*ON_TOY_DATA)
@parametrize_with_checks([OnPlainTargets()], expected_failed_checks=lambda _: NO_COLUMNS)
def test_scikit_learn_contract(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    check(estimator)


def test_timedeltas_in_a_structured_target_are_refused():
    y = np.rec.fromarrays([[True, False], np.array([3, 4], dtype="m8[D]")], names="event,time")
    with pytest.raises(ValueError, match="divide timedeltas"):
        PiecewiseExponentialHazard().fit([[0.0], [1.0]], y)
