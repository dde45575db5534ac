import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

from skrel import HybridSemiMarkovHMM
from skrel.durations import Gamma, Nonparametric, Weibull
from skrel.emissions import Gaussian
from skrel.hsmm._kernels.smoother import run_smoother
from tests.hsmm import enumeration

pytestmark = pytest.mark.usefixtures("each_simd_path")
seeds = st.integers(0, 2**32 - 1)


def sparse_law(rng, size, allowed=True):
    weights = rng.random(size) * (rng.random(size) < 0.75) * allowed
    weights[rng.choice(np.flatnonzero(np.broadcast_to(allowed, size)))] += 0.2
    return weights / weights.sum()


def random_model(rng, n_states, with_failure, make_law, **params):
    semi = rng.random(n_states) < 0.7
    others = ~np.diag(semi)
    transmat = np.array([sparse_law(rng, n_states, allowed) for allowed in others])
    if with_failure:
        transmat[:, -1] += 0.05
        transmat[-1], semi[-1] = np.eye(n_states)[-1], False
    return HybridSemiMarkovHMM.from_params(
        startprob=sparse_law(rng, n_states),
        transmat=transmat / transmat.sum(axis=1, keepdims=True),
        sojourn=[make_law() if is_semi else None for is_semi in semi],
        emission=Gaussian.from_params(
            means=rng.normal(0, 2, (n_states, 1, 1)), covariances=np.ones((n_states, 1, 1, 1))
        ),
        failure_state=n_states - 1 if with_failure else None,
        **params,
    )


def wild_readings(rng, n_steps):
    X = rng.normal(0, 2, (n_steps, 1)) * rng.choice([1, 1, 1, 30, 1000], (n_steps, 1))
    X[rng.random(n_steps) < 0.1] = np.nan
    return X


@given(seeds, st.integers(2, 3), st.integers(1, 6), st.sampled_from(["open", "alive", "failed"]))
def test_against_every_path(seed, n_states, n_steps, end):
    rng = np.random.default_rng(seed)
    limit = rng.integers(1, 5)
    model = random_model(
        rng, n_states, end != "open", lambda: Nonparametric(sparse_law(rng, limit))
    )
    X = wild_readings(rng, n_steps)
    log_density = model.emission_.log_density(X)
    paths, scores = enumeration.all_paths(model, log_density, end)
    if scores.max() == -np.inf:
        assert model.score(X, end=end) == -np.inf
        for method in (model.predict, model.predict_proba, model.filter_proba):
            with pytest.raises(ValueError, match="impossible under the model"):
                method(X, end=end)
        return

    assert_allclose(model.score(X, end=end) * n_steps, logsumexp(scores), rtol=1e-10, atol=1e-10)
    smoothed = enumeration.marginals(paths, scores, n_states)
    assert_allclose(model.predict_proba(X, end=end), smoothed, atol=1e-8)
    log_prob, path = model.decode(X, end=end)
    assert_allclose([log_prob, scores[(paths == path).all(axis=1)][0]], scores.max(), atol=1e-8)
    filtered = model.filter_proba(X, end=end)
    for t in range(n_steps - 1):
        so_far = enumeration.all_paths(model, log_density[: t + 1], end.replace("failed", "alive"))
        assert_allclose(filtered[t], enumeration.marginals(*so_far, n_states)[-1], atol=1e-8)


