"""Failure as a reading's first crossing of a level."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import root_mean_squared_error as rmse

from skrel import FleetMonitor, RULRegressor
from skrel.metrics import interval_coverage

#: Each runs from its start to its threshold as the share of life goes from 0 to 1.
PATHS = {
    "wear": lambda used: 10 * used,
    "fade": lambda used: 1 - 0.2 * used,
    "corrosion": lambda used: 5 * np.sqrt(used),
    "crack": lambda used: 9 / (1 - 0.8 * used),
}


def fleet(path, n_units, seed):
    rng, shape = np.random.default_rng(seed), PATHS[path]
    ends = 100 * rng.lognormal(0, 0.2, n_units)
    unit = np.arange(n_units).repeat(np.ceil(ends / 2).astype(int))
    time = 2.0 * pd.Series(unit).groupby(unit).cumcount()
    noise = 0.002 * abs(shape(1) - shape(0)) * rng.normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "time": time, "x": shape(time / ends[unit]) + noise}), ends[
        unit
    ] - time


def regressor(path, **params):
    defaults = {"threshold": {"x": PATHS[path](1)}, "unit_col": "unit", "time_col": "time"}
    return RULRegressor(random_state=0, **defaults | params)


@pytest.mark.parametrize("path", PATHS)
def test_life_is_learned_before_any_unit_has_failed(path):
    (train, _), (test, truth) = fleet(path, 15, 0), fleet(path, 40, 1)
    model = regressor(path).fit(train[train.time < 55])
    life, late = model.predict(test), test.time > 30
    assert rmse(truth[late], life[late]) < 9
    assert interval_coverage(truth, model.predict_interval(test)) > 0.8
    assert model.summary().weight["path to threshold"] == 1
    monitor = FleetMonitor(model)
    streamed = pd.concat(monitor.update(rows) for _, rows in test.groupby(test.time // 20))
    assert_allclose(streamed.rul.sort_index(), life, rtol=1e-7, atol=1e-9)


@pytest.mark.filterwarnings("ignore::skrel.ReadingWarning")
def test_a_threshold_helps_when_few_have_failed():
    (train, life), (test, truth) = fleet("wear", 12, 0), fleet("wear", 40, 1)
    ends = life + train.time
    cut = np.sort(ends.groupby(train.unit).first())[2] + 0.01
    rows, labels = train.time < cut, life.where(ends < cut)
    models = regressor("wear"), regressor("wear", threshold=None)
    errors = [rmse(truth, m.fit(train[rows], labels[rows]).predict(test)) for m in models]
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.filterwarnings("ignore::skrel.ReadingWarning")
def test_a_unit_failed_where_it_crossed_and_has_no_life_after():
    train, life = fleet("wear", 20, 0)
    model = regressor("wear", threshold={"x": 7}).fit(train, np.full(len(train), np.nan))
    left, found = 0.7 * (life + train.time) - train.time, model.predict(train)
    assert (found[train.x >= 7.3] == 0).all()
    assert rmse(left[train.x.between(3, 7)], found[train.x.between(3, 7)]) < 2


@pytest.mark.parametrize(
    ("threshold", "message"),
    [
        (10, "must map a column"),
        ({"y": 1}, "threshold='y' is not a column"),
        ({"time": 1}, "not a sensor whose readings vary"),
        ({"x": "high"}, "must be a finite number"),
        ({"x": -10}, "no drift toward its threshold"),
    ],
)
def test_bad_thresholds_are_refused(threshold, message):
    with pytest.raises(ValueError, match=message):
        regressor("wear", threshold=threshold).fit(fleet("wear", 5, 0)[0])


def test_labels_that_contradict_the_threshold_are_believed():
    train, life = fleet("wear", 10, 0)
    with pytest.warns(UserWarning, match="pass the threshold of 'x' well before"):
        model = regressor("wear", threshold={"x": 5}, n_copies=0).fit(train, life)
    assert model.score(train, life) > 0.9


def test_one_noisy_reading_past_the_threshold_is_no_certain_failure():
    train, life = fleet("wear", 20, 0)
    train["x"] += np.random.default_rng(0).normal(0, 0.4, len(train))
    upper = regressor("wear", n_copies=0).fit(train, life).predict_interval(train)[:, 1]
    assert (train.x[life > 3] > 10).any()
    assert (upper[life > 3] > 0).all()


@pytest.mark.filterwarnings("ignore::skrel.ReadingWarning")
def test_a_jump_past_the_threshold_may_be_real():
    train, life = fleet("wear", 20, 0)
    jumped = train.assign(x=train.x + 10 * (train.time > 20))[train.time < 40]
    lower = regressor("wear", n_copies=0).fit(train, life).predict_interval(jumped)[:, 0]
    assert (lower[jumped.time > 20] < 1).all()


def test_without_labels_units_that_stop_well_short_are_still_running():
    train, _ = fleet("wear", 20, 0)
    short = train[train.x < 9.2]
    assert_allclose(
        regressor("wear").fit(short).predict(short),
        regressor("wear").fit(short, short.x * np.nan).predict(short),
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_reading_that_starts_at_exactly_zero(seed):
    train, life = fleet("wear", 8, seed)
    train["x"] *= train.time > 0
    assert regressor("wear").fit(train[train.time < 50]).score(train, life) > 0.8
