"""The shortcuts of the kernels give what the plain routes give."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skrel import FleetMonitor, HybridSemiMarkovHMM
from skrel._panel import schema_of
from skrel.durations import Gamma, Nonparametric, Poisson, Uniform, Weibull
from skrel.emissions import Gaussian
from skrel.hsmm._kernels.smoother import run_smoother
from skrel.hsmm._predict.life import LifeTables
from tests.hsmm.fleets import IDS, wearing_fleet, wearing_model

LAWS = [Gamma(9, 3), Gamma(0.5, 20), Weibull(6, 30), Poisson(15), Uniform(12), None]
LAWS.append(Nonparametric([0, 0.5, 0, 0.5]))


def random_model(rng, loops, semi=True):
    laws = [*(LAWS[i] if semi else None for i in rng.integers(len(LAWS), size=3)), None]
    moves = rng.random((4, 4)) + 0.05
    moves = moves * [1, 1, 1, 0.2] if loops else np.triu(moves)
    moves[3] = [0, 0, 0, 1]
    moves[np.diag([law is not None for law in laws])] = 0
    return HybridSemiMarkovHMM.from_params(
        startprob=[1, 0, 0, 0],
        transmat=moves / moves.sum(axis=1, keepdims=True),
        sojourn=laws,
        emission=Gaussian.from_params(means=np.arange(4.0)[:, None, None], covariances=[[[1]]] * 4),
        failure_state=3,
        max_duration=int(rng.choice([20, 150])),
        **IDS,
    )


@pytest.mark.parametrize("semi", [True, False])
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.1, 3, 30, 300]))
def test_ordinary_arithmetic_agrees_with_logs(each_simd_path, semi, seed, loops, strength):
    """Runs of evidence for random states make states vanish and recover."""
    rng = np.random.default_rng(seed)
    tables = random_model(rng, loops, semi)._chain().tables()
    offsets = np.array([0, 1, 40, 160, 170, 300])  # four units fill the lanes, and one is left
    favoured = rng.integers(4, size=300).repeat(rng.integers(1, 30, 300))[:300]
    logs = -strength * rng.random((300, 4)) * (favoured[:, None] != np.arange(4))
    logs[rng.random(logs.shape) < 0.02] = -np.inf
    fast, plain = (
        run_smoother(tables, logs, offsets, np.zeros(5, dtype=np.intp), in_logs)
        for in_logs in (False, True)
    )
    for got, wanted in zip(fast, plain, strict=True):
        assert_allclose(got, wanted, rtol=1e-8, atol=1e-9)


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.1, 1, 8]))
def test_searched_quantiles_are_those_of_the_wait(each_simd_path, seed, loops, spread):
    rng = np.random.default_rng(seed)
    model, levels = random_model(rng, loops), np.array([0.001, 0.25, 0.5, 0.95])
    X, states = model.sample(4, 150, random_state=rng)
    X["x0"] = rng.normal(states, spread)
    _, shards, _ = model._read(X, "open")
    life = LifeTables(model._inference())
    searched = life.predict(shards, levels).quantiles
    assert_array_equal(searched, life.predict(shards, levels, np.ones(1)).quantiles)


@pytest.mark.parametrize("n_features", [1, 2, 5, 32, 33])
def test_whitened_distances_on_both_sides_of_the_width_limit(each_simd_path, n_features):
    rng = np.random.default_rng(0)
    root, X = rng.normal(size=(n_features, 3 * n_features)), rng.normal(size=(150, n_features))
    covariance = root @ root.T
    emission = Gaussian.from_params(means=[X[:1]], covariances=[[covariance]])
    distances = ((X - X[0]) * np.linalg.solve(covariance, (X - X[0]).T).T).sum(axis=1)
    wanted = -(distances + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    assert_allclose(emission.score_samples(X)[:, 0], wanted, rtol=1e-11)


def test_a_stream_in_pieces_gives_the_batch_quantiles_and_survival():
    model, X = wearing_model(), wearing_fleet(1)[:-1]
    levels, times = np.array([0.1, 0.5, 0.9]), np.array([3.5, 20])
    batch = np.column_stack(
        [
            model.predict_rul(X),
            model.predict_quantiles(X, levels),
            model.predict_survival_function(X, times),
        ]
    )
    for stream in (model.__skrel_stream__(levels), model.__skrel_stream__(levels, times)):
        memory, previous, parts = stream.initial_memory[None].copy(), None, []
        for piece in (X[:1], X[1:25], X[25:]):
            panel = schema_of(model).read(piece)
            parts.append(stream.advance(panel, memory, previous))
            previous = panel.stamps[-1:]
        assert_allclose(np.vstack(parts), batch[:, : parts[0].shape[1]], atol=1e-12)


def test_horizons_may_be_lengths_of_time():
    X = wearing_fleet(2).query("time < 20")
    dated = X.assign(time=pd.Timestamp("2024-01-01") + X.time * pd.Timedelta("2D"))
    model, plain = wearing_model(time_step="2D"), wearing_model()
    ahead = [pd.Timedelta("10D"), pd.Timedelta("61D")]
    assert_allclose(
        model.predict_survival_function(dated, ahead), plain.predict_survival_function(X, [5, 30])
    )
    assert_allclose(model.forecast_proba(dated, times=ahead), plain.forecast_proba(X, [5, 30]))
    assert_allclose(model.forecast_proba(dated, times=ahead[0]), plain.forecast_proba(X, 5))


@pytest.mark.parametrize("start", ["new", "midlife"])
def test_draws_of_a_known_model_are_its_survival(start):
    model, X = wearing_model(sequence_start=start), wearing_fleet(3).query("time < 30")
    times = np.array([-1, 0, 7.5, 30, 400])
    (drawn,) = model.__skrel_survival_draws__(X, times, 1, np.random.default_rng(0))
    assert_allclose(drawn, model.predict_survival_function(X, times)[X.time == 29], atol=1e-5)


def test_a_second_row_in_one_step_is_not_counted_twice():
    model, X = wearing_model(time_step=1), wearing_fleet(1)[:12]
    crowded = pd.concat(
        [X, X[5:6].assign(time=X.time[5] + 0.2, x0=9.0, x1=np.nan)], ignore_index=True
    )
    assert_allclose(model.score_samples(crowded), np.append(model.score_samples(X), 0))
    assert model.impute(crowded).iloc[-1][["x0", "x1"]].tolist() == [9, X.x1[5]]
    assert_allclose(FleetMonitor(model).update(crowded).rul, model.predict_rul(crowded))
