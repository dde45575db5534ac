"""MarkovChain beyond the reference cases."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

from skrel import MarkovChain
from skrel.model_selection import UnitKFold
from tests.markov.models import EPISODES, IDS, episodes

SECOND_ORDER = [[0.9, 0.1], [0.2, 0.8], [0.4, 0.6], [0.7, 0.3]]


def table(*words):
    rows = [(unit, *step) for unit, word in enumerate(words) for step in enumerate(word)]
    return pd.DataFrame(rows, columns=["unit", "time", "state"])


@pytest.mark.filterwarnings("ignore:No step ever follows")
@given(st.lists(st.text("abc", min_size=1, max_size=12), max_size=5), st.integers(1, 3))
def test_counts_equal_those_of_sliding_windows(words, order):
    words = ["abca", *words]
    model = MarkovChain(order, **IDS).fit(table(*words))
    windows = Counter(w[i : i + order + 1] for w in words for i in range(len(w) - order))
    for window, count in windows.items():
        assert model.counts_.flat[int(window.translate(str.maketrans("abc", "012")), 3)] == count
    assert model.counts_.sum() == windows.total()
    assert_allclose(model.transmat_.sum(axis=1), 1)
    assert_allclose(model.aic(table(*words)), model.aic())


def test_predictions_use_what_history_there_is():
    model = MarkovChain.from_params(
        transmat=SECOND_ORDER, startprob=[0.1, 0.3, 0.6, 0], states=["a", "b"], **IDS
    )
    X = table("abb", "b")[::-1]
    assert_allclose(model.predict_proba(X), [[1, 0], [0.7, 0.3], [0.2, 0.8], [0.25, 0.75]])
    assert model.predict(X).tolist() == list("aabb")
    assert_allclose(model.score(X) * 4, np.log(0.3 * 0.8 * 0.6))
    assert model.score(table("bb")) == -np.inf
    assert model.summary().loc[("b", "a"), "b"] == 0.6


def test_an_episode_is_taken_at_its_last_step():
    model = MarkovChain.from_params(transmat=SECOND_ORDER, states=["a", "b"], **EPISODES)
    assert_allclose(model.predict_proba(episodes("a3 b1 b2")), np.array(SECOND_ORDER)[[0, 1, 3]])


def test_simulation_recovers_the_chain_and_its_stationary_law():
    truth = MarkovChain.from_params(transmat=SECOND_ORDER, **IDS)
    X = truth.sample(20, 3_000, random_state=0)
    assert len(X) == 60_000
    assert len(truth.sample(3, 1)) == 3
    fitted = MarkovChain(2, initial="frequency", **IDS).fit(X)
    assert_allclose(fitted.transmat_, SECOND_ORDER, atol=0.02)
    assert_allclose(fitted.startprob_, truth.stationary_distribution(by_context=True), atol=0.01)
    assert_allclose(truth.stationary_distribution()[1], X.state.mean(), atol=0.01)


def test_the_stationary_law_of_many_contexts():
    transmat = np.random.default_rng(0).dirichlet([1, 1], 2**12)
    law = MarkovChain.from_params(transmat=transmat).startprob_
    assert_allclose((law[:, None] * transmat).reshape(2, -1).sum(axis=0), law, atol=1e-13)


def test_a_search_finds_the_order():
    X = MarkovChain.from_params(transmat=SECOND_ORDER, **IDS).sample(9, 200, random_state=0)
    grid, cv = {"order": [1, 2, 4, 6]}, UnitKFold(3, unit_col="unit")
    search = GridSearchCV(MarkovChain(**IDS), grid, cv=cv).fit(X)
    assert search.best_params_ == {"order": 2}
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


def test_an_unseen_context_gets_a_uniform_row():
    model = MarkovChain(states=list("abz"), **IDS).fit(table("abab"))
    assert_array_equal(model.transmat_, [[0, 1, 0], [1, 0, 0], [1 / 3] * 3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MarkovChain(0, **IDS).fit(table("abc")), "order must be"),
        (lambda: MarkovChain(10**9, **IDS).fit(table("abc")), "order must be"),
        (lambda: MarkovChain(20, **IDS).fit(table("abc")), "Lower order, or group"),
        (lambda: MarkovChain(3, **IDS).fit(table("abc")), "more than 3 successive steps"),
        (lambda: MarkovChain(initial="limit", **IDS).fit(table("abc")), "initial must be"),
        (lambda: MarkovChain(**IDS).fit(table("ab")).predict(table("c")), "unknown state 'c'"),
        (lambda: MarkovChain(**EPISODES).fit(episodes("a1e6 b1e6 " * 60)), "above the limit"),
        (lambda: MarkovChain.from_params(transmat=[[1, 1], [0, 1]]), "Row 0 of transmat"),
        (lambda: MarkovChain.from_params(transmat=SECOND_ORDER[:3]), "must have shape"),
        (lambda: MarkovChain.from_params(transmat=np.eye(2)), "2 separate groups"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_state_that_only_ends_histories_warns():
    X = pd.DataFrame({"unit": np.repeat(range(5), 3), "state": ["ok", "ok", "dead"] * 5})
    with pytest.warns(UserWarning, match="No step ever follows state 'dead'"):
        MarkovChain(unit_col="unit").fit(X)
