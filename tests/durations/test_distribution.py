"""Probabilities, moments, quantiles and draws, against SciPy and exact arithmetic."""

import math
from decimal import Decimal, localcontext
from itertools import accumulate, pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from skrel.durations import (
    Gamma,
    Logarithmic,
    LogNormal,
    NegativeBinomial,
    Nonparametric,
    Poisson,
    Weibull,
)
from tests.durations.examples import LAWS, any_law, twin_pmf

every_law = pytest.mark.parametrize("law", LAWS, ids=repr)


@every_law
@pytest.mark.parametrize("limit", [None, 4, 40])
def test_matches_scipy(law, limit):
    pmf = twin_pmf(law, limit or 5000)
    pmf /= pmf.sum()
    u = np.arange(1, pmf.size + 1)
    assert_allclose(law.pmf(u[:60], limit), pmf[:60], rtol=1e-10)
    assert_allclose(law.tail(u[:60], limit), pmf[::-1].cumsum()[::-1][:60], rtol=1e-10)
    assert_allclose(law.mean(limit), pmf @ u, rtol=1e-10)
    assert_allclose(law.std(limit) ** 2, pmf @ (u - pmf @ u) ** 2, rtol=1e-10)
    levels = [1e-9, 0.03, 0.41, 0.9, 1 - 1e-9]
    assert_array_equal(law.quantile(levels, limit), np.searchsorted(pmf.cumsum(), levels) + 1)


@every_law
@pytest.mark.parametrize("limit", [None, 6])
def test_draws_follow_the_law(law, limit):
    draws = law.sample(10_000, limit, random_state=0)
    u = np.arange(1, 50)
    assert_allclose((draws[:, None] >= u).mean(axis=0), law.tail(u, limit), atol=0.02)
    assert (law.pmf(draws, limit) > 0).all()
    assert_array_equal(draws, law.sample(10_000, limit, random_state=0))


@every_law
def test_shapes_and_durations_outside_the_support(law):
    assert_array_equal(law.pmf([[-1, 0, 9]], 8), [[0, 0, 0]])
    assert_array_equal(law.tail([[0], [1], [9]], 8), [[1], [1], [0]])
    assert isinstance(law.pmf(3), float)
    assert isinstance(law.quantile(0.5), np.integer)
    assert law.pmf([]).shape == law.sample(0).shape == (0,)


def poisson_term(k, mean):
    return Decimal(mean) ** k * Decimal(-mean).exp() / math.factorial(k)


@pytest.mark.parametrize(("shape", "u"), [(4, 480), (4, 5000), (300, 1500), (300, 2), (900, 150)])
def test_gamma_far_into_both_tails(shape, u):
    # With a whole shape, either side of the gamma law is a sum of Poisson terms.
    orders = range(shape) if u > shape else range(shape, shape + 60)
    start, end = (sum(poisson_term(k, x) for k in orders) for x in (u - 1, u))
    expected = float(abs(end - start).ln())
    assert_allclose(Gamma(shape, 1).log_tables(6000)[0][u - 1], expected, rtol=1e-13)
    assert_allclose(Gamma(shape, 1).log_pmf(u), expected, rtol=1e-13)


@pytest.mark.parametrize("shape", [1, 2, 8, 9, 30, 120])
@pytest.mark.parametrize("scale", [0.6, 0.67, 3, 40])
def test_gamma_tables_are_exact_on_both_sides_of_the_switch_to_quadrature(shape, scale):
    with localcontext(prec=450):
        rate = 1 / Decimal(scale)
        decay = (-rate).exp()
        survival = [decay**u * exponential_series(u * rate, shape) for u in range(101)]
        masses = [(start - end) / (1 - survival[-1]) for start, end in pairwise(survival)]
    expected = [float(mass.ln()) for mass in masses]
    assert_allclose(Gamma(shape, scale).log_tables(100)[0], expected, rtol=0, atol=1e-12)


def exponential_series(x, n_terms):
    return sum(accumulate(range(1, n_terms), lambda term, k: term * x / k, initial=1))


