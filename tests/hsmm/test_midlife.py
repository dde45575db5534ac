import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from skrel import FleetMonitor
from skrel.durations import Nonparametric
from tests.hsmm import enumeration
from tests.hsmm.fleets import assert_monotone, left_to_right, wearing_fleet, wearing_model
from tests.hsmm.test_enumeration import random_model


def at_a_random_moment(model):
    """The chain on (state, age), started where a unit spends its steps before it fails."""
    states, start, moves = enumeration.age_chain(model)
    working, moves = states != model.failure_state_, np.exp(moves)
    inner, visits = moves[np.ix_(working, working)], np.zeros(len(states))
    visits[working] = np.exp(start[working]) @ np.linalg.inv(np.eye(len(inner)) - inner)
    return (
        states,
        visits / visits.sum(),
        moves,
        np.linalg.inv(np.eye(len(inner)) - inner).sum(axis=1),
    )


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_against_every_path_of_states_and_ages(seed, n_steps):
    rng = np.random.default_rng(seed)
    model = random_model(
        rng, 3, True, lambda: Nonparametric(rng.dirichlet([1] * 3)), sequence_start="midlife"
    )
    model.startprob_ = np.array([0.7, 0.3, 0])
    X = rng.normal(0, 2, (n_steps, 1))
    states, start, moves, mean_life = at_a_random_moment(model)
    paths = np.indices([len(states)] * n_steps).reshape(n_steps, -1).T
    densities = np.exp(model.emission_.log_density(X))[np.arange(n_steps), states[paths]].prod(
        axis=1
    )
    weights = (
        np.maximum(start[paths[:, 0]], 0)
        * moves[paths[:, :-1], paths[:, 1:]].prod(axis=1)
        * densities
    )
    with np.errstate(divide="ignore"):
        scores = np.log(weights)

    assert_allclose(model.score(X, end="open") * n_steps, logsumexp(scores), atol=1e-6)
    assert_allclose(
        model.predict_proba(X, end="open"),
        enumeration.marginals(states[paths], scores, 3),
        atol=1e-6,
    )
    last = np.bincount(paths[:, -1], weights, len(states)) / weights.sum()
    assert_allclose(
        model.predict_rul(X, end="open")[-1], last[states != 2] @ mean_life, rtol=1e-6, atol=1e-9
    )
    visible, index = np.unique(states[paths], axis=0, return_inverse=True)
    by_visible_path = np.bincount(index.ravel(), weights)
    log_prob, path = model.decode(X, end="open")
    assert_allclose(np.exp(log_prob), by_visible_path.max(), rtol=1e-6)
    assert_allclose(
        by_visible_path[(visible == path).all(axis=1)], by_visible_path.max(), rtol=1e-6
    )


def late_fleet(n_units, share):
    """Units met at a random row of the whole fleet, so that long lives are met more often."""
    X = wearing_fleet(5 * n_units)
    met = X[X.time < X.groupby("unit").time.transform("max")].sample(n_units, random_state=0)
    first = met.groupby("unit").time.first()
    late = X[X.time >= X.unit.map(first)].assign(late=True)
    late = late[late.unit.rank(method="dense") <= share * len(first)]
    new = wearing_fleet(max(int((1 - share) * n_units), 1), seed=1).assign(late=False)
    return pd.concat([late, new.assign(unit=-1 - new.unit)][: 1 + (share < 1)], ignore_index=True)


@pytest.mark.parametrize("share", [0.7, 1])
@pytest.mark.slow
def test_fitting_mid_life_units_removes_the_bias_toward_short_stays(share):
    X, truth = late_fleet(400, share), wearing_model().summary().mean_stay[:3]
    model = left_to_right(midlife_col="late", tol=1e-5, max_duration=120).fit(X)
    assert_monotone(model)
    assert_allclose(model.summary().mean_stay[:3], truth, rtol=0.1)
    assert_allclose(model.midlife_startprob_[:3], truth / truth.sum(), atol=0.06)
    assert_allclose(model.score(X) * len(X), model.log_likelihood_)
    naive = left_to_right(max_iter=0, max_duration=120).fit(X.drop(columns="late"))
    assert naive.summary().mean_stay[:3].sum() < 0.8 * truth.sum()


def test_mixed_fleets_stream_and_new_units_are_unaffected():
    X = late_fleet(10, 0.5)
    model = wearing_model(midlife_col="late")
    life = model.predict_rul(X)
    assert_allclose(life[~X.late], wearing_model().predict_rul(X[~X.late].drop(columns="late")))
    monitor = FleetMonitor(model)
    streamed = pd.concat(monitor.update(rows) for _, rows in X.groupby(X.time // 5))
    assert_allclose(streamed.rul[X.index], life)
    assert np.isfinite(model.predict_interval(X, method="max", state="viterbi")).all()
    with pytest.raises(ValueError, match="midlife_col='late' is not a column"):
        model.predict_rul(X.drop(columns="late"))
