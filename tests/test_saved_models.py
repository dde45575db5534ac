import copy
import gzip
import io
import pickle
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path

import joblib
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import InconsistentVersionWarning

import skrel
from skrel._core import persistence
from tests.saved.catalogue import CATALOGUE, answers, build

FIXTURES = sorted((Path(__file__).parent / "saved").glob("format_*/*.gz"))
built = cache(build)


def through_joblib(model):
    joblib.dump(model, file := io.BytesIO())
    file.seek(0)
    return joblib.load(file)


ROUTES = {
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
    "joblib": through_joblib,
    "skops": lambda model: skops.io.loads(skops.io.dumps(model), skrel.skops_trusted_types()),
}


def private_names(model):
    names = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Spy(io.BytesIO(pickle.dumps(model))).load()
    return {name for name in names if name.startswith("skrel") and "._" in name}


@pytest.mark.parametrize("name", CATALOGUE)
def test_saved_models_name_public_classes_only(name):
    assert not private_names(built(name)[0])


def test_another_scikit_learn_is_warned_of(monkeypatch):
    saved = pickle.dumps(skrel.MarkovChain())
    monkeypatch.setattr("sklearn.__version__", "99.0")
    with pytest.warns(InconsistentVersionWarning, match="MarkovChain"):
        pickle.loads(saved)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", CATALOGUE)
def test_round_trip(name, route):
    model, calls = built(name)
    loaded = ROUTES[route](model)
    for got, want in zip(answers(loaded, calls), answers(copy.deepcopy(model), calls), strict=True):
        assert_array_equal(got, want)


LOADERS = {
    "pkl": lambda saved: pickle.loads(saved)[0],
    "joblib": lambda saved: joblib.load(io.BytesIO(saved)),
    "skops": lambda saved: skops.io.loads(saved, skrel.skops_trusted_types()),
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.name}")
@pytest.mark.parametrize("saved_again", [False, True])
def test_models_saved_by_earlier_releases_load_and_answer_alike(path, saved_again):
    name, route, _ = path.name.split(".")
    _, calls, expected = pickle.loads(
        gzip.decompress(path.with_name(f"{name}.pkl.gz").read_bytes())
    )
    model = LOADERS[route](gzip.decompress(path.read_bytes()))
    if isinstance(model, BaseEstimator):
        clone(model)  # parameters added since then must have their defaults
    if saved_again:
        assert not private_names(model)
        model = ROUTES["pickle"](model)
    for got, want in zip(answers(model, calls), expected, strict=True):
        assert_allclose(got, want, rtol=1e-7, atol=1e-9)


def test_the_present_format_has_a_fixture_of_every_estimator():
    folder = f"format_{persistence.FORMAT_VERSION}"
    assert {path.name for path in FIXTURES if path.parent.name == folder} == {
        f"{name}.pkl.gz" for name in CATALOGUE
    }
    packages = (skrel, skrel.preprocessing, skrel.maintenance)
    public = [item for package in packages for item in vars(package).values()]
    estimators = {
        item for item in public if isinstance(item, type) and issubclass(item, BaseEstimator)
    }
    assert estimators | {skrel.FleetMonitor} == {type(built(name)[0]) for name in CATALOGUE}


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_newer_format_is_refused_before_anything_unknown_is_met(name, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(persistence, "FORMAT_VERSION", 99)
        saved = pickle.dumps(built(name)[0]).replace(b"_reconstruct", b"_unknown_yet")
    with pytest.raises(ValueError, match=r"format 99.*Upgrade skrel"):
        pickle.loads(saved)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "step",
    [pd.Timedelta("90s"), pd.DateOffset(months=2), pd.offsets.BDay(), pd.offsets.Week(weekday=0)],
    ids=str,
)
def test_parameters_of_other_types_round_trip(step, route):
    params = {"time_step": step, "sojourn": {("a", "b"): "poisson"}, "states": [pd.Timestamp(0)]}
    model = skrel.SemiMarkovReliability(**params)
    assert ROUTES[route](model).get_params() == model.get_params()


@pytest.mark.parametrize("route", ROUTES)
def test_columns_given_as_an_index_and_pythons_own_times_round_trip(route):
    parts = [("counts", skrel.emissions.Poisson(), pd.Index(["a", "b"]))]
    assert ROUTES[route](skrel.emissions.Product(parts)).parts[0][2].equals(parts[0][2])
    model = skrel.DynamicHazardClassifier(period=timedelta(hours=6), origin=datetime(2020, 1, 2))
    assert ROUTES[route](model).get_params() == model.get_params()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-27", periods=4, tz="Europe/Rome", name="day"),
        pd.period_range("2020-01", periods=4, freq="M"),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["unit", None]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_the_labels_of_training_rows_round_trip(index, route):
    X = pd.DataFrame({"x": [0.0, 1, 0, 1]}, index)
    model = skrel.NGSSRegressor(discount=0.9).fit(X, [3, 1, 4, 2])
    found = ROUTES[route](model).smooth().index
    assert found.equals(index)
    assert (type(found), found.dtype, found.names) == (type(index), index.dtype, index.names)


@pytest.mark.parametrize(
    "value",
    [skrel.durations.Gamma(2, 3), skrel.model_selection.UnitKFold(unit_col="unit")],
    ids=lambda value: type(value).__name__,
)
def test_plain_values_need_only_their_own_class_trusted_and_keep_their_format(value, monkeypatch):
    assert repr(skops.io.loads(skops.io.dumps(value), [type(value)])) == repr(value)
    with monkeypatch.context() as future:
        future.setattr(persistence, "FORMAT_VERSION", 99)
        saved = pickle.dumps(value)
    with pytest.raises(ValueError, match=r"format 99.*Upgrade skrel"):
        pickle.loads(saved)


def test_older_formats_are_migrated_step_by_step(monkeypatch):
    saved, now = pickle.dumps(skrel.MarkovChain(3)), persistence.FORMAT_VERSION
    steps = {
        now: lambda kind, state: state.update(order=state["order"] + 1),
        now + 1: lambda kind, state: state.update(order=state["order"] * 2),
    }
    monkeypatch.setattr(persistence, "FORMAT_VERSION", now + 2)
    monkeypatch.setattr(persistence, "MIGRATIONS", steps)
    assert pickle.loads(saved).order == 8
