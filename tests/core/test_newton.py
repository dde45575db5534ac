import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, rosen, rosen_der, rosen_hess

from skrel._core.differences import differentiate, hessian_from_gradient
from skrel._core.newton import backtrack, maximize, maximize_by_differences, uphill_step

START = np.array([-1.2, 1.0])


def valley(point):
    return -rosen(point.T)


def valley_derivatives(point):
    return -rosen_der(point), -rosen_hess(point)


def test_differences_match_exact_derivatives():
    point = np.array([0.3, -0.4, 1.1])
    gradient, hessian = valley_derivatives(point)
    _, by_values, curvature = differentiate(valley, point)
    assert_allclose(by_values, gradient, rtol=1e-6)
    assert_allclose(curvature, hessian, atol=0.05)
    steps = np.array([1e-6, 0, 1e-6])
    for known in (None, gradient):
        found = hessian_from_gradient(lambda at: -rosen_der(at), point, steps, known)
        assert_allclose(found, hessian[::2, ::2], rtol=1e-4, atol=1e-6)


def test_both_maximisers_follow_a_curved_valley():
    found = maximize(valley, valley_derivatives, START, tol=1e-14)
    assert found.converged
    assert_allclose(found.point, 1, atol=1e-5)
    assert_allclose(found.hessian, valley_derivatives(found.point)[1])
    ascent = maximize_by_differences(valley, START, np.full(2, -5.0), np.full(2, 5.0), 200)
    assert_allclose(ascent.point, 1, atol=1e-3)


@given(st.integers(0, 10_000))
def test_a_bounded_maximum_is_that_of_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(8, 4)) + rng.normal(size=(8, 1)), 3 * rng.normal(size=8)
    found = maximize(
        lambda x: -((A @ x - b) ** 2).sum() / 2,
        lambda x: (A.T @ (b - A @ x), -A.T @ A),
        rng.normal(size=4),
        -0.5,
        0.5,
    )
    assert found.converged
    assert found.value == pytest.approx(-lsq_linear(A, b, (-0.5, 0.5), "bvls").cost, abs=1e-7)


def test_equal_bounds_hold_a_coordinate_still():
    found = maximize(valley, valley_derivatives, START, np.array([2, -9.0]), np.array([2, 9.0]))
    assert_allclose(found.point, [2, 4])


def test_stopping_short_is_not_convergence():
    assert not maximize(valley, valley_derivatives, START, max_iter=2).converged
    assert not maximize(lambda x: np.nan, valley_derivatives, START).converged
    assert not maximize(lambda x: -valley(x), valley_derivatives, START).converged


def test_a_step_climbs_out_of_a_saddle_and_stays_short():
    assert_allclose(uphill_step(np.array([1.0, 1.0]), np.diag([4.0, 0.0])), [0.25, 2])


def test_backtracking_passes_over_undefined_values():
    point, value = backtrack(lambda x: x[0] if x[0] < 1 else np.nan, np.zeros(1), 0, np.full(1, 6))
    assert point == value == 0.75
