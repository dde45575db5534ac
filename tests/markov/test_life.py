"""Remaining life by state and age, in batch and in a stream."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline

import skrel
from skrel import FleetMonitor
from skrel.durations import Geometric, Uniform, Weibull
from tests.markov.models import EPISODES, IDS, age_chain, as_changes, as_episodes, episodes, machine

STEPS = machine().sample(5, 40, random_state=1)


def lettered(**params):
    known = {"states": list("abc"), "up_states": ["a", "b"], "time_col": None}
    return machine(**known | EPISODES | params)


def test_life_equals_that_of_the_chain_on_state_and_age():
    model, oldest = machine(), 90
    run = (STEPS[["unit", "state"]] != STEPS[["unit", "state"]].shift()).any(axis=1).cumsum()
    states = STEPS.state.map(model.states_.tolist().index)
    cells, up = states * oldest + STEPS.groupby(run).cumcount(), np.arange(270) < 180
    matrix, lasting = age_chain(model, oldest) * np.outer(up, up), [1.0 * up]
    for _ in range(400):
        lasting.append(matrix @ lasting[-1])
    survival, levels = np.array(lasting).T[cells], np.array([0.01, 0.5, 0.999])
    assert_allclose(model.predict_survival_function(STEPS, range(60)), survival[:, :60], rtol=1e-9)
    assert_allclose(model.predict(STEPS), survival.sum(axis=1), rtol=1e-9)
    quantiles = (survival[..., None] > 1 - levels).sum(axis=1)
    assert_array_equal(model.predict_quantiles(STEPS, levels), quantiles)
    assert_array_equal(model.predict_survival_function(STEPS, -1), 1)
    order = np.random.default_rng(0).permutation(len(STEPS))
    assert_array_equal(model.predict(STEPS.iloc[order]), model.predict(STEPS)[order])
    assert_array_equal(
        skrel.predict_interval(make_pipeline(model), STEPS), model.predict_interval(STEPS)
    )


def test_ages_whose_survival_underflows():
    model = lettered(sojourn=Geometric(0.5))
    X = episodes("a1", "a5000")
    assert_allclose(*model.predict(X))
    assert_allclose(*model.predict_survival_function(X, [1, 7, 300]))
    assert_array_equal(*model.predict_interval(X))


@pytest.mark.parametrize(("law", "oldest"), [(Uniform(4), 4), (Weibull(200, 5), 6)], ids=repr)
def test_a_unit_older_than_its_laws_gets_the_greatest_age(law, oldest):
    model = lettered(sojourn=law)
    with pytest.warns(UserWarning, match=f"state 'a' for longer than the {oldest} steps"):
        assert_allclose(model.predict(episodes("a900")), 1 + 0.7 * model.mttf(state="b").estimate)


def test_quantiles_beyond_the_horizon_are_refused(monkeypatch):
    monkeypatch.setattr("skrel.markov._life.by_age.MAX_HORIZON", 1_000)
    with pytest.raises(ValueError, match="beyond the limit"):
        machine(sojourn=Geometric(1e-4)).predict_interval(STEPS)


def test_a_unit_that_may_never_fail():
    model = lettered(sojourn=Uniform(4), transmat=[[0, 0.4, 0.6], [0, 0, 0], [0, 0, 0]])
    X = episodes("a1", "b3", "c1")
    assert model.predict(X).tolist() == [np.inf, np.inf, 0]
    assert model.predict_quantiles(X, [0.3, 0.7]).tolist() == [[2, np.inf], [np.inf] * 2, [0, 0]]
    assert_allclose(model.predict_survival_function(X, 100).ravel(), [0.4, 1, 0])
    assert_allclose(model.next_state_proba(X), [[0, 0.4, 0.6], [0, 1, 0], [0, 0, 1]])


def test_the_next_state_depends_on_the_age():
    model = lettered(sojourn={None: Uniform(2), ("a", "c"): Uniform(4)})
    expected = [[0, 0.7, 0.3], np.array([0, 0.35, 0.225]) / 0.575, [0, 0, 1]]
    assert_allclose(model.next_state_proba(episodes("a1 a1 a1")), expected)


@pytest.mark.parametrize(
    ("X", "params"),
    [
        (STEPS, {}),
        (STEPS[STEPS.time % 7 > 0], {}),
        (STEPS, {"time_col": None}),
        (as_changes(STEPS), {"rows": "change"}),
        (as_episodes(STEPS), EPISODES),
        (STEPS.assign(duration=0.7), EPISODES | {"time_step": 2}),
        (STEPS.assign(time=STEPS.time * 0.7), {"rows": "change", "time_step": 1}),
        (STEPS.assign(time=pd.to_datetime(STEPS.time * 45, unit="m")), {"time_step": "1h"}),
    ],
)
def test_the_monitor_equals_the_batch(X, params):
    model = machine(**IDS | params)
    batch = np.column_stack([model.predict(X), model.predict_interval(X, 0.8)])
    monitor, parts = FleetMonitor(model, coverage=0.8), []
    for _, part in X.groupby(X.groupby("unit").cumcount() // 3):
        parts.append(monitor.update(part))
        monitor = pickle.loads(pickle.dumps(monitor))
    assert_allclose(pd.concat(parts).loc[X.index], batch, rtol=1e-12)


def test_the_monitor_resets_and_survives_a_bad_row():
    monitor, X = FleetMonitor(machine()), STEPS[:3].assign(state="good")
    first = monitor.update(X[:1])
    with pytest.raises(ValueError, match="unknown state"):
        monitor.update(X[1:].assign(state="?"))
    assert_allclose(monitor.update(X[1:2]).rul, machine().predict(X)[1])
    monitor.reset(0)
    assert_allclose(monitor.update(X[2:]), first)
