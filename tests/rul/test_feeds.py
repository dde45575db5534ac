"""Broken feeds are reported, and the intervals stay honest."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skrel import FleetMonitor, ReadingWarning
from skrel.metrics import interval_coverage, interval_width
from tests.rul.fleets import ignoring_readings
from tests.rul.plant import NOISE, SENSORS, fitted, pumps, regressor

X, Y = pumps(60, 1)
LATER, NEAR, ALL = X.day >= 20, Y <= 10, list(SENSORS)


def spoiled(columns, values):
    return X.assign(**{name: X[name].mask(LATER, values(X[name])) for name in columns})


def held(column):
    return column.mask(LATER).ffill()


FAULTS = {
    "one frozen": (spoiled(["shake"], held), "frozen", "shake"),
    "all frozen": (spoiled(ALL, held), "frozen", "heat"),
    "zero": (spoiled(["heat"], lambda _: 0.0), "sentinel", "heat"),
    "code": (spoiled(["current"], lambda _: -999.0), "sentinel", "current"),
    "unknown code": (spoiled(["current"], lambda _: 1e12), "out of range", "current"),
    "recalibrated": (spoiled(["heat"], lambda heat: heat - 6 * 12 * NOISE), "step", "heat"),
    "another unit of measure": (spoiled(["heat"], lambda heat: heat + 273), "step", "heat"),
    "two recalibrated away from wear": (
        X.assign(heat=X.heat - 10 * LATER, shake=X.shake - 2.5 * LATER),
        "step",
        "heat",
    ),
    "two rescaled": (spoiled(["heat", "current"], lambda reading: 10 * reading), "step", "heat"),
    "missing": (spoiled(ALL[1:], lambda _: np.nan), "missing", "shake"),
    "odd from the start": (X.assign(pressure=X.pressure * 14.5), "out of range", "pressure"),
    "first rows left out": (X[LATER], "not new", None),
    "latest row only": (X[LATER].assign(pump=np.arange(LATER.sum())), "not new", None),
    "shutdown": (X.assign(day=X.day + 45 * LATER), "gap", None),
    "logging outage": (X[(X.day < 10) | (X.day > 24)], "gap", None),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named_and_the_intervals_cover(fault):
    table, status, sensor = FAULTS[fault]
    with pytest.warns(ReadingWarning, match=f"{status}.*{sensor or ''}.*unit") as caught:
        bounds = fitted().predict_interval(table)
    assert len(caught) == 1
    for rows in (LATER[table.index], NEAR[table.index]):
        assert interval_coverage(Y[table.index][rows], bounds[rows]) > 0.8
    found = fitted().diagnose(table)
    named = (found.status == status) & (
        found.sensor.isna() if sensor is None else found.sensor == sensor
    )
    assert named.groupby(table.pump).any().mean() > 0.9


@ignoring_readings
@pytest.mark.parametrize("day", range(5))
def test_an_early_spike_is_forgotten(day):
    table = X.assign(heat=X.heat + 12 * (X.day == day))
    assert (fitted().diagnose(table).status[X.day > 8] == "ok").mean() > 0.95
    assert interval_coverage(Y, fitted().predict_interval(table)) > 0.8


def test_clean_units_are_hardly_ever_flagged():
    found = fitted().diagnose(X)
    assert list(found) == ["status", "sensor"]
    assert (found.status == "ok").mean() > 0.99


@ignoring_readings
def test_the_more_is_lost_the_wider_the_interval():
    tables = [spoiled(ALL[:count], lambda _: np.nan) for count in (0, 1, 3, 4)]
    assert (np.diff([interval_width(fitted().predict_interval(t)[NEAR]) for t in tables]) > 0).all()


@ignoring_readings
def test_a_worn_unit_is_known_by_its_readings_when_its_time_says_nothing():
    latest = X[Y == 3].assign(day=0)
    assert (fitted().diagnose(latest).status == "not new").mean() > 0.9
    assert fitted().predict(latest).mean() < 12


@ignoring_readings
def test_sparse_rows_widen_the_intervals():
    rows = X.day % 5 == 0
    bounds = fitted().predict_interval(X[rows])
    assert interval_coverage(Y[rows & NEAR], bounds[NEAR[rows]]) > 0.8
    assert interval_width(bounds) > 1.2 * interval_width(fitted().predict_interval(X)[rows])


@ignoring_readings
def test_a_sudden_fault_that_the_sensors_share_is_believed():
    rows = X.day < 28
    table = X.assign(**{name: X[name] + 0.7 * gain * LATER for name, (_, gain) in SENSORS.items()})[
        rows
    ]
    assert (fitted().diagnose(table).status == "ok").mean() > 0.95
    assert fitted().predict(table)[table.day > 24].mean() < 0.4 * Y[rows & (X.day > 24)].mean()


def test_constant_coarse_and_jumping_sensors_are_not_faults():
    def extended(table, life):
        errors = 50.0 * (life < 8) * (1 + table.pump.str[1:].astype(int) % 4)
        return table.assign(valve=1.0, coarse=(table.shake / 2).round(), errors=errors)

    train, life = pumps(30, 0)
    model = regressor(n_copies=0).fit(extended(train, life), life)
    assert (model.diagnose(extended(X, Y)).status == "ok").mean() > 0.99


@ignoring_readings
def test_codes_in_training_are_not_learned():
    train, life = pumps(30, 0)
    train.loc[::17, "heat"] = -999
    model = regressor().fit(train, life)
    assert (model.diagnose(train).status[::17] == "sentinel").all()
    assert model.score(X, Y) > fitted().score(X, Y) - 0.03


@ignoring_readings
@settings(max_examples=8)
@given(st.lists(st.sampled_from(list(FAULTS)), min_size=3, max_size=3), st.integers(1, 9))
def test_a_stream_of_broken_feeds_equals_the_batch(faults, stride):
    parts = [FAULTS[fault][0].head(90).astype({"pump": str}) for fault in faults]
    table = pd.concat(
        [p.assign(pump=p.pump + "abc"[k]) for k, p in enumerate(parts)], ignore_index=True
    )
    monitor = FleetMonitor(fitted(), status=True)
    got = pd.concat(
        monitor.update(rows) for _, rows in table.groupby(table.day // stride)
    ).sort_index()
    assert_allclose(got.rul, fitted().predict(table), rtol=1e-7, atol=1e-7)
    assert_allclose(got[["lower", "upper"]], fitted().predict_interval(table))
    pd.testing.assert_frame_equal(
        got[["status", "sensor"]], fitted().diagnose(table), check_dtype=False
    )
    latest = fitted().__skrel_latest__(table)
    assert_allclose(latest.mean(), got.rul.groupby(table.pump).last(), rtol=1e-7, atol=1e-7)


def test_a_shifted_fleet_is_told_by_sensor_while_it_is_young():
    young = X[X.day < 20]
    assert not fitted().compare_fleet(young).shifted.any()
    found = fitted().compare_fleet(
        young.assign(heat=young.heat + 3, shake=young.shake + 0.06 * young.day)
    )
    assert set(found.index[found.shifted]) == {"heat", "shake"}
    assert found.loc["heat", "aspect"] == "starting level"
    assert found.loc["heat", "shift"] == pytest.approx(3 / 1.3, rel=0.4)


@ignoring_readings
def test_explanations_name_the_sensor_that_drifts():
    new = X[X.day < 30].assign(**{name: X[name].groupby(X.pump).transform("first") for name in ALL})
    new[ALL] += np.random.default_rng(0).normal(0, 0.05, (len(new), 4))
    costs = fitted().explain(new.assign(shake=new.shake + 0.08 * new.day), by="sensor")[
        new.day == 29
    ]
    assert list(costs) == ALL
    assert costs.shake.mean() > max(3, 5 * costs.drop(columns="shake").mean().abs().max())
