"""What every emission must do, whatever its family."""

import pickle
from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skrel import FleetMonitor
from skrel.metrics import state_homogeneity
from tests.emissions.cases import CASES, model_for, simulate
from tests.hsmm.fleets import assert_monotone

pytestmark = [
    pytest.mark.parametrize("name", CASES),
    pytest.mark.filterwarnings("ignore:EM did not"),
]


@cache
def fitted(name):
    return model_for(name, tol=1e-5, max_iter=60).fit(simulate(name)[0])


def with_holes(X, share=0.1):
    holes = np.random.default_rng(0).random(X.shape) < share
    holes[:, :2] = False
    return X.mask(holes)


def test_the_default_start_finds_the_states(name):
    X, states = simulate(name, seed=1)
    assert state_homogeneity(states, fitted(name).predict(X)).min() > 0.9


def test_the_density_integrates_to_one(name):
    emission = fitted(name).emission_
    fine = np.sinh(np.linspace(-7, 7, 4001))
    coarse = np.sinh(np.linspace(-5.5, 5.5, 301))
    axes = {
        "categorical": [np.arange(3)],
        "poisson": [np.arange(40)] * 2,
        "product": [coarse, np.arange(3), np.arange(30), np.arange(30)],
    }.get(name, [fine] if emission.n_features_in_ == 1 else [coarse] * 2)
    if name in ("regression", "regression mixture", "additive"):
        axes = [np.array([1]), np.linspace(-40, 60, 4001)]
    points = (
        np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes)).astype(float)
    )
    widths = [np.gradient(axis) if len(axis) > 1 else [1] for axis in axes]
    volumes = np.prod(np.meshgrid(*widths, indexing="ij"), axis=0).ravel()
    lags = emission.n_context()
    rows = np.repeat(points, lags + 1, axis=0)
    rows[np.arange(len(rows)) % (lags + 1) < lags] = 0.5
    assert_allclose(volumes @ np.exp(emission.log_density(rows)[lags :: lags + 1]), 1, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:max_duration", "ignore:State.* no training rows")
@pytest.mark.parametrize("topology", ["ergodic", "left_to_right"])
def test_em_is_monotone_with_missing_cells_and_steps(name, topology):
    X = with_holes(simulate(name, 8, 80, wearing=True)[0]).sample(frac=0.9, random_state=0)
    model = model_for(name, 3, topology=topology, semi=True, max_iter=12, tol=0).fit(X)
    assert_monotone(model)
    assert model.history_[-1] > model.history_[0]
    assert_allclose(model.history_[-1], model.log_likelihood_ - model.emission_.penalty())
    assert_allclose(model.aic(X), model.aic())


def test_left_to_right_start_and_streaming(name):
    X, states = simulate(name, 20, 80, wearing=True)
    model = model_for(name, 3, topology="left_to_right", max_iter=10).fit(X)
    assert (model.predict(X) == states).mean() > 0.92
    X = with_holes(X[X.unit < 3]).sample(frac=0.9, random_state=0)
    monitor = FleetMonitor(model)
    streamed = pd.concat(monitor.update(rows) for _, rows in X.groupby(np.sqrt(X.time).round()))
    assert_allclose(streamed.rul[X.index], model.predict_rul(X))


def test_samples_follow_the_density(name):
    """An EM step on a large sample with its true states gains only what chance allows."""
    emission, states = deepcopy(fitted(name).emission_), np.arange(20_000) // 500 % 2
    offsets, posterior = np.array([0, len(states)]), np.eye(2)[states]
    rows = emission.prepare(emission.sample(states, offsets, np.random.default_rng(0)), offsets)
    before, cache = emission.evaluate(rows)
    emission.maximize(emission.statistics(rows, posterior, cache))
    assert (
        abs(((emission.evaluate(rows)[0] - before) * posterior).sum()) < 10 + emission.n_parameters_
    )
    X, states = fitted(name).sample(3, 400, random_state=0)
    assert (fitted(name).predict(X) == states).mean() > 0.9


def test_containers_pickles_and_threads_agree(name):
    X, _ = simulate(name, 25)
    one = model_for(name, max_iter=2).fit(X)
    two = model_for(name, max_iter=2, n_jobs=2).fit(pl.from_pandas(X))
    assert one.log_likelihood_ == two.log_likelihood_
    assert pickle.loads(pickle.dumps(two)).score(X.iloc[::-1, ::-1]) == pytest.approx(one.score(X))


def test_imputation_and_forecasts_beat_ignoring_the_state(name):
    X, _ = simulate(name, 6, seed=2)
    column, model = X.columns[-1], fitted(name)
    hidden = np.arange(len(X)) % 7 == 3
    holed = X.assign(**{column: X[column].mask(hidden)})
    filled = model.impute(holed)
    assert (filled[~hidden] == X[~hidden]).all(axis=None)
    for guess in (filled, model.impute(holed, causal=True), model.predict_readings(X)):
        truth, guess = X[column][hidden], guess[column][hidden]
        if name == "categorical":
            assert (guess == truth).mean() > truth.value_counts(normalize=True).max() + 0.1
        elif name not in ("student", "joint spline", "gaussian"):  # column b differs only in scale
            assert ((guess - truth) ** 2).mean() < 0.95 * truth.var()

    ahead = model.forecast(X[X.time < 50], 3)
    assert ahead.index.tolist() == [(unit, step) for unit in range(6) for step in (1, 2, 3)]
    blank = X[X.time < 53].copy()
    blank[X.columns[2:]] = blank[X.columns[2:]].mask(blank.time >= 50)
    want = model.impute(blank, causal=True)[blank.time >= 50].iloc[:, 2:]
    pd.testing.assert_frame_equal(
        ahead.reset_index(drop=True), want.reset_index(drop=True), check_dtype=False
    )


@pytest.mark.filterwarnings("ignore:State.* no training rows")
def test_starved_states_constant_columns_and_spikes(name):
    X, _ = simulate(name, 3, 40)
    if name not in ("categorical", "product"):
        X[X.columns[2]] = 3.0
        X.loc[50, X.columns[-1]] = 1e9
    model = model_for(name, 6, max_iter=10, tol=0).fit(X)
    assert_monotone(model)
    assert np.isfinite(model.score(simulate(name, 2, 40, seed=1)[0]))
