import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import norm
from sklearn.metrics import log_loss

import skrel
from skrel import DynamicHazardClassifier
from skrel.datasets import make_drifting_hazard
from tests.hazard.hard_data import IDS, LINKS, START_STOP

WALKS = {"level": {}, "line": {"order": 2}, "stable": {"transition": np.diag([1, 0.8, 0.8, 0.8])}}


@pytest.fixture(scope="module", params=[(link, walk) for link in LINKS for walk in WALKS], ids=str)
def any_model(spells, request):
    """Periods are 2 long."""
    X, y = spells
    link, walk = request.param
    model = DynamicHazardClassifier(**START_STOP, period=2, link=link, **WALKS[walk])
    return model.fit(X.assign(start=2 * X["start"], stop=2 * X["stop"]), y)


def new_units(starts):
    features = np.random.default_rng(0).normal(size=(len(starts), 3))
    return pd.DataFrame(features).add_prefix("x").assign(unit=range(len(starts)), start=starts)


def test_a_rows_stop_never_changes_its_predictions(any_model, spells):
    X = spells[0].iloc[:30]
    before = pickle.dumps(any_model)
    for other in (X.assign(stop=X["stop"] + 7.3), X.assign(stop=np.nan), X.drop(columns="stop")):
        for call in (
            any_model.predict,
            any_model.predict_proba,
            any_model.decision_function,
            any_model.predict_proba_interval,
            any_model.predict_interval,
            lambda rows: any_model.predict_survival_function(rows, [1, 5]),
            lambda rows: any_model.survival_curve(rows, 2, n_draws=9, random_state=0),
        ):
            assert_array_equal(call(other), call(X))
    assert pickle.dumps(any_model) == before


def test_labels_probabilities_and_scores_agree(any_model):
    X = new_units(np.arange(200) / 5)
    X[["x0", "x1", "x2"]] *= 4
    proba = any_model.predict_proba(X)
    assert_allclose(proba[:, 1], expit(any_model.decision_function(X)))
    assert_array_equal(any_model.predict(X), proba[:, 1] > 0.5)
    assert 0 < any_model.predict(X).mean() < 1
    lower, upper = any_model.predict_proba_interval(X).T
    assert ((lower <= proba[:, 1]) & (proba[:, 1] <= upper)).all()


