"""Every estimator, given the same data in any form, gives the same result or names the cause."""

import inspect
import pickle
from functools import cache

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator

import skrel
from tests.contract import forms
from tests.contract.subjects import FLEET, SUBJECTS

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore:.*longest stay"
)

every = pytest.mark.parametrize("name", SUBJECTS)
with_ids = pytest.mark.parametrize("name", [n for n, s in SUBJECTS.items() if s.has_ids])
with_sensors = pytest.mark.parametrize(
    "name", [n for n, s in SUBJECTS.items() if "heat" in s.features]
)
NEED_EVERY_VALUE = ("ngss", "piecewise", "hazard")
ORDERS = {
    "shuffled": np.random.default_rng(0).permutation(len(FLEET)),
    "interleaved": np.argsort(FLEET["time"].to_numpy(), kind="stable"),
    "newest first": np.arange(len(FLEET))[::-1],
}


def numbers(model, method, X):
    result = getattr(model, method)(X)
    if method != "transform":
        return result
    names = model.get_feature_names_out()
    if isinstance(result, np.ndarray):
        return result[:, 2:].astype(float)
    columns = nw.from_native(result)
    assert columns.columns == list(names)
    return np.column_stack([columns[n].to_list() for n in names if n not in ("unit", "time")])


def results(name, model, X):
    """All that the model and its monitor say about each row, side by side."""
    subject = SUBJECTS[name]
    parts = [numbers(model, method, X) for method in subject.methods]
    if subject.streams:
        parts.append(skrel.FleetMonitor(model).update(X))
    return np.column_stack(parts).astype(float)


@cache
def clean(name):
    subject = SUBJECTS[name]
    model = subject.new().fit(subject.table(), subject.y())
    expected = results(name, model, subject.table())
    assert not np.isnan(expected).any()
    assert np.ptp(expected[np.isfinite(expected).all(axis=1)], axis=0).any()
    return model, expected


def assert_same(found, expected):
    assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def assert_clean(name, form, rows=ORDERS["shuffled"], **params):
    subject, fleet = SUBJECTS[name], FLEET.iloc[rows]
    X, y = form(subject.table(fleet)), subject.y(fleet)
    if y is not None:
        forms.read_only(y)
    model = subject.new(**params).fit(X, y)
    reference, expected = clean(name)
    assert_same(results(name, model, X), expected[rows])
    if hasattr(model, "score"):
        assert_same(model.score(X, y), reference.score(subject.table(), subject.y()))


def test_no_public_estimator_is_left_out():
    modules = [skrel, *(m for m in vars(skrel).values() if inspect.ismodule(m))]
    public = [getattr(m, name) for m in modules for name in getattr(m, "__all__", ())]
    # These get arrays from the estimator that holds them, never a table.
    parts = (skrel.emissions.Emission, skrel.durations.DurationLaw, skrel.rul.AveragedNetwork)
    parts += (skrel.maintenance.ReplacementPolicy,)  # and this hands its tables to its estimator
    estimators = {
        kind
        for kind in public
        if inspect.isclass(kind) and issubclass(kind, BaseEstimator) and not issubclass(kind, parts)
    }
    assert estimators == {type(subject.estimator) for subject in SUBJECTS.values()}
    assert all(s.streams == hasattr(s.estimator, "__skrel_stream__") for s in SUBJECTS.values())


@every
@pytest.mark.parametrize("order", ORDERS)
def test_row_order(name, order):
    assert_clean(name, lambda X: X, ORDERS[order])


@with_ids
@pytest.mark.parametrize("form", forms.ID_FORMS)
def test_ids(name, form):
    assert_clean(name, forms.ID_FORMS[form])


@with_ids
@pytest.mark.parametrize("form", forms.TIME_FORMS)
def test_times(name, form):
    convert, step = forms.TIME_FORMS[form]
    assert_clean(name, convert, **({"period": step} if name == "hazard" else {}))


@with_ids
def test_another_time_zone_at_prediction(name):
    subject = SUBJECTS[name]
    X = forms.with_times(forms.DAYS)(subject.table())
    model = subject.new(**({"period": "D"} if name == "hazard" else {})).fit(X, subject.y())
    for zone in ("UTC", "America/New_York"):
        moved = X.assign(time=X["time"].dt.tz_convert(zone))
        assert_same(results(name, model, moved), clean(name)[1])


@every
@pytest.mark.parametrize("form", forms.TYPE_FORMS)
def test_column_types(name, form):
    assert_clean(name, forms.TYPE_FORMS[form])


@every
@pytest.mark.parametrize("form", forms.ARRAY_FORMS)
def test_arrays(name, form):
    subject = SUBJECTS[name]
    position = {column: k for k, column in enumerate(subject.table())}
    params = {
        key: position[value]
        for key, value in subject.estimator.get_params().items()
        if key.endswith("_col") and value is not None
    }
    if name == "regimes":
        params["regime_cols"] = [position["load"]]
    if name == "hidden with labels":
        parts = subject.new().emission.parts
        params["emission__parts"] = [(n, part, position.get(key)) for n, part, key in parts]
    assert_clean(name, forms.ARRAY_FORMS[form], **params)


