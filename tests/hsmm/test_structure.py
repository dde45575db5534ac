"""Macro-states and known states."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrel import HybridSemiMarkovHMM
from skrel.durations import NegativeBinomial
from skrel.emissions import Gaussian
from tests.hsmm.fleets import IDS, assert_monotone, hybrid_model, left_to_right, wearing_fleet


def emission(*means):
    return Gaussian.from_params(
        means=np.reshape(means, (-1, 1, 1)), covariances=np.ones((len(means), 1, 1))
    )


def test_a_series_of_markov_states_is_a_negative_binomial_stay():
    network = HybridSemiMarkovHMM.from_params(
        startprob=[1, 0, 0, 0],
        transmat=[[0.8, 0.2, 0, 0], [0, 0.8, 0.2, 0], [0, 0, 0.8, 0.2], [0.1, 0, 0, 0.9]],
        emission=emission(0, 2),
        macro_states=[0, 0, 0, 1],
    )
    semi = HybridSemiMarkovHMM.from_params(
        startprob=[1, 0],
        transmat=[[0, 1], [0.1, 0.9]],
        sojourn=[NegativeBinomial(3, 12, shift=3), None],
        emission=emission(0, 2),
    )
    X, _ = network.sample(n_steps=300, random_state=0)
    assert_allclose(network.score(X), semi.score(X))
    assert_allclose(network.predict_proba(X)[:, 3], semi.predict_proba(X)[:, 1], atol=1e-9)
    assert_allclose(network.forecast(X, 5), semi.forecast(X, 5), atol=1e-9)


def test_parallel_states_recover_a_mix_of_short_and_long_stays():
    truth = HybridSemiMarkovHMM.from_params(
        startprob=[0, 0, 1],
        transmat=[[0.5, 0, 0.5], [0, 0.97, 0.03], [0.12, 0.08, 0.8]],
        emission=emission(0, 4),
        macro_states=[0, 0, 1],
    )
    X, _ = truth.sample(n_steps=20_000, random_state=0)
    model = HybridSemiMarkovHMM(
        2, macro_states={0: ("parallel", 2)}, semi=False, tol=1e-6, random_state=0
    ).fit(X)
    assert_monotone(model)
    assert_allclose(model.transmat_, truth.transmat_, atol=0.05)
    assert model.summary().macro_state.tolist() == [0, 0, 1]
    assert model.n_parameters_ == 2 + 4 + 4


def test_series_networks_sharpen_a_left_to_right_markov_model():
    X = wearing_fleet(100)
    plain = left_to_right(semi=False).fit(X)
    model = left_to_right(semi=False, macro_states=dict.fromkeys(range(3), ("series", 4))).fit(X)
    assert (model.n_states_, model.failure_state_, model.emission_.n_states_) == (13, 12, 4)
    assert model.bic() < plain.bic()
    assert (
        np.diff(model.predict_interval(X)).mean() < 0.7 * np.diff(plain.predict_interval(X)).mean()
    )


@pytest.mark.parametrize(
    ("macro_states", "message"),
    [
        ({3: ("series", 2)}, "failure state cannot"),
        ({0: ("ring", 2)}, "kind of"),
        ([0, 2, 1, 3], "in order"),
        ({0: ("series", 10**9)}, "size of"),
    ],
)
def test_bad_networks(macro_states, message):
    with pytest.raises(ValueError, match=message):
        left_to_right(macro_states=macro_states).fit(wearing_fleet(3))


def inspected(share):
    X, states = hybrid_model().sample(5, 300, random_state=0)
    states = np.array([2, 0, 1])[states]
    return X.assign(
        seen=np.where(np.random.default_rng(0).random(len(X)) < share, states, np.nan)
    ), states


def test_a_few_inspections_name_the_states():
    X, states = inspected(0.02)
    model = HybridSemiMarkovHMM(3, semi=[1, 0, 0], state_col="seen", random_state=0, **IDS).fit(X)
    assert_monotone(model)
    assert_array_equal(model.predict(X), model.predict(X.drop(columns="seen")))
    assert (model.predict(X) == states).mean() > 0.98


def test_with_every_row_labelled_the_fit_is_the_supervised_one():
    X, states = inspected(1)
    model = HybridSemiMarkovHMM(3, semi=False, state_col="seen", **IDS).fit(X)
    assert_allclose(np.ravel(model.emission_.means_), X.x0.groupby(states).mean())
    pairs = np.zeros((3, 3))
    np.add.at(pairs, (states.reshape(5, -1)[:, :-1], states.reshape(5, -1)[:, 1:]), 1)
    assert_allclose(model.transmat_, pairs / pairs.sum(axis=1, keepdims=True))


def test_labels_that_cannot_be_are_refused():
    X = wearing_fleet(3)
    with pytest.raises(ValueError, match="holds 7 for unit 0 at 'time' = 5"):
        left_to_right(state_col="seen").fit(X.assign(seen=X.time.map({5: 7})))
    with pytest.raises(ValueError, match=r"Unit 0 is impossible.*labels in state_col"):
        left_to_right(state_col="seen").fit(X.assign(seen=X.time.map({5: 2, 6: 1})))
