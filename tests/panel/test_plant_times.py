"""Whole estimators on a plant's clocks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skrel
from tests.contract.subjects import FLEET, SUBJECTS

pytestmark = pytest.mark.filterwarnings("ignore:EM did not", "ignore:.*longest stay")

NOISE = np.random.default_rng(0).uniform(-1, 1, len(FLEET))
DAYS = pd.Timestamp("2024-03-25 06:00") + pd.to_timedelta(FLEET.time, "D")
WEEKDAYS = pd.date_range("2024-01-01", periods=30, freq="B")[FLEET.time]


def streamed(model, X):
    monitor = skrel.FleetMonitor(model)
    return pd.concat(monitor.update(rows) for _, rows in X.groupby("time")).rul[X.index]


@pytest.mark.parametrize("name", ["hidden", "semi-markov"])
def test_jittered_stamps_give_the_clean_result(name):
    subject = SUBJECTS[name]
    clean = subject.table()
    X = clean.assign(time=DAYS.dt.tz_localize("Europe/Berlin") + pd.to_timedelta(NOISE, "h"))
    model = subject.new(time_step="D").fit(X)
    want = skrel.predict_rul(subject.new().fit(clean), clean)
    assert_allclose(skrel.predict_rul(model, X), want)
    assert_allclose(streamed(model, X), want)


def test_running_hours_give_life_in_hours():
    subject = SUBJECTS["hidden"]
    X = subject.table().assign(time=pd.Series(19 + 5 * NOISE).groupby(FLEET.unit).cumsum())
    model = subject.new(time_step=24).fit(X)
    life, first = model.predict_rul(X), FLEET.time == 0
    assert life[first].mean() == pytest.approx(19 * FLEET.life[first].mean(), rel=0.1)
    assert_allclose(streamed(model, X), life)


@pytest.mark.parametrize("name", ["hidden", "semi-markov", "rul"])
def test_a_saturday_neither_changes_the_unit_nor_stops_the_fleet(name):
    subject = SUBJECTS[name]
    X = subject.table().assign(time=WEEKDAYS)
    overtime = pd.concat([X, X.iloc[[4]].assign(time=pd.Timestamp("2024-01-06"))])
    overtime = overtime.reset_index(drop=True)
    model = subject.new().fit(X)
    want, got = skrel.predict_rul(model, X), skrel.predict_rul(model, overtime)
    others = np.flatnonzero(X.unit > 0)
    assert_allclose(got[others], want[others])
    refitted = subject.new().fit(overtime)
    assert refitted.time_step_ == pd.offsets.BusinessDay()
    assert skrel.predict_rul(refitted, X).mean() == pytest.approx(want.mean(), rel=0.05)


@pytest.mark.parametrize("name", ["hidden", "semi-markov"])
def test_a_saturday_does_not_stop_a_monitor(name):
    subject = SUBJECTS[name]
    X = subject.table().assign(time=WEEKDAYS)
    overtime = pd.concat(
        [X, X.iloc[[4]].assign(time=pd.Timestamp("2024-01-06"))], ignore_index=True
    )
    model = subject.new().fit(X)
    assert_allclose(streamed(model, overtime), skrel.predict_rul(model, overtime))
