"""Derivatives and tail sums of untruncated laws, and the closed-form fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skrel.durations import Geometric, Uniform, Weibull, calculus
from tests.durations.examples import LAWS, PARAMETRIC


@pytest.mark.parametrize("law", [*LAWS, Geometric(1), Weibull(0.3, 2)], ids=repr)
def test_tables_and_tail_sums(law):
    u = np.arange(1, 31)
    assert_allclose(np.exp(calculus.log_tables(law, 30)), [law.pmf(u), law.tail(u)], rtol=1e-10)
    excess = np.exp(calculus.log_excess(law, 30))
    assert_allclose(calculus.mean(law), law.mean(), rtol=1e-12)
    assert_allclose(excess[0], law.mean(), rtol=1e-7)
    assert_allclose(-np.diff(excess), law.tail(u[:-1]), rtol=1e-9)


def test_tail_sums_far_out():
    assert_allclose(calculus.log_excess(Geometric(0.5), 5000)[-1], 4998 * np.log(0.5))
    assert_allclose(np.exp(calculus.log_excess(Geometric(1e-9), 3)[0]), 1e9, rtol=1e-10)


@pytest.mark.parametrize("law", PARAMETRIC, ids=repr)
def test_derivatives_match_finite_differences(law):
    point, (gradient, hessian) = calculus.coordinates(law), calculus.log_derivatives(law, 15)
    assert_allclose(calculus.log_gradient(law, 15), gradient, atol=1e-10)
    possible = np.isfinite(calculus.log_tables(law, 15))
    for i, step in enumerate(1e-3 * np.eye(len(point))):
        sides = [calculus.moved(law, point + sign * step) for sign in (1, -1)]
        logs = [calculus.log_tables(side, 15)[possible] for side in sides]
        slopes = [calculus.log_derivatives(side, 15).gradient for side in sides]
        assert_allclose(gradient[i][possible], np.subtract(*logs) / 2e-3, rtol=1e-4, atol=1e-5)
        assert_allclose(hessian[i], np.subtract(*slopes) / 2e-3, rtol=1e-3, atol=1e-4)
        change = (sides[0].mean() - sides[1].mean()) / 2e-3
        assert_allclose(calculus.mean_gradient(law)[i], change, rtol=1e-4, atol=1e-6)


def test_the_usual_parameters_of_the_discrete_weibull_law():
    law = Weibull.from_discrete(0.9, 1.4)
    assert_allclose(law.tail([2, 6]), 0.9 ** np.array([1, 5]) ** 1.4)
    assert law.discrete_params == pytest.approx({"q": 0.9, "beta": 1.4})
    with pytest.raises(ValueError, match="q must be"):
        Weibull.from_discrete(1, 2)


def test_closed_form_fits():
    assert_allclose(Geometric.from_counts([2, 1], [0, 0, 1]).p, 3 / 6)
    assert Geometric.from_counts([4]) == Geometric(1)
    assert Uniform.from_counts([1, 0, 1]) == Uniform(3)
    counts = [1, 0, 1], [0, 0, 0, 9]
    best = max(range(4, 99), key=lambda n: Uniform(n).log_likelihood(*counts))
    assert Uniform.from_counts(*counts) == Uniform(best) != Uniform(4)