def long_case(seed):
    """Sharp laws and long runs of misleading readings, so that windows wrap and underflow."""
    rng = np.random.default_rng(seed)

    def law():
        return (Gamma if rng.random() < 0.5 else Weibull)(rng.uniform(1, 6), rng.uniform(0.5, 6))

    model = random_model(rng, rng.integers(2, 6), True, law, max_duration=rng.integers(2, 22))
    X = wild_readings(rng, 60) + np.repeat(rng.choice([-40, 0, 0, 40], 6), 10)[:, None]
    if seed % 3 == 0:  # no stay can expire, so the kernels drop more of them
        X = X[:: -(-60 // model.max_duration_)]
    return model, X, model.emission_.log_density(X)


@given(seeds)
def test_long_histories_against_the_chain_on_state_and_age(seed):
    model, X, log_density = long_case(seed)
    total, filtered, smoothed = enumeration.age_chain_posteriors(model, log_density)
    assert_allclose(model.score(X, end="open") * len(X), total, rtol=1e-10)
    assert_allclose(model.predict_proba(X, end="open"), smoothed, atol=1e-7)

    states, _, log_moves = enumeration.age_chain(model)
    moves, working = np.exp(log_moves), states != model.failure_state_
    ahead = [filtered @ np.linalg.matrix_power(moves, step) for step in range(12)]
    survival = np.column_stack([proba[:, working].sum(axis=1) for proba in ahead])
    assert_allclose(model.predict_survival_function(X, range(12), end="open"), survival, atol=1e-7)
    by_state = ahead[5] @ np.eye(model.n_states_)[states]
    assert_allclose(model.forecast_proba(X, 5, end="open"), by_state, atol=1e-7)
    inner = moves[np.ix_(working, working)]
    mean = filtered[:, working] @ np.linalg.inv(np.eye(len(inner)) - inner).sum(axis=1)
    assert_allclose(model.predict_rul(X, end="open"), mean, rtol=1e-6, atol=1e-6)


@given(seeds)
def test_counted_stays_add_up_to_the_time_spent(seed):
    model, X, log_density = long_case(seed)
    tables = model._chain().tables()
    _, posterior, _, completed, censored = run_smoother(
        tables, log_density, np.array([0, len(X)]), np.array([0])
    )
    for state in np.flatnonzero([law is not None for law in model.sojourn_]):
        counts = (completed + censored)[tables.slots(state)]
        assert_allclose(
            counts @ np.arange(1, len(counts) + 1), posterior[:, state].sum(), atol=1e-6
        )


@given(seeds, st.floats(0.001, 0.999))
def test_quantiles_invert_the_survival_function(seed, level):
    model, X, _ = long_case(seed)
    quantiles = model.predict_quantiles(X, [level], end="open")[:, 0]
    survival = model.predict_survival_function(X, np.arange(quantiles.max() + 1), end="open")
    assert_array_equal(quantiles, (survival > 1 - level + 1e-13).sum(axis=1))


@given(seeds)
def test_viterbi_heuristic_starts_from_the_best_paths_so_far(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 3, True, lambda: Nonparametric(rng.dirichlet(np.ones(4))))
    X = rng.normal(0, 2, (5, 1))
    _, shards, _ = model._read(X, "open")
    got = softmax(model._inference().decode(shards)[2], axis=1)
    for t in range(len(X)):
        paths, scores = enumeration.all_paths(
            model, model.emission_.log_density(X[: t + 1]), "open"
        )
        best = [scores[paths[:, -1] == state].max() for state in range(3)]
        assert_allclose(got[t], softmax(best), atol=1e-10)


@settings(max_examples=200)
@example(seed=230, reach=30)
@given(seeds, st.sampled_from([1, 5, 30]))
@pytest.mark.slow
def test_markov_chains_stay_exact_where_ordinary_arithmetic_underflows(seed, reach):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 4, True, lambda: None)
    model.transmat_ = softmax(
        np.where(model.transmat_ > 0, rng.choice([0, 0, -200, -400], (4, 4)), -np.inf), axis=1
    )
    X = rng.normal(size=(60, 1)) + reach * np.repeat(rng.normal(size=(6, 1)), 10, axis=0)
    log_density = model.emission_.log_density(X)
    total, _, smoothed = enumeration.age_chain_posteriors(model, log_density)
    got, posterior, transitions, *_ = run_smoother(
        model._chain().tables(), log_density, np.array([0, 60]), np.array([0])
    )
    assert_allclose(got, total, rtol=1e-12)
    assert_allclose(posterior, smoothed, atol=1e-9)
    assert_allclose(transitions.sum(axis=0), smoothed[1:].sum(axis=0), atol=1e-8)
