from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

from skrel import DynamicHazardClassifier
from skrel.datasets import make_drifting_hazard
from skrel.hazard import make_person_period
from skrel.hazard._fitting.drift import DriftObjective, DriftPattern, FrozenPeriods
from skrel.hazard._fitting.drift_error import SmootherResponse
from skrel.hazard._kernels.evidence import log_evidence
from skrel.hazard._state import links
from tests.hazard import slow
from tests.hazard.hard_data import IDS, LINKS, METHODS, START_STOP

FILTERS = [
    *((method, {}) for method in METHODS),
    ("ekf", {"n_scoring_steps": 3}),
    ("ekf", {"n_scoring_steps": 2, "denom_term": 0.05, "learning_rate": 0.8}),
    ("ukf", {"denom_term": 0.05, "learning_rate": 0.8}),
    ("sma", {"learning_rate": 0.8}),
]


@pytest.mark.parametrize("n_features", [2, 25])
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("method", "options"), FILTERS)
def test_a_correction_matches_its_slow_twin(method, options, link, n_features, each_simd_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(141, n_features)) / np.sqrt(n_features)
    y, w = rng.random(141) < 0.4, rng.uniform(0.5, 2, 141)
    mean, cov = rng.normal(-0.3, 0.2, 1 + n_features), 0.05 * np.eye(1 + n_features) + 0.01
    known = {"initial_mean": mean, "initial_cov": cov, "state_cov": 0, "shuffle": False}
    model = DynamicHazardClassifier(method=method, link=link, **known, **options).fit(X, y, w)
    f, V = getattr(slow, method)(link, np.c_[np.ones(141), X], y, w, mean, cov, **options)
    assert model.n_fallbacks_ == 0
    assert_allclose(np.r_[model.intercept_path_, model.coef_path_[0]], f, atol=1e-6)
    assert_allclose(model.path_cov_[0], V, atol=1e-7)


@pytest.mark.parametrize("link", LINKS)
def test_links_match_their_definitions_and_stay_finite(link):
    eta, y = np.linspace(-6, 2, 20), np.arange(20) % 2 == 0
    assert_allclose(links.log_likelihood(link, eta, y, 1.0), slow.log_likelihood(link, eta, y))
    mean, slope, variance = slow.moments(link, eta)
    assert_allclose(links.moments(link, eta, 1.0), [mean, variance, slope**2 / variance])
    wild = np.array([-1e9, -800, 800, 1e9])
    for outcome in (False, True):
        assert np.isfinite(links.log_likelihood(link, wild, np.full(4, outcome), 2.0)).all()
    assert np.isfinite(links.moments(link, wild, 2.0)).all()


quarters = st.integers(1, 9).map(lambda n: n / 4)
histories = st.lists(
    st.tuples(st.just(0) | quarters, quarters, st.booleans()), min_size=1, max_size=5
)


@pytest.mark.parametrize(
    ("link", "partial"), [("logit", "drop"), ("logit", "weight"), ("exponential", "weight")]
)
@given(units=st.lists(histories, min_size=1, max_size=5), n_periods=st.integers(1, 12))
def test_risk_sets_match_their_slow_twin(link, partial, units, n_periods):
    rows = []
    for unit, history in enumerate(units):
        stop = 0
        for gap, length, failed in history:
            stop += gap + length
            rows.insert(0, (unit, stop - length, stop, failed))
    frame = pd.DataFrame(rows, columns=["unit", "start", "stop", "y"])
    options = {"origin": 0, "n_periods": n_periods, "link": link, "partial_periods": partial}
    table = make_person_period(frame, frame.pop("y"), **START_STOP, **options)
    expected = slow.risk_sets(rows, n_periods, link == "exponential", partial == "weight")
    if (link, partial) == ("logit", "weight"):
        assert_allclose(table.sample_weight, slow.partial_weights(rows, expected))
        rounded = make_person_period(
            frame, [row[3] for row in rows], **START_STOP, **options | {"partial_periods": "round"}
        )
        counts = np.bincount(table.period, table.sample_weight, n_periods)
        assert_allclose(np.bincount(rounded.period, minlength=n_periods), counts, atol=0.5 + 1e-9)
        assert rounded.y.sum() == table.y.sum()
    assert list(zip(table.rows, table.period, table.y, table.exposure, strict=True)) == expected
    failures = sum(failed and stop <= n_periods for *_, stop, failed in rows)
    assert table.n_lost_events == failures - table.y.sum()
    assert link == "logit" or table.n_lost_events == 0


@pytest.fixture(params=[(1, "x1"), (2, "x1"), (2, "intercept")], ids=str)
def short_model(rows, request):
    order, static = request.param
    model = DynamicHazardClassifier(**IDS, order=order, static_cols=[static], n_periods=5)
    return model.fit(rows[0].assign(x0=rows[0]["x0"] + 1), rows[1])


@pytest.fixture
def path(short_model):
    return short_model._path


def pattern_of(model, kind):
    return DriftPattern(replace(model._settings, covariance_type=kind, drift_scale=0.01), 3)


