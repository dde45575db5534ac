import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skrel
from skrel import FleetMonitor, HybridSemiMarkovHMM
from skrel.preprocessing import BaselineRemover, HistoryFeatures, RegimeScaler
from tests.hsmm.fleets import left_to_right, wearing_fleet, wearing_model
from tests.rul.fleets import IDS, fitted, regressor, small_fleet

FLEET = small_fleet()
X = FLEET.X_test.loc[:12]
CYCLE = X.index.get_level_values("cycle")


def hidden(*steps):
    hmm = HybridSemiMarkovHMM(5, topology="left_to_right", semi=[1, 0, 1, 1, 0], tol=1e-2, **IDS)
    scalers = RegimeScaler(FLEET.setting_names, **IDS), StandardScaler()
    return make_pipeline(*scalers, *steps, hmm).set_output(transform="pandas").fit(FLEET.X_train)


MODELS = {
    "regressor": fitted,
    "hidden model alone": cache(
        lambda: regressor(refiner=None).set_params(hmm__n_branches=2).fit(FLEET.X_train)
    ),
    "baseline pipeline": cache(lambda: hidden(BaselineRemover(**IDS))),
    "history pipeline": cache(lambda: hidden(HistoryFeatures([5], **IDS))),
}


def batch(model, rows):
    return np.column_stack(
        [skrel.predict_rul(model, rows), skrel.predict_interval(model, rows, 0.8)]
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("stride", [1, 7])
def test_streaming_equals_batch_across_a_restart(name, stride):
    model = MODELS[name]()
    monitor, parts = FleetMonitor(model, 0.8), []
    for call, rows in X.groupby(CYCLE // stride):
        parts.append(monitor.update(rows.sample(frac=1, random_state=0)))
        if call == 3:
            monitor = pickle.loads(pickle.dumps(monitor))
    got = pd.concat(parts).loc[X.index]
    assert list(got) == ["rul", "lower", "upper"]
    assert_allclose(got, batch(model, X), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", ["regressor", "baseline pipeline"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: pd.concat([rows, X[CYCLE == 4].tail(1)]), "late or repeated"),
        (lambda rows: pd.concat([rows, rows.tail(1)]), "repeated row"),
        (lambda rows: rows.assign(sensor_2=np.inf), "'sensor_2' holds infinity"),
        (lambda rows: rows.rename(index=lambda t: t + 0.5, level="cycle"), "off the time grid"),
        (lambda rows: rows.rename(index=lambda t: t + 10**9, level="cycle"), "gap"),
    ],
)
def test_a_refused_call_changes_nothing(name, spoil, message):
    if name == "regressor" and message in ("off the time grid", "gap"):
        spoil, message = lambda rows: rows.assign(sensor_2=-999.0), "sentinel"  # it takes any times
    monitor = FleetMonitor(MODELS[name]())
    monitor.update(X[CYCLE <= 4])
    before = pickle.dumps(monitor)
    with pytest.raises((ValueError, UserWarning), match=message):
        monitor.update(spoil(X[CYCLE == 5]))
    assert pickle.dumps(monitor) == before


def test_memory_does_not_grow_with_the_history():
    monitor = FleetMonitor(fitted())
    rows = FLEET.X_train.loc[[1]]
    monitor.update(rows.iloc[:1])
    size = len(pickle.dumps(monitor))
    monitor.update(rows.iloc[1:])
    assert len(pickle.dumps(monitor)) == size


def test_reset_and_drop():
    monitor = FleetMonitor(MODELS["baseline pipeline"]())
    first = monitor.update(X)
    monitor.reset(1)
    monitor.drop([2, 3])
    assert monitor.units_ == [1, *range(4, 13)]
    pd.testing.assert_frame_equal(monitor.update(X.loc[[1, 2]]), first.loc[[1, 2]])
    with pytest.raises(ValueError, match="Unit 3 is not being followed"):
        monitor.drop([4, 3])
    assert 4 in monitor.units_


@pytest.mark.parametrize("form", ["dates", "polars", "no times", "specified"])
def test_other_tables(form):
    rows = wearing_fleet(10)
    if form == "dates":
        rows["time"] = pd.bdate_range("2024-03-01", periods=200, tz="Europe/Paris")[rows.time]
    params, convert = {}, pl.from_pandas if form == "polars" else pd.DataFrame
    if form == "no times":
        rows, params = rows.drop(columns="time"), {"time_col": None}
    model = wearing_model() if form == "specified" else left_to_right(**params).fit(rows)
    monitor, got = FleetMonitor(model, 0.8), np.empty((len(rows), 3))
    for _, part in rows.groupby(rows.groupby("unit").cumcount() // 9):
        got[part.index] = monitor.update(convert(part))
    assert_allclose(got, batch(model, rows))


def test_models_that_cannot_stream_are_refused():
    with pytest.raises(TypeError, match="cannot stream Ridge"):
        FleetMonitor(Ridge())
    with pytest.raises(NotFittedError):
        FleetMonitor(regressor())
    nested = make_column_transformer((BaselineRemover(**IDS), FLEET.sensor_names))
    with pytest.raises(TypeError, match="cannot stream BaselineRemover in this place"):
        FleetMonitor(hidden(nested))


@pytest.mark.parametrize("status", [False, True])
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_an_empty_poll_gives_an_empty_result(convert, status):
    monitor, rows = FleetMonitor(wearing_model(), status=status), wearing_fleet(2)
    empty = monitor.update(convert(rows.iloc[:0]))
    assert monitor.units_ == []
    assert len(empty) == 0
    assert empty.dtypes.equals(monitor.update(convert(rows)).dtypes)


def test_a_model_that_does_not_check_its_readings_says_so():
    monitor = pickle.loads(pickle.dumps(FleetMonitor(wearing_model(), status=True)))
    result = monitor.update(wearing_fleet(2))
    assert list(result) == ["rul", "lower", "upper", "status", "sensor"]
    assert set(result.status) == {"unchecked"}


def test_an_id_spelled_like_a_followed_one_is_warned_of():
    monitor, rows = FleetMonitor(wearing_model()), wearing_fleet(1)
    monitor.update(rows[:3].assign(unit="P1"))
    monitor = pickle.loads(pickle.dumps(monitor))
    with pytest.warns(UserWarning, match="'p1 ' beside 'P1'"):
        monitor.update(rows[3:6].assign(unit="p1 "))
    monitor.drop(["P1", "p1 "])
    monitor.update(rows.assign(unit="p1"))


def test_a_monitor_started_where_training_ended_is_warned_of():
    rows = wearing_fleet(10).assign(time=lambda rows: rows.time + 3 * rows.unit)
    dates = rows.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(rows.time, "D"))
    monitor = FleetMonitor(left_to_right(semi=False).fit(dates[rows.time <= 60]))
    with pytest.warns(UserWarning, match="without their earlier rows"):
        monitor.update(dates[rows.time == 61])