def test_weibull_and_lognormal_far_into_both_tails():
    assert_allclose(Weibull(3, 2).log_tables(2000)[1][1000], -(500.0**3), rtol=1e-13)
    assert_allclose(Weibull(200, 1000).log_tables(2000)[0][0], -200 * np.log(1000), rtol=1e-13)
    log_pmf, log_tail = LogNormal(np.log(100), 0.05).log_tables(20_000)
    assert_allclose([log_pmf[0], log_tail[10_000]], stats.norm.logcdf(-np.log(100) / 0.05))


@pytest.mark.parametrize(
    "law",
    [
        Poisson(3),
        Poisson(2000),
        NegativeBinomial(0.3, 2),
        NegativeBinomial(50, 20),
        NegativeBinomial(1e9, 40),
        Logarithmic(0.8),
        Logarithmic(1e-15),
        Logarithmic(1e-300),
        Gamma(2500, 1),
    ],
    ids=repr,
)
def test_far_tail_is_the_sum_of_the_masses(law):
    log_pmf = law.log_pmf(np.arange(1, 10_001))
    u = np.array([2, 10, 150, 400, 900, 2000, 3500, 4000, 5000, 8000])
    expected = [special.logsumexp(log_pmf[start - 1 :]) for start in u]
    assert_allclose(law.log_tail(u), expected, rtol=1e-11, atol=1e-11)
    assert_allclose(law.log_tables(10_000)[1][u - 1], expected, rtol=1e-11, atol=1e-11)


def test_negative_binomial_tends_to_poisson():
    u = np.arange(1, 40)
    assert_allclose(NegativeBinomial(1e12, 9).pmf(u), Poisson(9).pmf(u), rtol=1e-9)


@pytest.mark.parametrize("law", [Gamma(1, 1e4), Weibull(1, 1e4)], ids=repr)
def test_moments_of_a_long_geometric_law(law):
    stop = -np.expm1(-1e-4)
    assert_allclose([law.mean(), law.std()], [1 / stop, np.sqrt(1 - stop) / stop], rtol=1e-11)


def test_moments_of_a_long_lognormal_law():
    law = LogNormal(9, 0.5)
    assert_allclose([law.mean(), law.std()], [law.mean(10**6), law.std(10**6)], rtol=1e-10)


@settings(max_examples=300)
@given(any_law, st.integers(1, 400))
def test_tables_are_consistent_for_any_parameters(law, limit):
    log_pmf, log_tail = law.log_tables(limit)
    assert log_pmf.dtype == log_tail.dtype == np.float64
    assert log_tail[0] == 0
    assert (log_pmf <= log_tail).all()
    assert (log_tail[1:] <= log_tail[:-1]).all()
    assert_allclose(np.exp(log_pmf)[::-1].cumsum()[::-1], np.exp(log_tail), rtol=1e-10, atol=1e-300)
    if not isinstance(law, Nonparametric):
        assert np.isfinite([log_pmf, log_tail]).all()
        u = [1, 2, limit, 10**6]
        assert np.isfinite([law.log_pmf(u), law.log_tail(u)]).all()


def test_table_is_padded_or_cut():
    law = Nonparametric([0.2, 0.3, 0.5])
    assert_allclose(np.exp(law.log_tables(4)), [[0.2, 0.3, 0.5, 0], [1, 0.8, 0.5, 0]])
    assert_allclose(np.exp(law.log_tables(2)), [[0.4, 0.6], [1, 0.6]])
    assert_array_equal(law.quantile([0.2, 0.5, 0.51]), [1, 2, 3])


def test_smoothing_spreads_a_spike_and_leaves_no_zero():
    spike = Nonparametric(np.eye(41)[20])
    table = spike.smoothed(bandwidth=2).params["pmf"]
    assert_allclose(table, 0.999 * special.ive(np.arange(41) - 20, 4) + 0.001 / 41, rtol=1e-6)
    assert (spike.smoothed(500).pmf(range(1, 501)) > 0).all()
    assert Nonparametric([1]).smoothed() == Nonparametric([1])
