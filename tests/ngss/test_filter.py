"""The kernels against slow twins and finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import gammaln

from skrel.ngss import _filter
from skrel.ngss._inference.density import PosteriorDensity
from skrel.ngss._level.families import FAMILIES, TRENDING_HAZARD, ParameterLayout
from skrel.ngss._series.negative_binomial import series_likelihood
from skrel.ngss._series.rows import SeriesRows
from skrel.ngss._survival.grid import choose_grid
from skrel.ngss._survival.lifetimes import read_lifetimes
from skrel.ngss._survival.likelihood import HazardLikelihood
from tests.ngss.simulated import SHAPES, lives, series


def build(name, rate):
    """A likelihood with missing rows, gaps and two units, and a point at which to evaluate it."""
    rng = np.random.default_rng(1)
    if name in ("hazard", "trending hazard"):
        X, y = lives()
        entry = y[:, 0] * rng.random(len(y)) * (rng.random(len(y)) < 0.5)
        watched = read_lifetimes(np.c_[entry, y], len(y), rng.uniform(0.5, 2, len(y)))
        grid = choose_grid(watched, None, [0.01, 0.5, 1, 9], refined=False, width_discount=True)
        family = FAMILIES["poisson"] if name == "hazard" else TRENDING_HAZARD
        layout = ParameterLayout(family, [], ["a", "b"])
        theta = np.r_[0.8, [1.3] * len(family.shapes), 0.4, -0.2]
        return HazardLikelihood(layout, X, watched, grid, (0.5, rate)), theta
    family, (X, y) = FAMILIES[name], series(name, 50)
    y[[0, 7, 8, 49]] = np.nan
    Z = rng.standard_normal((50, 2 * (family.kind == "symmetric")))
    exposure = rng.standard_normal(50) * (family.kind == "count")
    rows = SeriesRows(y, X, Z, 0.0, exposure, rng.choice([0, 0.5, 1, 3], 50), np.array([0, 20, 50]))
    layout = ParameterLayout(family, ["u", "v"][: Z.shape[1]], ["a", "b"])
    theta = np.r_[0.8, list(SHAPES[name].values()), [0.1] * Z.shape[1], 0.4, -0.2]
    return series_likelihood(layout, rows, (0.5, rate)), theta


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
@pytest.mark.parametrize("name", [*FAMILIES, "hazard", "trending hazard"])
def test_gradients_match_finite_differences(name, rate, each_simd_path):
    likelihood, theta = build(name, rate)
    value, gradient = likelihood.value_and_gradient(theta)
    assert value == pytest.approx(likelihood.value(theta))
    assert_allclose(gradient, differences(likelihood.value, theta), rtol=1e-5, atol=1e-5)
    target = PosteriorDensity(
        likelihood, {"discount": (3, 2), "coef": (0.1, [[1, 0.5], [0.5, 2]])}, None
    )
    want = differences(lambda z: -target.log_densities(z[None])[0][0], theta)
    assert_allclose(target.loss(theta)[1], want, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("rate", [0.25, None])
@pytest.mark.parametrize(
    "name", ["poisson", "negative_binomial", "sr_weibull", "ged", "trending hazard"]
)
def test_the_grid_kernel_matches_single_evaluations(name, rate, each_simd_path):
    likelihood, theta = build(name, rate)
    shapes, discounts = likelihood.layout.shapes, np.array([1e-200, 0.3, 1.0])
    linear = np.outer(theta[shapes.stop :], [1, -1, 0.5, 2, 0])
    want = [[likelihood.value(np.r_[w, theta[shapes], c]) for c in linear.T] for w in discounts]
    with np.errstate(invalid="ignore"):
        assert_allclose(likelihood.on_grid(discounts, theta[shapes], linear), want, rtol=1e-10)


def test_the_penalty_has_its_gradient():
    likelihood, theta = build("trending hazard", None)
    likelihood.ridge = 3.0
    want = differences(lambda at: likelihood.penalty(at)[0], theta)
    assert_allclose(likelihood.penalty(theta)[1], want, atol=1e-7)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_gradient_survives_underflow_of_shape_and_rate(family):
    y, gaps = np.r_[3.0, np.zeros(2000), 2, 1, 4], np.r_[np.ones(2002), 5000, 1]
    X = np.random.default_rng(0).standard_normal((2004, 1))
    rows = SeriesRows(y, X, X[:, :0], 0.0, np.zeros(2004), gaps, np.array([0, 2004]))
    likelihood = series_likelihood(ParameterLayout(FAMILIES[family], [], ["a"]), rows, (1.0, 1.0))
    theta = np.r_[0.5, list(SHAPES[family].values()), 0.3]
    want = differences(likelihood.value, theta)
    assert_allclose(likelihood.value_and_gradient(theta)[1], want, rtol=1e-5)


def test_kernels_refuse_offsets_that_leave_the_arrays():
    ones = np.ones(3)
    for offsets in ([0, 4], [0, 5, 3], [1, 3]):
        with pytest.raises(ValueError, match="ffsets"):
            _filter.log_likelihood(ones, ones, ones, np.array(offsets), 0.0, 0.0, 0.0)
