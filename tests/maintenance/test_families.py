"""Every estimator of life, and every wrapper, through the three entry points."""

import pickle
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import skrel
from skrel.maintenance import ReplacementPolicy, backtest, forecast_failures
from skrel.metrics import make_life_scorer
from skrel.model_selection import UnitKFold
from tests.hsmm.fleets import IDS, left_to_right, wearing_fleet
from tests.maintenance.test_forecast import CAGE_AGES, CAGE_FAILURES

WHOLE = wearing_fleet(30).assign(time=lambda rows: rows.time + 4 * rows.unit)
END = WHOLE.groupby("unit").time.transform("max")
X = WHOLE[WHOLE.time <= 130]
Y = (END - WHOLE.time).where(END <= 130)[X.index]
STATES = X[["unit", "time"]].assign(state=np.select([Y == 0, Y < 12], ["down", "worn"], "ok"))


def piped(model):
    return make_pipeline(StandardScaler(), model).set_output(transform="pandas")


def searched(model):
    return GridSearchCV(model, {"n_states": [4]}, cv=UnitKFold(2, unit_col="unit"))


HIDDEN = left_to_right(semi=False, tol=1e-2)
INDEXED = X.set_index(["unit", "time"])
FAMILIES = {
    "regressor": (skrel.RULRegressor(n_copies=1, random_state=0, **IDS), X, Y),
    "hidden": (HIDDEN, X, Y),
    "event column": (clone(HIDDEN).set_params(event_col="dead"), X.assign(dead=Y == 0), None),
    "pipeline": (piped(HIDDEN), INDEXED, Y),
    "hazard": (skrel.DynamicHazardClassifier(**IDS), X, Y == 0),
    "states": (
        skrel.SemiMarkovReliability(
            ["ok", "worn"], sojourn="gamma", absorbing_states=["down"], **IDS
        ),
        STATES,
        None,
    ),
}


@cache
def fitted(name):
    model, table, y = FAMILIES[name]
    cv = None if name == "regressor" else 2
    return ReplacementPolicy(model, failure_cost=10, interval=2, cv=cv).fit(table, y)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_plan_and_a_forecast(name):
    policy, (_, table, y) = fitted(name), FAMILIES[name]
    assert policy.summary().saving["policy"] > 0
    assert make_life_scorer("concordance")(policy, table, y) > 0.7
    running = table[Y.isna().to_numpy()]
    last = ~X.unit[Y.isna()].duplicated(keep="last").to_numpy()
    plan = policy.plan(table if name == "event column" else running).sort_index()
    assert_array_equal(plan.action == "replace", policy.predict(running)[last])
    assert_allclose(plan.rul, skrel.predict_rul(policy, running)[last], rtol=1e-6)
    forecast = forecast_failures(policy, running, [2, 10], random_state=0)
    assert forecast.expected[2] == pytest.approx(plan.risk.sum())
    assert forecast.expected.between(forecast.lower - 0.1, forecast.upper + 0.1).all()
    renewed = forecast_failures(policy, running, [10, 60], renew=True, random_state=0)
    assert renewed.expected[10] >= forecast.expected[10] - 1e-9


@pytest.mark.parametrize("name", FAMILIES)
def test_a_backtest(name):
    row = backtest(*FAMILIES[name], cutoffs=[110], horizon=8, random_state=0).loc[110]
    ends = END[WHOLE.time == 110]
    assert (row.in_service, row.actual) == ((ends > 110).sum(), ends.between(111, 118).sum())
    assert row.lower <= row.expected <= row.upper


@pytest.mark.parametrize("name", ["regressor", "pipeline", "states"])
def test_a_monitor_streams_a_policy(name):
    policy, table = fitted(name), FAMILIES[name][1]
    monitor, parts = skrel.FleetMonitor(policy, status=True), []
    for _, rows in table.groupby(X.time.to_numpy() // 20):
        parts.append(monitor.update(rows))
        monitor = pickle.loads(pickle.dumps(monitor))
    got = pd.concat(parts).loc[table.index]
    assert list(got) == ["rul", "lower", "upper", "risk", "action", "status", "sensor"]
    assert_allclose(got.risk - policy.threshold_, policy.decision_function(table), atol=1e-6)
    assert_array_equal(got.action == "replace", policy.predict(table))
    assert monitor.update(table[:0]).dtypes.equals(got.dtypes)


@pytest.mark.parametrize("name", ["regressor", "hidden", "hazard", "states"])
def test_partitions_share_the_plausible_models(name):
    policy, running = fitted(name), FAMILIES[name][1][Y.isna()]
    copies = pd.concat([running.assign(unit=running.unit + 100 * k) for k in range(40)])
    parts = dd.from_pandas(copies.reset_index(drop=True), npartitions=4).shuffle(on="unit")
    want, got = (forecast_failures(policy, t, [3, 9], random_state=0) for t in (copies, parts))
    pd.testing.assert_frame_equal(got, want)


def test_a_hidden_model_is_told_which_units_are_running():
    told = fitted("event column").estimator_
    assert_allclose(fitted("hidden").estimator_.transmat_, told.transmat_)


def test_a_search_inside_and_a_pipeline_outside():
    want = fitted("hidden")
    inside = clone(want).set_params(estimator=searched(HIDDEN)).fit(X, Y)
    outside = piped(clone(want)).fit(INDEXED, Y)
    assert inside.threshold_ == want.threshold_
    assert outside.score(INDEXED, Y) == pytest.approx(want.score(X, Y))


def test_a_frozen_regressor_answers_for_its_own_units_from_its_folds():
    policy = fitted("regressor")
    frozen = clone(policy).set_params(estimator=FrozenEstimator(policy.estimator_)).fit(X, Y)
    assert frozen.threshold_ == policy.threshold_


def test_broken_readings_are_reported():
    policy, rows = fitted("regressor"), X[X.unit == 3][:-2].copy()
    rows.iloc[-3:, 2] = -9999.0
    assert policy.plan(rows).sensor.tolist() == [X.columns[2]]
    with pytest.warns(skrel.ReadingWarning, match="unit 3"):
        forecast_failures(policy, rows, 5)


def test_subjects_are_forecast_from_their_ages():
    lasted = np.append(CAGE_FAILURES, CAGE_AGES)
    X, y = np.empty((len(lasted), 0)), np.column_stack([lasted, np.arange(len(lasted)) < 6])
    model = skrel.PiecewiseExponentialHazard().fit(X, y)
    row = forecast_failures(model, X[6:], 300, age=CAGE_AGES, random_state=0).loc[300]
    risk = 1 - model.predict_survival_function(X[6:], 300, age=CAGE_AGES)
    assert row.expected == pytest.approx(risk.sum())
    assert row.lower < row.expected < row.upper
    renewed = forecast_failures(model, X[6:], 300, age=CAGE_AGES, renew=True).expected[300]
    assert renewed == pytest.approx(row.expected, rel=0.01)


ROW_ORDER = {
    "check_methods_sample_order_invariance": "without time_col, row order is time",
    "check_methods_subset_invariance": "a row's result depends on the rows before it",
}
ONE_UNIT = skrel.HybridSemiMarkovHMM(3, topology="left_to_right", semi=False, max_iter=2, tol=0)


@pytest.mark.filterwarnings(
    "ignore:EM did not",
    "ignore:No unit was followed",
    "ignore:X holds one unit",
    "ignore:None of these units",
)
@parametrize_with_checks(
    [ReplacementPolicy(ONE_UNIT, failure_cost=10)], expected_failed_checks=lambda _: ROW_ORDER
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)