LATER_FORMS = {
    "reversed columns": lambda X: X.iloc[:, ::-1],
    "reversed polars columns": lambda X: forms.to_polars(X.iloc[:, ::-1]),
    **{form: forms.TYPE_FORMS[form] for form in ("nullable", "float32", "categories")},
}


@every
@pytest.mark.parametrize("form", LATER_FORMS)
def test_another_form_at_prediction(name, form):
    model, expected = clean(name)
    assert_same(results(name, model, LATER_FORMS[form](SUBJECTS[name].table())), expected)


@with_ids
def test_ids_move_to_the_index_at_prediction(name):
    model, expected = clean(name)
    X = SUBJECTS[name].table().set_index(["time", "unit"])
    assert_same(results(name, model, X), expected)
    assert_same(results(name, model, X.iloc[:, ::-1]), expected)


@every
def test_one_row_unit(name):
    subject, (model, expected) = SUBJECTS[name], clean(name)
    causal = [0, 1] if name.startswith("hidden") else []  # Viterbi and smoothing look ahead
    row = results(name, model, subject.table().head(1))
    assert_same(np.delete(row, causal, axis=1), np.delete(expected[:1], causal, axis=1))

    fleet = pd.concat([FLEET, FLEET.head(1).assign(unit=8, life=np.nan)], ignore_index=True)
    X, y = subject.table(fleet), subject.y(fleet)
    assert not np.isnan(results(name, subject.new().fit(X, y), X)).any()


@with_sensors
@pytest.mark.parametrize("blank", [np.nan, None, pd.NA], ids=str)
@pytest.mark.filterwarnings("ignore::skrel.ReadingWarning")
def test_sensor_without_readings(name, blank):
    subject, (model, _) = SUBJECTS[name], clean(name)
    X, y = subject.table().assign(noise=blank), subject.y()
    if name in NEED_EVERY_VALUE:
        for call in (lambda: subject.new().fit(X, y), lambda: model.predict(X)):
            with pytest.raises(ValueError, match="'noise'"):
                call()
    elif subject.methods == ("transform",):
        for fitted in (model, subject.new().fit(X)):
            heat = fitted.transform(X).filter(like="heat")
            assert_same(heat, model.transform(subject.table()).filter(like="heat"))
    else:
        assert np.isfinite(results(name, model, X)).all()
        assert np.isfinite(results(name, subject.new().fit(X, y), X)).all()


def test_a_life_too_long_to_square_is_refused():
    subject = SUBJECTS["rul"]
    with pytest.raises(ValueError, match=r"y is over .* unit 0 .*Use NaN"):
        subject.new().fit(subject.table(), np.full(len(FLEET), 1e155))


def with_cell(column, value):
    def spoil(X):
        cells = X[column].tolist()
        cells[20] = value
        return X.assign(**{column: cells})

    return spoil


#: The column that it needs, the fault, and what the error must say.
FAULTS = {
    "empty": (None, lambda X: X.head(0), "empty"),
    "empty polars": (None, lambda X: forms.to_polars(X).head(0), "empty"),
    "no rows or columns": (None, lambda X: pd.DataFrame(), "empty"),
    "infinity": ("heat", with_cell("heat", np.inf), "'heat'.*infinity"),
    "text": ("heat", with_cell("heat", "n/a"), "'heat'.*text"),
    "no state": ("state", lambda X: X.assign(state=None), "'state'"),
    "missing id": ("unit", with_cell("unit", None), "'unit'.*missing"),
    "scaled ids": ("unit", lambda X: X.assign(unit=X["unit"] / 7), "'unit'.*scaler"),
    "no id column": ("unit", lambda X: X.drop(columns="unit"), "unit_col='unit'"),
    "missing time": ("time", with_cell("time", None), "'time'.*unit 1"),
    "text times": ("time", lambda X: X.astype({"time": str}), "'time'.*text"),
    "times too large": ("time", lambda X: X.assign(time=X["time"] + 2**60), "'time'.*too large"),
    "repeated row": ("time", with_cell("time", 5), "unit 1"),
}


@pytest.mark.parametrize(
    ("name", "fault"),
    [(n, f) for n, s in SUBJECTS.items() for f in FAULTS if FAULTS[f][0] in (None, *s.table())],
)
def test_fault_is_named_and_harms_nothing(name, fault):
    subject, (_, spoil, message) = SUBJECTS[name], FAULTS[fault]
    model, expected = pickle.loads(pickle.dumps(clean(name)))
    X = spoil(subject.table())
    y = None if subject.target is None else subject.y()[: len(X)]
    calls = [getattr(model, method) for method in subject.methods]
    if subject.streams and len(X):  # an empty poll is no fault
        calls.append(skrel.FleetMonitor(model).update)
    for call in [lambda X: model.fit(X, y), *calls]:
        with pytest.raises(ValueError, match=message):
            call(X)
    assert_same(results(name, model, subject.table()), expected)
