import os
import signal

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skrel
from skrel import MarkovChain, SemiMarkovReliability
from skrel.hsmm._fit import fitter
from skrel.model_selection import UnitKFold
from skrel.preprocessing import BaselineRemover
from tests.emissions.cases import model_for, simulate
from tests.hsmm.fleets import (
    IDS,
    hybrid_model,
    inspections,
    left_to_right,
    wearing_fleet,
    wearing_model,
)
from tests.rul.fleets import fitted, small_fleet

pytestmark = [
    pytest.mark.usefixtures("client"),
    pytest.mark.xdist_group("cluster"),
    pytest.mark.filterwarnings("ignore:EM did not"),
]


@pytest.fixture
def on_disk(tmp_path):
    """Writes a table as Parquet files of whole units, one of them empty, and opens it lazily."""

    def write(X, n_files=5):
        for index in range(n_files + 1):
            X[X.unit % n_files == index].to_parquet(tmp_path / f"{index}.parquet", index=False)
        return dd.read_parquet([str(tmp_path / f"{index}.parquet") for index in range(n_files + 1)])

    return write


def assert_same_fit(got, want):
    assert_allclose(got.history_, want.history_, rtol=1e-9)
    assert_allclose(got.transmat_, want.transmat_, atol=1e-7)
    assert_allclose(got.summary().mean_stay, want.summary().mean_stay, rtol=1e-6)


def test_from_the_same_start_the_fit_equals_the_local_one(on_disk, monkeypatch):
    monkeypatch.setattr("skrel._panel._partitions.SAMPLE_ROWS", 100)
    X = wearing_fleet(60).query("time <= 70 and time != 9")
    X = X.assign(failed=(X.time == X.groupby("unit").time.transform("max")) & (X.time < 70))
    model = wearing_model(event_col="failed", max_iter=4, tol=0)
    assert_same_fit(clone(model).fit(on_disk(X, 11)), model.fit(X))


def test_a_small_table_gets_the_same_default_start(on_disk):
    X, end = wearing_fleet(), {3: "alive"}
    model = left_to_right(n_init=3, max_iter=3)
    assert_same_fit(clone(model).fit(on_disk(X), end=end), model.fit(X, end=end))


def test_inspections_alone_fit_as_they_do_locally(on_disk):
    X, model = inspections(40), left_to_right(3, semi=False, state_col="grade", max_iter=3)
    assert_same_fit(clone(model).fit(on_disk(X)), model.fit(X))


def test_labels_come_from_every_partition(on_disk, monkeypatch):
    monkeypatch.setattr("skrel._panel._partitions.SAMPLE_ROWS", 100)
    X = simulate("product", 6, 60)[0]
    X.loc[X.unit.eq(4) & X.time.eq(7), "code"] = "a rare one"
    model = model_for("product", max_iter=3).fit(on_disk(X))
    assert model.emission_.parts_["codes"].categories_ == [["a rare one", "idle", "ok", "warn"]]
    assert_allclose(model.score(X) * len(X), model.log_likelihood_)


def test_losing_a_worker_in_mid_fit_changes_nothing(client, on_disk, monkeypatch):
    X, model = wearing_fleet(60), left_to_right(max_iter=4, tol=0)
    want, lazy, steps, maximize = clone(model).fit(X), on_disk(X), [], fitter.maximize
    pids = client.run(os.getpid)

    def maximize_and_end_a_worker(*arguments, **options):
        steps.append(None)
        if len(steps) == 2:
            holdings = client.has_what()
            os.kill(pids[max(holdings, key=lambda worker: len(holdings[worker]))], signal.SIGKILL)
        return maximize(*arguments, **options)

    monkeypatch.setattr(fitter, "maximize", maximize_and_end_a_worker)
    assert_same_fit(model.fit(lazy), want)
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != set(pids.values())


def records():
    X, states = hybrid_model().sample(15, 200, random_state=0)
    return X.reset_index()[["unit", "time"]].assign(state=np.array(["ok", "worn", "down"])[states])


@pytest.mark.parametrize(
    "model",
    [
        SemiMarkovReliability(["ok", "worn"], sojourn="discrete_weibull", **IDS),
        MarkovChain(2, **IDS),
    ],
    ids=["semi-Markov", "Markov"],
)
def test_observed_chains_equal_the_local_fit(model, on_disk):
    X = records()
    lazy = on_disk(X)
    got, want = clone(model).fit(lazy), clone(model).fit(X)
    assert_allclose(got.log_likelihood_, want.log_likelihood_)
    assert_allclose(got.transmat_, want.transmat_)
    assert_array_equal(got.predict(lazy).compute(), got.predict(lazy.compute()))


def test_predictions_are_lazy_and_equal_the_local_ones(on_disk):
    lazy = on_disk(small_fleet().X_test.loc[:10].reset_index())
    for method in ("predict", "predict_interval", "explain"):
        result = getattr(fitted(), method)(lazy)
        assert isinstance(result, dd.Series | dd.DataFrame)
        assert_allclose(
            result.compute(), getattr(fitted(), method)(lazy.compute()), rtol=1e-9, atol=1e-9
        )

    X = wearing_fleet()
    lazy, model = (
        on_disk(X),
        make_pipeline(BaselineRemover(**IDS), left_to_right(semi=False)).fit(X),
    )
    assert_allclose(
        skrel.predict_quantiles(model, lazy, [0.2]).compute(),
        skrel.predict_quantiles(model, lazy.compute(), [0.2]),
    )
    assert_array_equal(model.predict(lazy).compute(), model.predict(lazy.compute()))


def test_a_split_unit_is_refused_with_the_remedy():
    X = wearing_fleet(5)
    lazy = dd.from_pandas(X, npartitions=2)
    for call in (left_to_right().fit, wearing_model().predict_rul, MarkovChain(**IDS).fit):
        with pytest.raises(ValueError, match=r"Unit 2 is split across partitions 0 and 1.*shuffle"):
            call(lazy)
    mended = lazy.shuffle(on="unit", shuffle_method="tasks")
    assert_allclose(
        left_to_right(max_iter=2).fit(mended).history_, left_to_right(max_iter=2).fit(X).history_
    )


def test_a_bootstrap_and_row_by_row_predictions_run_on_the_cluster():
    data = skrel.datasets.make_drifting_hazard(300, n_periods=6, random_state=0)
    model = skrel.DynamicHazardClassifier(unit_col="unit", time_col="start", n_jobs=2)
    want = model.fit(data.X, data.y).bootstrap(data.X, data.y, n_resamples=3, random_state=0)
    with joblib.parallel_config(backend="dask"):
        got = model.bootstrap(data.X, data.y, n_resamples=3, random_state=0)
    assert_allclose(got.coef_paths, want.coef_paths)
    lazy = dd.from_pandas(data.X, npartitions=3)
    assert_allclose(model.predict_proba(lazy).compute(), model.predict_proba(data.X))


def test_a_search_runs_on_the_cluster():
    X = wearing_fleet()
    search = GridSearchCV(
        left_to_right(), {"n_states": [3, 4]}, cv=UnitKFold(2, unit_col="unit"), n_jobs=2
    )
    with joblib.parallel_config(backend="dask"):
        got = pd.DataFrame(clone(search).fit(X).cv_results_)
    assert_allclose(
        got.mean_test_score, search.set_params(n_jobs=1).fit(X).cv_results_["mean_test_score"]
    )
