"""A fit on a Dask DataFrame equals the local one. tests/cluster has real workers."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrel import DynamicHazardClassifier
from skrel.hazard._fitting.cluster import ClusterShards
from tests.hazard.hard_data import IDS, START_STOP, make_hard
from tests.hazard.test_asset_register import BLANK, FAILED, ROLES


@pytest.fixture(autouse=True)
def on_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def partitioned(X, y, homes, weights=None):
    """Lazy X, y and weights, with each row in the partition that ``homes`` gives it."""
    frame = X.assign(y=y, w=1.0 if weights is None else weights)
    parts = [frame[homes == home].reset_index(drop=True) for home in range(homes.max() + 1)]
    lazy = dd.from_map(lambda home: parts[home], range(len(parts)), meta=frame[:0])
    return lazy.drop(columns=["y", "w"]), lazy["y"], None if weights is None else lazy["w"]


def assert_same_fit(X, y, homes, weights=None, *, atol=2e-3, **params):
    local = DynamicHazardClassifier(**params).fit(X, y, weights)
    remote = DynamicHazardClassifier(**params).fit(*partitioned(X, y, homes, weights))
    for name in ("n_at_risk_", "n_events_", "n_lost_events_", "classes_", "pos_label_"):
        assert_array_equal(getattr(remote, name), getattr(local, name))
    for name in ("coef_names_", "covariance_type_", "converged_", "time_step_", "n_features_in_"):
        assert getattr(remote, name) == getattr(local, name)
    assert_allclose(remote.predict_linear(X), local.predict_linear(X), atol=atol, rtol=atol)
    assert remote.log_likelihood_ == pytest.approx(local.log_likelihood_, abs=10 * atol)


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"link": "cloglog", "order": 2, "static_cols": ["x1"]},
        {"link": "exponential", "covariance_type": "full", "n_periods": 12},
        {"period": 1.5, "static_cols": ["intercept"]},
        {"method": "ekf", "n_periods": 2},
        {"method": "ukf", "n_periods": 2},
        {"solver": "em", "tol": 0.5, "atol": 1e-5},
        {"initial_mean": [40, -30, 60, 0], "initial_cov": 1e4, "state_cov": 0.01, "atol": 1e-4},
    ],
    ids=str,
)
def test_start_stop_rows(spells, params):
    assert_same_fit(*spells, spells[0]["unit"] % 3, **START_STOP | params)


@pytest.mark.parametrize("kind", ["jump", "unscaled", "empty period", "tiny early risk sets"])
def test_hard_data_takes_few_passes(kind, monkeypatch):
    X, y, *_ = make_hard(kind, 0)
    passes, total = [], ClusterShards.total
    monkeypatch.setattr(ClusterShards, "total", lambda *args: passes.append(1) or total(*args))
    assert_same_fit(X.assign(flat=0.1), y, X["unit"] % 2, **IDS)
    assert len(passes) <= 25


def test_partitions_that_each_lack_something():
    """One has no failures, one a single make, one no rows, and one no weight."""
    homes = np.select([~FAILED, BLANK["make"] == "Cole", BLANK["asset"] < 60], [0, 1, 4], 3)
    weights = np.where(homes == 4, 0, 1 + BLANK["asset"] % 3)
    assert_same_fit(BLANK, FAILED, homes, weights, **ROLES | {"origin": None})


def test_text_labels_and_ids_in_the_index(rows):
    X, y = rows
    labels, homes = np.where(y, "failed", "ok"), X["unit"].to_numpy() % 2
    local = DynamicHazardClassifier(**IDS).fit(X, labels)
    frame = X.assign(y=labels).set_index("unit")
    lazy = dd.from_map(lambda home: frame[homes == home], [0, 1])
    remote = DynamicHazardClassifier(**IDS).fit(lazy.drop(columns="y"), lazy["y"])
    assert remote.pos_label_ == "failed"
    assert_allclose(remote.predict_proba(X), local.predict_proba(X), atol=1e-3)


def test_independent_rows_may_be_partitioned_by_time(rows):
    X, y = rows[0].drop(columns="unit"), rows[1]
    assert_same_fit(X, y, X["start"] // 4, time_col="start")
    dated = X.assign(start=pd.Timestamp("2024-01-01") + pd.to_timedelta(X["start"], "D"))
    with pytest.raises(ValueError, match="Give period as"):
        DynamicHazardClassifier(time_col="start").fit(*partitioned(dated, y, X["start"]))


def test_what_cannot_be_fitted_is_named(rows):
    X, y = rows
    lazy, labels, _ = partitioned(X, y, X["unit"] % 2)
    for arguments, params, message in (
        (partitioned(X, y, X["start"] % 2), {}, "is split across partitions"),
        ((lazy, y), {}, "y must be a Dask Series"),
        ((lazy, None), {}, "target y is None"),
        ((lazy, labels, np.ones(len(y))), {}, "sample_weight must be a Dask Series"),
        ((lazy, labels, 0 * labels), {}, "no events"),
        ((lazy, labels), {"method": "sma"}, "cannot run on a Dask"),
        ((lazy.assign(x0=np.nan), labels), {}, "'x0' holds NaN for unit"),
    ):
        with pytest.raises(ValueError, match=message):
            DynamicHazardClassifier(**IDS, **params).fit(*arguments)
