"""The kernels against slow twins and finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import gammaln

from skrel.ngss import _filter
from skrel.ngss._families import FAMILIES, Layout
from skrel.ngss._intervals import HazardLikelihood
from skrel.ngss._series import Rows, SeriesLikelihood
from skrel.ngss._target import Target
from tests.ngss.simulated import SHAPES, lives, series


def build(name, rate):
    """A likelihood with missing rows, gaps and two units, and a point at which to evaluate it."""
    rng = np.random.default_rng(1)
    if name == "hazard":
        X, y = lives()
        layout, breaks = Layout(FAMILIES["poisson"], [], ["a", "b"]), np.array([0.01, 0.5, 1, 9])
        likelihood = HazardLikelihood(layout, X, (y[:, 0], y[:, 1] == 1), breaks, True, (0.5, rate))
        return likelihood, np.array([0.8, 0.4, -0.2])
    family, (X, y) = FAMILIES[name], series(name, 50)
    y[[0, 7, 8, 49]] = np.nan
    Z = rng.standard_normal((50, 2 * (family.kind == "symmetric")))
    exposure = rng.standard_normal(50) * (family.kind == "count")
    rows = Rows(y, X, Z, 0.0, exposure, rng.choice([0, 0.5, 1, 3], 50), np.array([0, 20, 50]))
    layout = Layout(family, ["u", "v"][: Z.shape[1]], ["a", "b"])
    theta = np.r_[0.8, list(SHAPES[name].values()), [0.1] * Z.shape[1], 0.4, -0.2]
    return SeriesLikelihood(layout, rows, (0.5, rate)), theta


def differences(function, at):
    steps = np.diag(1e-6 * np.abs(at))
    return [(function(at + step) - function(at - step)) / (2 * step.sum()) for step in steps]


@given(
    st.lists(
        st.tuples(
            st.sampled_from([0, 0.3, 1, 2, 16, 17, 400]),
            st.floats(0, 50),
            st.sampled_from([0, 1, 2.5]),
        ),
        min_size=1,
        max_size=30,
    ),
    st.floats(0.05, 1),
)
def test_filter_follows_the_plain_recursion(rows, w):
    a, b, want = 0.7, 0.2, []
    for k, c, gap in rows:
        p, q = w**gap * a, w**gap * b
        a, b = p + k, q + c
        want.append(
            [*np.log([p, q, a, b]), gammaln(a) - gammaln(p) + p * np.log(q) - a * np.log(b)]
        )
    k, c, gaps = np.array(rows, dtype=float).T.copy()
    with np.errstate(divide="ignore"):
        shared = k, np.log(c), gaps, np.array([0, len(k)]), np.log(w)
    got = _filter.run_filter(*shared, np.log([0.7]), np.log([0.2]))
    assert_allclose(got.T, want, rtol=1e-9, atol=1e-9)
    total = _filter.log_likelihood(*shared, np.log(0.7), np.log(0.2))[0]
    assert total == pytest.approx(got[4].sum(), abs=1e-8)


@pytest.mark.parametrize("rate", [0.25, None])
@pytest.mark.parametrize("name", [*FAMILIES, "hazard"])
def test_gradients_match_finite_differences(name, rate, each_simd_path):
    likelihood, theta = build(name, rate)
    value, gradient = likelihood.value_and_gradient(theta)
    assert value == pytest.approx(likelihood.value(theta))
    assert_allclose(gradient, differences(likelihood.value, theta), rtol=1e-5, atol=1e-5)
    target = Target(likelihood, {"discount": (3, 2), "coef": (0.1, [[1, 0.5], [0.5, 2]])}, None)
    want = differences(lambda z: -target.log_densities(z[None])[0][0], theta)
    assert_allclose(target.loss(theta)[1], want, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("rate", [0.25, None])
@pytest.mark.parametrize("name", ["poisson", "sr_weibull", "ged", "hazard"])
def test_the_grid_kernel_matches_single_evaluations(name, rate, each_simd_path):
    likelihood, theta = build(name, rate)
    shapes, discounts = likelihood.layout.shapes, np.array([1e-200, 0.3, 1.0])
    linear = np.outer(theta[shapes.stop :], [1, -1, 0.5, 2, 0])
    want = [[likelihood.value(np.r_[w, theta[shapes], c]) for c in linear.T] for w in discounts]
    with np.errstate(invalid="ignore"):
        assert_allclose(likelihood.on_grid(discounts, theta[shapes], linear), want, rtol=1e-10)


def test_gradient_survives_underflow_of_shape_and_rate():
    y, gaps = np.r_[3.0, np.zeros(2000), 2, 1, 4], np.r_[np.ones(2002), 5000, 1]
    X = np.random.default_rng(0).standard_normal((2004, 1))
    rows = Rows(y, X, X[:, :0], 0.0, np.zeros(2004), gaps, np.array([0, 2004]))
    likelihood = SeriesLikelihood(Layout(FAMILIES["poisson"], [], ["a"]), rows, (1.0, 1.0))
    theta = np.array([0.5, 0.3])
    want = differences(likelihood.value, theta)
    assert_allclose(likelihood.value_and_gradient(theta)[1], want, rtol=1e-5)


def test_kernels_refuse_offsets_that_leave_the_arrays():
    ones = np.ones(3)
    for offsets in ([0, 4], [0, 5, 3], [1, 3]):
        with pytest.raises(ValueError, match="ffsets"):
            _filter.log_likelihood(ones, ones, ones, np.array(offsets), 0.0, 0.0, 0.0)