def test_survival_is_the_product_over_periods(any_model):
    X = new_units([0, 3.5, 18, 19, 41.2])
    times = np.array([-1, 0, 0.3, 2, 3.1, 8, 50])
    found = any_model.predict_survival_function(X, times)
    for row, start in enumerate(X["start"]):
        opens = 2 * (start // 2 + np.arange(30))
        hazards = -np.log(any_model.predict_proba(X.iloc[[row] * 30].assign(start=opens))[:, 0])
        if any_model.link == "exponential":
            ends = np.minimum(opens + 2, start + times[:, None])
            shares = np.maximum(ends - np.maximum(opens, start), 0) / 2
        else:
            shares = 2 * np.arange(1, 31) <= times[:, None]
        assert_allclose(found[row], np.exp(-(shares @ hazards)))


@settings(max_examples=20)
@given(start=st.floats(0, 60), level=st.floats(0.001, 0.999))
def test_quantiles_invert_survival(any_model, start, level):
    X = new_units([start])
    life = any_model.predict_quantiles(X, [level])[0, 0]
    if np.isinf(life):
        assert any_model.predict_survival_function(X, 3000) > 1 - level
    else:
        before, at = any_model.predict_survival_function(X, [life * (1 - 1e-6), life])[0]
        assert before > 1 - level >= at - 1e-9


def test_mean_life_is_the_area_under_survival(any_model):
    X = new_units([0, 3.5, 18, 19, 41.2])
    found = skrel.predict_rul(any_model, X)
    if any_model.link == "exponential":
        times = np.r_[0, np.geomspace(1e-3, 2e4, 8000)]
        survival = any_model.predict_survival_function(X, times)
        area = np.trapezoid(survival, times)
    else:
        survival = any_model.predict_survival_function(X, 2 * np.arange(10_000))
        area = 2 * survival.sum(axis=1)
    assert_allclose(found, np.where(survival[:, -1] > 1e-12, np.inf, area), rtol=1e-5)


def test_life_does_not_depend_on_other_rows(any_model):
    X = new_units([30.5, 0, 7, 7.5, 19, 500])
    alone = [any_model.predict_interval(X[row : row + 1])[0] for row in range(len(X))]
    assert_allclose(any_model.predict_interval(X), alone)


def test_a_fading_hazard_gives_infinite_life():
    path = np.c_[-1 - 0.3 * np.arange(10), np.zeros((10, 3))]
    data = make_drifting_hazard(2000, n_periods=10, path=path, random_state=0)
    model = DynamicHazardClassifier(**IDS, order=2).fit(data.X, data.y)
    assert model.predict_quantiles(new_units([0]), [0.2, 0.95]).tolist() == [[1, np.inf]]


@pytest.mark.parametrize("order", [1, 2])
def test_forecasts_stay_level_or_follow_a_line_and_widen(rows, order):
    model = DynamicHazardClassifier(**IDS, order=order).fit(*rows)
    eta, std = model.predict_linear(new_units([0]).iloc[[0] * 6].assign(start=range(8, 14)))
    assert_allclose(np.diff(eta[1:]), (order - 1) * (eta[1] - eta[0]), atol=1e-12)
    assert (np.diff(std[1:]) > 0).all()


def test_the_posterior_mean_is_the_integral(model):
    X = new_units([60])
    (eta,), (std,) = model.predict_linear(X)
    expected, _ = quad(lambda z: norm.pdf(z) * expit(eta + std * z), -12, 12)
    assert model.predict_proba(X, posterior_mean=True)[0, 1] == pytest.approx(expected)
    assert_allclose(model.predict_proba_interval(X, 0.8)[0], expit(norm.interval(0.8, eta, std)))


def test_curves_match_the_survival_function(any_model):
    X = new_units([5, 17.5, 30])
    curves = any_model.survival_curve(X, 4, random_state=0)
    for unit in range(3):
        curve = curves.loc[unit]
        expected = any_model.predict_survival_function(X[unit : unit + 1], curve.index)[0]
        assert_allclose(curve["estimate"], expected)
        assert ((curve["lower"] < expected) & (expected < curve["upper"])).all()


def test_curves_take_horizons(any_model):
    X, times = new_units([5, 17.5, 30]), [7.5, 0, 2, 0.5]
    curves = any_model.survival_curve(X, times=times, n_draws=50, random_state=0)
    assert curves.index.tolist() == [(unit, time) for unit in range(3) for time in times]
    assert_allclose(curves["estimate"], any_model.predict_survival_function(X, times).ravel())


def test_survival_draws_are_the_curves_band_at_each_units_latest_row(any_model):
    X, times = new_units([30, 5, 17.5, 2]).assign(unit=[2, 1, 0, 1]), np.array([2.0, 9.0])
    draws = np.array([*any_model.__skrel_survival_draws__(X, times, 600, np.random.default_rng(0))])
    band = any_model.survival_curve(X[:3], times=times, coverage=0.5, n_draws=600, random_state=1)
    found = np.quantile(draws.reshape(600, 6), [0.25, 0.75], axis=0).T
    errors = (found - band[["lower", "upper"]]).div(band["std_error"], axis=0)
    assert_allclose(errors, 0, atol=0.3)


@pytest.mark.parametrize(
    ("link", "expected"), [("logit", [3, 2, 2, 4]), ("exponential", [2.5, 1.25, 2.25, 3.5])]
)
def test_outcomes_run_to_the_next_event_or_the_end_of_watching(spells, link, expected):
    model = DynamicHazardClassifier(**START_STOP, link=link).fit(*spells)
    X = new_units([0, 1.25, 2.5, 0.5]).assign(unit=[0, 0, 0, 1], stop=[1.25, 2.5, 4.75, 4])
    time, failed = model.__skrel_outcomes__(X[::-1], [1, 0, 1, 0])
    assert (time[::-1].tolist(), failed[::-1].tolist()) == (expected, [True, True, False, True])


def test_curves_follow_given_future_features(model):
    plan = new_units([7, 9, 11.5]).assign(unit="a")
    curve = model.survival_curve(plan[::-1], 7, n_draws=20_000, random_state=0).loc["a"]
    by_period = plan.iloc[[0, 0, 1, 1, 1, 2, 2]].assign(start=range(7, 14))
    assert_allclose(curve["estimate"], model.predict_proba(by_period)[:, 0].cumprod())
    first = 1 - model.predict_proba_interval(plan[:1])[0, ::-1]
    assert_allclose(curve[["lower", "upper"]].iloc[0], first, atol=2e-3)


def test_survival_bands_cover():
    covered, X = [], new_units([0, 5, 10, 15])
    for seed in range(40):
        data = make_drifting_hazard(600, n_periods=25, recurrent=True, random_state=seed)
        model = DynamicHazardClassifier(**IDS, n_periods=20).fit(data.X, data.y)
        curves = model.survival_curve(X, 10, coverage=0.9, n_draws=400, random_state=0)
        ends = curves.xs(10, level=1)
        eta = data.intercept_path + X[["x0", "x1", "x2"]].to_numpy() @ data.coef_path.T
        truth = [expit(-eta[unit, at : at + 10]).prod() for unit, at in enumerate(X["start"])]
        covered.append((ends["lower"] < truth) & (truth < ends["upper"]))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.06)


def test_score_residuals_and_samples(model, rows):
    X, y = rows
    proba, weights = model.predict_proba(X)[:, 1], np.arange(len(y)) % 3
    assert model.score(X, y, weights) == pytest.approx(-log_loss(y, proba, sample_weight=weights))
    assert_allclose(model.residuals(X[::-1], y[::-1], kind="raw"), (y - proba)[::-1])
    draws = model.sample(X, 10, random_state=0)
    assert np.mean(draws) == pytest.approx(proba.mean(), rel=0.06)
    steps = model.state_residuals(standardize=False)
    assert_allclose(steps[1:], np.diff(np.c_[model.intercept_path_, model.coef_path_], axis=0))


def test_steps_are_standardised_unless_one_cannot_move(rows):
    model = DynamicHazardClassifier(**IDS, state_cov=[1e-20, 1, 1, 1], standardize=False)
    assert np.isfinite(model.fit(*rows).state_residuals()).all(axis=None)
    with pytest.raises(ValueError, match="standardize=False"):
        model.set_params(state_cov=[0, 1, 1, 1]).fit(*rows).state_residuals()