@pytest.mark.parametrize("kind", ["shared", "diag", "full"])
def test_the_frozen_gradient_matches_finite_differences(short_model, path, kind):
    pattern = pattern_of(short_model, kind)
    objective = DriftObjective(FrozenPeriods.of(path, 4), path.dynamics, pattern)
    point = np.random.default_rng(0).normal(0, 0.3, pattern.n_parameters)
    numeric = approx_fprime(point, lambda at: objective(at)[0], 1e-7)
    assert_allclose(objective(point)[1], numeric, rtol=1e-5, atol=1e-5)


def test_the_frozen_gradient_is_the_penalised_em_residual(short_model, path):
    omega = path.dynamics.step_cov
    gradient = FrozenPeriods.of(path, 4).evidence(path.dynamics)[1]
    gradient += pattern_of(short_model, "full").penalty(omega)[1]
    residual = path.step_scatter() + 0.01 * np.eye(3) - (path.n_periods + 1) * omega
    assert_allclose(2 * omega @ gradient @ omega, residual, atol=1e-10)


def test_the_evidence_is_a_gaussian_integral(path):
    rng, dynamics, q = np.random.default_rng(0), path.dynamics, len(path.mean[0])
    centres, roots = rng.normal(size=(2, q)), rng.normal(size=(2, q, q))
    precisions = roots @ roots.mT + np.eye(q)
    first = dynamics.advance(dynamics.initial_mean, dynamics.initial_cov)
    second, cross = dynamics.advance(*first), dynamics.transition @ first[1]
    noises = np.linalg.inv(precisions)
    cov = np.block([[first[1] + noises[0], cross.T], [cross, second[1] + noises[1]]])
    expected = multivariate_normal(np.r_[first[0], second[0]], cov).logpdf(centres.ravel())
    expected += 0.5 * np.linalg.slogdet(2 * np.pi * noises)[1].sum()
    found, _ = log_evidence(centres, 0 * centres, precisions, *dynamics.matrices())
    assert found == pytest.approx(expected)


def test_joint_draws_have_the_moments_of_the_path(short_model, path):
    draws = path.draw(1, 8, 40_000, np.random.default_rng(0))
    covs = replace(path, extra_cov=None).covs(np.arange(1, 8))
    scale = np.sqrt(covs.diagonal(axis1=1, axis2=2))
    assert_allclose((draws.mean(axis=1) - path.means(8)[1:]) / scale, 0, atol=0.025)
    assert_allclose(draws.std(axis=1) / scale, 1, atol=0.02)
    static = short_model._layout.to_coefs()[0 if short_model.static_cols == ["intercept"] else 2]
    assert_allclose(draws[0] @ static, draws[-1] @ static, atol=1e-6)
    centred = draws - draws.mean(axis=1, keepdims=True)
    lagged = centred[2].T @ centred[1] / 40_000 - path.lag_one_cov()[3]
    assert_allclose(lagged / np.outer(scale[2], scale[1]), 0, atol=0.03)


def test_the_response_is_the_derivative_of_the_smoother(path):
    root = np.linalg.cholesky(path.dynamics.step_cov)
    centres, slopes, precisions = vars(FrozenPeriods.of(path, 4)).values()
    change = np.array([[1.0, 2, 0], [2, -1, 1], [0, 1, 3]])

    def smoothed(size):
        dynamics = replace(path.dynamics, step_cov=root @ (np.eye(3) + size * change) @ root.T)
        means, covs = [dynamics.initial_mean], [dynamics.initial_cov]
        for centre, slope, precision in zip(centres, slopes, precisions, strict=True):
            mean, cov = dynamics.advance(means[-1], covs[-1])
            covs.append(np.linalg.inv(np.linalg.inv(cov) + precision))
            means.append(mean + covs[-1] @ (slope - precision @ (mean - centre)))
        return path.smooth(dynamics, np.array(means), np.array(covs)).mean

    shifts = np.linalg.solve(root, path.steps()[0].T).T @ change
    moves = SmootherResponse(path, root)(shifts[:, :, None])[0][:, :, 0]
    assert_allclose(moves, (smoothed(1e-4) - smoothed(-1e-4)) / 2e-4, atol=1e-6)


def test_an_explosive_forecast_is_an_error(path):
    path = replace(path, dynamics=replace(path.dynamics, transition=3 * path.dynamics.transition))
    with pytest.raises(ValueError, match="explosive"):
        path.means(5000)


@pytest.mark.parametrize("method", ["gma", "ukf"])
def test_threads_change_nothing(method):
    data = make_drifting_hazard(20_000, n_periods=2, n_features=1, random_state=0)
    one, two = (
        DynamicHazardClassifier(**IDS, method=method, n_jobs=n_jobs).fit(data.X, data.y)
        for n_jobs in (1, 2)
    )
    assert one.n_at_risk_.min() > 8192  # more than one shard
    assert_array_equal(one.coef_path_, two.coef_path_)
