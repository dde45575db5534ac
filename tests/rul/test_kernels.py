"""The kernels against slow, obvious twins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.tree import ExtraTreeRegressor

from skrel.rul._estimates._path_kernel import follow
from skrel.rul._estimates._trees import Forest
from skrel.rul._law_kernel import count_down, look_up, mix, read
from skrel.rul._life_law import LEVELS, HeldOut, LifeLaw, stretch

FINE = (np.arange(100_000) + 0.5) / 100_000


def a_law(seed, scale=30):
    return np.maximum(np.sort(np.random.default_rng(seed).normal(scale, scale / 2, len(LEVELS))), 0)


def draws(law):
    return np.interp(FINE, LEVELS, law)


@given(st.integers(0, 99), st.booleans(), st.sampled_from([np.inf, 40.0, 33.3]))
def test_answers_are_those_of_draws_from_the_law(seed, whole, cap):
    levels, times = (
        np.array([0.0312345, 0.512345, 0.912345]),
        np.array([-1, 0, 20, 33, 39.9, 40, 1e9]),
    )
    lives = 1.5 * draws(a_law(seed))
    lives = np.minimum(np.floor(lives + 0.5) if whole else lives, cap)
    want = [lives.mean(), *np.quantile(lives, levels), *(lives[:, None] > times).mean(axis=0)]
    assert_allclose(
        read(a_law(seed)[None], LEVELS, 1.5, cap, whole, levels, times)[0], want, atol=3e-3
    )


@given(st.integers(0, 99), st.floats(0.01, 0.99))
def test_a_mixture_has_the_mixed_distribution(seed, weight):
    a, b = a_law(seed) + 1e-3 * LEVELS, a_law(seed + 1, 60) + 1e-3 * LEVELS
    mixed = mix(a[None], b[None], LEVELS, np.array([weight]))[0]
    reached = (1 - weight) * np.interp(mixed, a, LEVELS) + weight * np.interp(mixed, b, LEVELS)
    assert_allclose(reached, LEVELS, atol=1e-9)


def test_counting_down_gives_the_conditional_law():
    left = count_down(np.array([100 * LEVELS] * 3), LEVELS, np.array([0.0, 80, 500]))
    assert_allclose(left, np.outer([100, 20, 1], LEVELS), atol=1e-9)


@pytest.mark.parametrize("widening", [1.0, 0.6, 2.5])
def test_widening_stretches_the_law_and_keeps_its_mean(widening):
    roots = np.sqrt([a_law(0) + 5, a_law(1, 60) + 5])
    got = look_up(roots, 5, LEVELS, np.array([0.25]), np.array([widening]))[0]
    root = [0.75, 0.25] @ roots
    want = np.maximum(stretch(root, root[len(root) // 2], widening) ** 2 - 5, 0)
    assert_allclose(got, want * np.trapezoid(root**2 - 5, LEVELS) / np.trapezoid(want, LEVELS))


def test_flat_trees_predict_as_scikit_learns():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(700, 5)).astype(np.float32), rng.normal(size=700)
    trees = [
        ExtraTreeRegressor(max_depth=d, random_state=0).fit(X[:300], y[:300]) for d in (1, 4, None)
    ]
    forest = Forest.join([Forest.of(tree.tree_) for tree in trees])
    assert_allclose(forest.predict(X), np.mean([t.predict(X) for t in trees], axis=0), atol=1e-6)


def test_the_path_filter_is_the_joint_normal_law():
    clock, readings = np.array([0, 0.3, 0.4, 1.1, 1.5]), np.array([0.1, 0.2, np.nan, 0.9, 1.0])
    state = np.array([[0, 0.05, 0.6, 0.01, 0, 0.04]])
    states, likelihood = follow(
        readings, np.full(5, 0.002), clock, np.array([0, 5]), 0.03, np.inf, 0, state
    )
    t, z = clock[~np.isnan(readings)], readings[~np.isnan(readings)]
    covariance = 0.01 + 0.04 * np.outer(t, t) + 0.03 * np.minimum.outer(t, t) + 0.002 * np.eye(4)
    want = multivariate_normal(0.05 + 0.6 * t, covariance).logpdf(z)
    assert likelihood - 2 * np.log(2 * np.pi) == pytest.approx(want)
    assert states[-1, 2] == pytest.approx(
        0.6 + 0.04 * t @ np.linalg.solve(covariance, z - 0.05 - 0.6 * t)
    )


def calibrated(estimate, life, disagreement=0.0):
    units = np.random.default_rng(0).integers(2000, size=len(life))
    rows = HeldOut(estimate, disagreement + 0 * life, life, np.ones(len(life)), units)
    return LifeLaw.of(rows, 5.0, np.inf, 2000)


def test_calibration_does_not_take_life_to_be_proportional_to_the_estimate():
    rng = np.random.default_rng(0)
    estimate, at = rng.uniform(1, 100, 100_000), np.array([5.0, 20, 80])
    law = calibrated(estimate, 20 * estimate**0.3 * rng.uniform(1, 2, len(estimate)))
    got = read(
        law.laws(at, np.ones(3)), LEVELS, 1, np.inf, False, np.array([0.1, 0.9]), np.empty(0)
    )
    assert_allclose(got, np.outer(20 * at**0.3, [1.5, 1.1, 1.9]), rtol=0.03)


def test_intervals_widen_where_the_estimates_disagree():
    rng = np.random.default_rng(0)
    estimate, disagreement = rng.uniform(50, 100, 50_000), rng.uniform(0, 10, 50_000)
    law = calibrated(estimate, estimate + disagreement * rng.normal(size=50_000), disagreement)
    agreeing, disagreeing = law.widening(np.array([70.0, 70]), np.array([1.0, 9]))
    assert agreeing < 0.8 < 1.2 < disagreeing
