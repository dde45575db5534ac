"""Maximum likelihood from weighted counts, and the choice of a family."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from skrel._core.differences import differentiate
from skrel._core.newton import maximize_by_differences
from skrel.durations import (
    FAMILIES,
    Gamma,
    Logarithmic,
    LogNormal,
    NegativeBinomial,
    Nonparametric,
    Poisson,
    Weibull,
    make_law,
    select_family,
)
from tests.durations.examples import LAWS, PARAMETRIC, any_counts, any_law, twin_pmf


def expected_counts(law, limit=None, watched=12):
    """What 1,000 stays give on average when each is followed for `watched` steps."""
    censored = np.append(np.zeros(watched), law.tail(watched + 1, limit))
    return 1000 * law.pmf(range(1, watched + 1), limit), 1000 * censored


def assert_same_law(got, expected, rtol=1e-4):
    assert_allclose(list(got.params.values()), list(expected.params.values()), rtol=rtol)


@pytest.mark.parametrize("law", LAWS, ids=repr)
@pytest.mark.parametrize("limit", [None, 7])
def test_log_likelihood_is_the_weighted_sum(law, limit):
    pmf = twin_pmf(law, limit or 5000)
    pmf /= pmf.sum()
    expected = 2 * np.log(pmf[2]) + 0.5 * np.log(pmf[4]) + 3 * np.log(pmf[3:].sum())
    got = law.log_likelihood([0, 0, 2, 0, 0.5], [1, 0, 0, 3], max_duration=limit)
    assert_allclose(got, expected, rtol=1e-10)


@pytest.mark.parametrize("law", PARAMETRIC, ids=repr)
@pytest.mark.parametrize("limit", [None, 13, 25])
def test_fit_recovers_the_law_behind_censored_counts(law, limit):
    start = {name: v * 0.6 if isinstance(v, float) else v for name, v in law.params.items()}
    fitted = make_law(law.family, **start).fit(*expected_counts(law, limit), max_duration=limit)
    assert_same_law(fitted, law, rtol=1e-3 if law.params.get("size", 0) > 100 else 1e-4)


@pytest.mark.parametrize(
    "start",
    [
        Gamma(1e6, 1e-9),
        Gamma(1e-4, 1e9),
        Weibull(400, 0.01),
        Weibull(50, 1e6),
        Weibull(0.022, 1e11),
        Gamma(0.004, 2e11),
        LogNormal(-50, 0.001),
        Poisson(1e10),
        NegativeBinomial(1e11, 1e-9),
        Logarithmic(1e-30),
    ],
    ids=repr,
)
def test_fit_from_far_away(start):
    counts = expected_counts(Gamma(2, 4), 30)
    best = start.from_counts(*counts, max_duration=30)
    assert_same_law(start.fit(*counts, max_duration=30), best)


@pytest.mark.parametrize("family", [Gamma, Weibull, LogNormal, NegativeBinomial])
def test_fit_agrees_with_a_derivative_free_search(family):
    counts = [1, 4, 9, 3, 0, 6, 2, 0, 0, 1, 2], [0, 2, 0, 0, 0, 0, 0, 3]

    def loss(logs):
        return -family(*np.exp(logs)).log_likelihood(*counts, max_duration=14)

    found = optimize.minimize(loss, [1, 1], method="Nelder-Mead", options={"xatol": 1e-7})
    assert_same_law(family.from_counts(*counts, max_duration=14), family(*np.exp(found.x)), 1e-5)


@settings(max_examples=120)
@given(any_law, any_counts, any_counts, st.sampled_from([None, 30, 45]))
def test_fit_never_lowers_the_likelihood(law, completed, censored, limit):
    fitted = law.fit(completed, censored, max_duration=limit, max_iter=8)
    before, after = (
        each.log_likelihood(completed, censored, max_duration=limit) for each in (law, fitted)
    )
    assert np.isfinite(after)
    assert after >= before


@pytest.mark.parametrize("family", FAMILIES.values())
@pytest.mark.parametrize(
    ("completed", "censored", "limit"),
    [
        ([], None, None),
        ([0, 0], [0], 5),
        ([3], [2], 1),
        ([5], None, None),
        ([], [4], 9),
        (np.eye(20)[7], None, 20),
        (np.eye(20)[19], None, 20),
        (np.eye(400)[399], None, None),
        ([], [0, 0, 0, 6], None),
        ([], [0, 0, 0, 6], 10),
        ([1e-320, 0, 3e-320], None, 10),
    ],
)
def test_degenerate_counts_give_a_usable_law(family, completed, censored, limit):
    law = family.from_counts(completed, censored, max_duration=limit)
    assert np.isfinite(law.log_likelihood(completed, censored, max_duration=limit))
    assert law.mean(limit) >= 1


@pytest.mark.parametrize("family", [Gamma, Weibull, LogNormal, Nonparametric])
def test_one_duration_gets_nearly_all_the_mass(family):
    assert family.from_counts(np.eye(20)[7], max_duration=20).pmf(8, 20) > 0.999


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_no_gain_or_no_weight_returns_the_same_object(law):
    assert law.fit([0, 0], [0]) is law
    assert law.fit(*expected_counts(law, 20), max_duration=20) is law


def test_scale_of_the_weights_is_irrelevant():
    counts = np.array([1.0, 5, 7, 2, 1])
    assert_same_law(Gamma(1, 1).fit(counts * 1e-300), Gamma(1, 1).fit(counts * 1e300), 1e-8)


@pytest.mark.parametrize(
    "law", [Poisson(4, 5), Poisson(3, 150), NegativeBinomial(2, 5, 4)], ids=repr
)
def test_shift_is_fitted_only_on_request(law):
    counts = expected_counts(law, watched=law.shift + 15)
    start = make_law(law.family, **law.params | {"shift": 1})
    assert start.fit(*counts).shift == 1
    assert_same_law(start.fit(*counts, fit_shift=True), law)
    too_late = make_law(law.family, **law.params | {"shift": 500})
    assert_same_law(too_late.fit(*counts, max_duration=400, fit_shift=True), law)


def test_product_limit_keeps_old_hazards_where_nothing_is_known():
    fitted = Nonparametric([0.1, 0.1, 0.2, 0.6]).fit([1, 1], [0, 0, 2])
    assert_allclose(fitted.params["pmf"], [0.25, 0.25, 0.125, 0.375])
    past_the_table = Nonparametric([1]).fit([1], [0, 0, 3], max_duration=4)
    assert_allclose(past_the_table.params["pmf"], [0.25, 0, 0.75, 0])


def test_number_of_parameters():
    counts = [family.from_counts([1, 2]).n_parameters(9) for family in FAMILIES.values()]
    assert counts == [2, 2, 2, 1, 2, 1, 8, 1, 1]
    assert Nonparametric([0.5, 0.5]).n_parameters() == 1
    assert Poisson(1).n_parameters(fit_shift=True) == 2


@pytest.mark.parametrize(
    "law",
    [
        Gamma(3, 2),
        Weibull(3, 9),
        LogNormal(1.5, 0.7),
        Poisson(5),
        NegativeBinomial(2, 5),
        Logarithmic(0.8),
        Nonparametric([0.5, 0, 0, 0, 0.5]),
    ],
    ids=repr,
)
def test_select_family_finds_the_source(law):
    assert select_family([expected_counts(law, 20), ([], None)], max_duration=20) == law.family


def test_select_family_sums_over_the_sets_and_keeps_to_the_candidates():
    few = np.divide(expected_counts(Gamma(3, 2))[0], 100), None
    many = expected_counts(Weibull(3, 9))
    assert select_family([few, many, few], families=["gamma", "weibull"]) == "weibull"
    assert select_family([many], families="poisson") == "poisson"


def test_stencil_matches_exact_derivatives():
    point = np.array([0.3, -0.7])
    value, gradient, hessian = differentiate(lambda points: optimize.rosen(points.T), point)
    assert value == optimize.rosen(point)
    assert_allclose(gradient, optimize.rosen_der(point), rtol=1e-6)
    assert_allclose(hessian, optimize.rosen_hess(point), rtol=1e-3)


def test_ascent_stops_at_the_edge_of_the_box():
    start, lower, upper = np.array([-1.2, 1]), np.array([-2.0, -2]), np.array([0.5, 2])
    ascent = maximize_by_differences(
        lambda points: -optimize.rosen(points.T), start, lower, upper, 100
    )
    assert_allclose(ascent.point, [0.5, 0.25], rtol=1e-6)
