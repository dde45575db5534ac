"""Units whose logging fails in service, as it never did in training."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import root_mean_squared_error as rmse

from skrel import FleetMonitor, RULRegressor
from skrel.datasets import make_degradation
from skrel.metrics import interval_coverage, interval_width
from tests.rul.fleets import IDS, ignoring_readings

pytestmark = ignoring_readings
FLEET = make_degradation(90, n_test_units=1, mean_life=80, n_sensors=8, random_state=0)
IN_TRAINING = FLEET.X_train.index.get_level_values("unit") <= 40
X, Y = FLEET.X_train[~IN_TRAINING], FLEET.y_train[~IN_TRAINING].to_numpy()
CYCLE, SENSORS = X.index.get_level_values("cycle"), X.filter(like="sensor").columns


@cache
def fitted(max_rul=None):
    model = RULRegressor(max_rul=max_rul, regime_cols=FLEET.setting_names, random_state=0, **IDS)
    return model.fit(FLEET.X_train[IN_TRAINING])


def spoiled(rows, columns, value=np.nan):
    table = X.copy()
    table.loc[rows, columns] = value
    return table


@pytest.mark.parametrize("cap", [None, 30])
def test_life_counts_down_while_no_reading_comes(cap):
    model, table, near = fitted(cap), spoiled(Y < 45, SENSORS), Y < 20
    life, bounds = model.predict(table), model.predict_interval(table)
    assert life[Y == 0].mean() < life[Y == 20].mean() < 30
    assert interval_coverage(Y[near], bounds[near]) > 0.75
    assert interval_width(bounds[near]) > 1.5 * interval_width(model.predict_interval(X)[near])


@pytest.mark.parametrize("cap", [None, 30])
def test_rows_without_readings_have_one_distribution(cap):
    table, levels = spoiled(CYCLE > 10, SENSORS).iloc[:150], (np.arange(40_000) + 0.5) / 40_000
    quantiles, times = fitted(cap).predict_quantiles(table, levels), np.array([0, 5, 29, 60])
    assert 0 <= quantiles.min() <= quantiles.max() <= (cap or np.inf)
    assert_allclose(quantiles.mean(axis=1), fitted(cap).predict(table), atol=0.02)
    want = (quantiles[:, :, None] > times).mean(axis=1)
    assert_allclose(fitted(cap).predict_survival_function(table, times), want, atol=1e-3)


def test_a_stream_with_outages_equals_the_batch():
    table = spoiled((CYCLE < 3) | (CYCLE % 20 > 12), SENSORS)[CYCLE % 7 != 0].iloc[:300]
    table.loc[table.index.get_level_values("cycle") > 25, SENSORS[0]] = np.nan
    monitor, batches = FleetMonitor(fitted(30)), table.index.get_level_values("cycle") // 3
    for _, rows in table.groupby(batches):
        want = fitted(30).predict(table)[table.index.isin(rows.index)]
        assert_allclose(monitor.update(rows).rul, want, atol=1e-8)


@pytest.mark.parametrize("start", [0, 10])
def test_dead_sensors_follow_the_others(start):
    life = fitted().predict(spoiled(start < CYCLE, SENSORS[:3]))
    assert life[Y == 0].mean() < 5
    assert rmse(Y, life) < 1.2 * rmse(Y, fitted().predict(X))


@pytest.mark.parametrize("value", [-999, 1e6])
def test_a_glitch_in_the_first_row_is_forgotten(value):
    life = fitted().predict(spoiled(CYCLE == 1, SENSORS[:3], value))
    assert rmse(Y, life) < 1.05 * rmse(Y, fitted().predict(X))


def test_health_indices_stay_put_on_rows_without_usable_readings():
    table = spoiled(CYCLE == 9, SENSORS)
    table.loc[CYCLE == 1, SENSORS] = 1e6
    health = fitted().explain(table).filter(like="health").to_numpy()
    assert (health[CYCLE == 1] == 0).all()
    assert (health[CYCLE == 8] != 0).all()
    assert (health[CYCLE == 9] == health[CYCLE == 8]).all()


def test_sparser_logging_does_not_lengthen_lives():
    rows = CYCLE % 5 == 1
    assert abs(np.mean(fitted().predict(X[rows]) - fitted().predict(X)[rows])) < 3
