"""Curves and matrices against a Markov chain on (state, age), Monte Carlo and Kaplan-Meier."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose, assert_array_equal

from skrel import SemiMarkovReliability
from skrel.durations import Geometric, Nonparametric, Poisson, Uniform, Weibull
from skrel.markov._curves import renewal as _renewal
from skrel.markov._curves import series as _series
from skrel.markov._curves.renewal_kernel import convolve_at, recur
from tests.markov.models import EPISODES, STATES, UP, age_chain, episodes, machine


def textile(**params):
    laws = {(0, 1): Geometric(0.8)} | {
        pair: Weibull.from_discrete(*shape)
        for pair, shape in {(1, 0): (0.3, 0.5), (1, 2): (0.5, 0.7), (2, 0): (0.6, 0.9)}.items()
    }
    transmat = [[0, 1, 0], [0.95, 0, 0.05], [1, 0, 0]]
    return SemiMarkovReliability.from_params(
        startprob=[1, 0, 0], transmat=transmat, sojourn=laws, up_states=[0, 1], **EPISODES | params
    )


def two_states(up, down):
    return SemiMarkovReliability.from_params(
        startprob=[1, 0], transmat=[[0, 1], [1, 0]], sojourn=[up, down], up_states=0
    )


@st.composite
def chains(draw):
    """Sparse chains, with absorbing and unreachable states among them."""
    n, rng = draw(st.integers(2, 4)), np.random.default_rng(draw(st.integers(0, 10**6)))

    def shares(*shape):
        weights = rng.random(shape) * (rng.random(shape) < 0.6)
        weights[..., rng.integers(shape[-1])] += 0.1
        return weights / weights.sum(axis=-1, keepdims=True)

    transmat = shares(n, n) * (1 - np.eye(n))
    transmat /= np.maximum(transmat.sum(axis=1, keepdims=True), 1e-300)
    laws = [[Nonparametric(shares(4)) for _ in range(n)] for _ in range(n)]
    up = list(range(draw(st.integers(1, n - 1))))
    return SemiMarkovReliability.from_params(
        startprob=shares(n), transmat=transmat, sojourn=laws, up_states=up, **EPISODES
    )


@settings(max_examples=40)
@given(chains())
def test_curves_equal_those_of_the_chain_on_state_and_age(model):
    matrix, times = age_chain(model, 4), np.arange(25)
    up, start = np.repeat(np.isin(model.states_, model.up_states), 4), np.zeros(len(matrix))
    start[::4] = model.startprob_
    free = np.array([np.linalg.matrix_power(matrix, k) for k in times])
    lasting = np.array([np.linalg.matrix_power(matrix * np.outer(up, up), k) @ up for k in times])
    reliability = lasting @ start
    assert_allclose(model.reliability(times).estimate, reliability, atol=1e-12)
    assert_allclose(model.availability(times).estimate, free @ up @ start, atol=1e-12)
    n = len(model.states_)
    by_state = free[:, ::4].reshape(25, n, n, 4)
    assert_allclose(model.transition_function(times), by_state.sum(axis=-1), atol=1e-12)
    before = np.append(1, reliability[:-1])
    rate = model.failure_rate(times).estimate
    assert_allclose(rate * before, before - reliability, atol=1e-12)
    limit = np.linalg.matrix_power(matrix * np.outer(up, up), 2**20) @ up @ start
    assert np.isinf(model.mttf().estimate) == (limit > 1e-9)


def test_curves_agree_with_monte_carlo():
    model, times = machine(), np.arange(40)
    up = model.sample(20_000, 40, random_state=0).state.isin(UP).to_numpy().reshape(-1, 40)
    assert_allclose(model.availability(times).estimate, up.mean(axis=0), atol=0.012)
    assert_allclose(model.reliability(times).estimate, up.cumprod(axis=1).mean(axis=0), atol=0.012)
    broken = machine(startprob=[0, 0, 1]).sample(20_000, 6, random_state=0)
    repaired = (broken.state != "down").to_numpy().reshape(-1, 6).cumsum(axis=1) > 0
    assert_allclose(model.maintainability(times[:6]).estimate, repaired.mean(axis=0), atol=0.012)


def test_two_states_give_kaplan_meier_and_greenwood():
    rng = np.random.default_rng(0)
    life, watched = rng.geometric(0.08, 300), rng.integers(1, 30, 300)
    failed = life <= watched
    seen = np.minimum(life, watched)
    X = episodes(*(f"u{t} d1" if f else f"u{t + 1}" for t, f in zip(seen, failed, strict=True)))
    with pytest.warns(UserWarning, match="longest stay in each of .'u'. is censored"):
        model = SemiMarkovReliability("u", absorbing_states="d", **EPISODES).fit(X)
    peer, times = KaplanMeierFitter().fit(seen, failed), np.arange(25)
    curve, table = model.reliability(times), peer.event_table.loc[times]
    assert_allclose(curve.estimate, peer.predict(times), rtol=1e-12)
    greenwood = (table.observed / table.at_risk / (table.at_risk - table.observed)).cumsum()
    assert_allclose(curve.std_error, curve.estimate * np.sqrt(greenwood), rtol=1e-10)
    assert_allclose(model.availability(times), curve, rtol=1e-9)
    assert model.mttr().estimate == np.inf
    assert_array_equal(model.limit_distribution(), [1, 0])


def test_kernels_equal_their_slow_twins(each_simd_path):
    rng = np.random.default_rng(0)
    kernel, forcing = rng.random((2, 2, 8)) / 9, rng.random((2, 37))
    kernel[..., 0], x = 0, forcing.copy()
    for k in range(37):
        x[:, k] += sum(kernel[..., d] @ x[:, k - d] for d in range(1, min(k, 7) + 1))
    pairs = np.ascontiguousarray(np.argwhere(np.ones((2, 2))))
    assert_allclose(recur(pairs, kernel.reshape(4, 8), forcing), x, rtol=1e-13)
    assert_allclose(_series.apply(_series.renewal_matrix(kernel, 37), forcing), x, rtol=1e-12)
    expected = np.array([np.convolve(row, x[0])[:37] for row in kernel[0]])
    assert_allclose(convolve_at(kernel[0], x[0], np.arange(37)), expected, rtol=1e-13)


@pytest.fixture(scope="module")
def heavy_tailed_fit():
    X = textile().sample(1, 20_000, random_state=0)
    return SemiMarkovReliability([0, 1], sojourn="discrete_weibull", **EPISODES).fit(X)


@pytest.mark.parametrize("curve", ["reliability", "unavailability", "failure_rate"])
def test_the_fft_keeps_the_relative_accuracy_of_the_recursion(curve, heavy_tailed_fit, monkeypatch):
    times, used = np.arange(0, 9_000, 30), []
    inverse = _series.renewal_matrix
    monkeypatch.setattr(_series, "renewal_matrix", lambda *a: used.append(1) or inverse(*a))
    fast = getattr(heavy_tailed_fit, curve)(times)
    assert used
    monkeypatch.setattr(_renewal, "_SHORT_HORIZON", 10**6)
    exact = getattr(heavy_tailed_fit, curve)(times)
    assert_allclose(fast.estimate, exact.estimate, rtol=1e-8)
    assert_allclose(fast.std_error, exact.std_error, rtol=1e-5)


def test_a_heavy_tail_is_accurate_along_a_whole_long_curve(monkeypatch):
    times = np.arange(0, 30_001, 500)
    fast = textile().reliability(times, coverage=None).estimate
    monkeypatch.setattr(_renewal, "_SHORT_HORIZON", 10**6)
    assert_allclose(fast, textile().reliability(times, coverage=None).estimate, rtol=1e-7)
    assert 0 < fast.iloc[-1] < 1e-80


def test_rates_outlive_the_underflow_of_the_reliability():
    model = machine()
    assert model.reliability(50_000).estimate.item() == 0
    assert_allclose(model.failure_rate([50_000]).estimate, model.failure_rate(500).estimate)
    assert_allclose(two_states(Geometric(0.5), Uniform(2)).failure_rate(20_000).estimate, 0.5)
    with pytest.warns(UserWarning, match="too small for a float"):
        two_states(Weibull(3, 10), Uniform(2)).failure_rate(5_000)


def test_tiny_probabilities_keep_their_digits():
    model = two_states(Poisson(100), Uniform(3))
    assert_allclose(model.unavailability(1).estimate, np.exp(-100), rtol=1e-10)
    assert_allclose(model.failure_rate(2, "rg").estimate, 100 * np.exp(-100), rtol=1e-10)


def test_rates_at_the_end_of_a_bounded_life():
    model = two_states(Uniform(2), Uniform(3))
    assert_allclose(model.failure_rate(range(4)).estimate, [0, 0.5, 1, 0])
    assert_allclose(model.failure_rate(range(4), "rg").upper, [0, np.log(2), np.inf, 0])


def test_many_states_in_series_do_not_overflow():
    model = SemiMarkovReliability.from_params(
        startprob=np.eye(80)[0], transmat=np.eye(80, k=1), sojourn=Uniform(3), up_states=range(79)
    )
    assert_allclose(model.reliability(range(300)).estimate.sum(), 158)
    assert_allclose(model.mttf().estimate, 158)


def test_matrices_fit_together():
    model, times = machine(), np.arange(300)
    kernel = model.kernel(times)
    assert_allclose(kernel, model.sojourn_pmf(times) * model.transmat_)
    assert_allclose(model.sojourn_cdf(times), model.sojourn_pmf(times).cumsum(axis=0))
    assert_allclose(model.sojourn_survival(times), 1 - kernel.cumsum(axis=0).sum(-1), atol=1e-12)
    assert_allclose(model.sojourn_survival(times).sum(axis=0), model.mean_sojourn())
    assert_allclose(model.transition_function(299)[0, 1], model.limit_distribution())
    assert_allclose(model.renewal_matrix(299)[0, 2], 1 / model.mean_recurrence())
    visits = model.stationary_distribution()
    assert_allclose(visits @ model.transmat_, visits)
    assert list(visits.index) == STATES
    assert_allclose(model.reliability(range(900)).estimate.sum(), model.mttf().estimate)


def test_merging_the_down_states():
    model, times = machine(up_states="worn"), np.arange(12)
    kernel, merged = model.kernel(times), model.kernel(times, merge_down=True)
    assert_allclose(merged[:, 0, 1], kernel[:, 1].sum(axis=1))
    assert not merged[:, 1].any()
    function = model.transition_function(times, merge_down=True)
    assert_allclose(function[:, 0, 0], model.reliability(times, state="worn").estimate)
    assert_allclose(function.sum(axis=-1), 1)
    assert_array_equal(function[:, 1, 1], 1)
    assert_allclose(model.failure_entry(), [0.6 + 0.3 * 0.55, 0.1 + 0.3 * 0.45])
    assert_allclose(
        model.mttr().estimate, model.failure_entry() @ model.mttr(by_state=True).estimate
    )


def test_simulation_has_exact_length_and_a_seed():
    model = machine()
    X = model.sample(3, 7, random_state=1)
    assert X.groupby("unit").size().tolist() == [7, 7, 7]
    assert X.equals(model.sample(3, 7, random_state=1))
    assert (textile().sample(50, 33).groupby("unit").duration.sum() == 33).all()
    stuck = machine(transmat=[[0, 0, 1], [0, 0, 1], [0, 0, 0]]).sample(5, 100, random_state=0)
    assert (stuck.state[stuck.time > 90] == "down").all()
