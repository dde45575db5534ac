import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from skrel import DynamicHazardClassifier
from skrel.hazard import make_person_period
from tests.hazard.hard_data import IDS, START_STOP


def read_only(X):
    array = X.to_numpy()
    array.flags.writeable = False
    return array


FORMS = {
    "text ids": (lambda X: X.assign(unit="u" + X["unit"].astype(str)), {}),
    "index": (lambda X: X.set_index(["unit", "start"]), {}),
    "stop in index": (lambda X: X.set_index(["unit", "start", "stop"]), {}),
    "polars": (pl.from_pandas, {}),
    "nullable": (lambda X: X.convert_dtypes(), {}),
    "float32": (lambda X: X.astype(np.float32), {}),
    "array": (read_only, {"unit_col": 0, "time_col": 1, "stop_col": 2}),
    "tenths": (lambda X: X.assign(start=X.start * 0.1, stop=X.stop / 10), {"period": 0.1}),
    "float32 tenths": (
        lambda X: X.assign(start=X.start / 10, stop=X.stop / 10).astype(np.float32),
        {"period": 0.1},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_table_gives_the_same_numbers(spells, form):
    X, y = spells
    expected = DynamicHazardClassifier(**START_STOP).fit(X, y).predict_proba(X)
    order = np.random.default_rng(0).permutation(len(y))
    convert, params = FORMS[form]
    other = convert(X.iloc[order])
    model = DynamicHazardClassifier(**START_STOP | params).fit(other, y[order])
    assert_allclose(model.predict_proba(other), expected[order], rtol=1e-5)
    table = make_person_period(other, y[order], **START_STOP | params)
    twin = DynamicHazardClassifier(**START_STOP | params | {"stop_col": None})
    assert_allclose(twin.fit(table.X, table.y).coef_path_, model.coef_path_, atol=1e-6)


GRIDS = {
    "MS": pd.date_range("2021-01-01", periods=11, freq="MS"),
    "ME": pd.date_range("2021-01-31", periods=11, freq="ME"),
    "B": pd.date_range("2021-01-04", periods=11, freq="B"),
    "D": pd.date_range("2021-03-24", periods=11, freq="D", tz="Europe/Berlin"),
    "7D": pd.date_range("2021-03-24", periods=11, freq="7D"),
    "6h": pd.date_range("2021-03-24", periods=11, freq="6h"),
    "90min": pd.timedelta_range(0, periods=11, freq="90min"),
}


@pytest.mark.parametrize("period", GRIDS)
def test_dates(model, rows, spells, period):
    grid, (X, y) = GRIDS[period], rows
    dated = X.assign(start=grid[X["start"]])
    learned = DynamicHazardClassifier(**IDS).fit(dated, y)
    assert_allclose(learned.predict_interval(dated[:20]), model.predict_interval(X[:20]))
    assert_allclose(learned.coef_path_, model.coef_path_)
    if period != "90min":
        assert list(learned.state_residuals().index) == list(grid[:10].tz_localize(None))

    X, y = spells
    low = np.ceil(X["stop"]).astype(int) - 1
    stop = grid[low] + (grid[low + 1] - grid[low]) * (X["stop"] - low).to_numpy()
    dated = X.assign(start=grid[X["start"]], stop=stop)
    params = START_STOP | {"period": period, "origin": grid[0]}
    given = DynamicHazardClassifier(**params).fit(dated, y)
    assert_allclose(given.coef_path_, model.coef_path_, atol=1e-7)
    table = make_person_period(dated, y, **params)
    assert (table.X["start"] == grid[table.period]).all()


def test_pandas_periods_and_reordered_columns(model, rows):
    X, y = rows
    quarters = X.assign(start=pd.period_range("2020Q1", periods=10, freq="Q")[X["start"]])
    twin = DynamicHazardClassifier(**IDS).fit(quarters, y)
    assert_allclose(twin.predict_proba(quarters.iloc[:, ::-1]), model.predict_proba(X))
    found = twin.predict_survival_function(quarters[:2], ["90D", "365D"])
    assert_allclose(found, model.predict_survival_function(X[:2], [1, 4]))


@pytest.mark.parametrize(
    ("quiet", "event", "pos_label"),
    [
        ("ok", "failed", None),
        ("alive", "dead", None),
        (-1, 1, None),
        (1, 0, 0),
        (False, True, None),
    ],
)
def test_any_two_labels(spells, quiet, event, pos_label):
    X, y = spells
    params = START_STOP | {"link": "cloglog"}
    expected, labels = DynamicHazardClassifier(**params).fit(X, y), np.where(y, event, quiet)
    model = DynamicHazardClassifier(**params, pos_label=pos_label).fit(X, pd.Series(labels))
    column = model.classes_.tolist().index(event)
    assert model.pos_label_ == event
    assert_allclose(model.predict_proba(X)[:, column], expected.predict_proba(X)[:, 1])
    assert_array_equal(model.decision_function(X) > 0, model.predict_proba(X)[:, 1] > 0.5)
    assert model.score(X, labels) == pytest.approx(expected.score(X, y))


def test_the_person_period_table_carries_any_column(spells):
    X = spells[0].assign(maker=pd.Categorical(np.where(spells[0]["x0"] > 0, "a", None)), x1=np.nan)
    table = make_person_period(X, spells[1], **START_STOP)
    expected = X.iloc[table.rows].drop(columns="stop").assign(start=table.period)
    assert_frame_equal(table.X, expected.reset_index(drop=True))


def test_the_input_is_left_alone(rows):
    X = rows[0][["x0", "x1"]].to_numpy(copy=True)
    DynamicHazardClassifier().fit(X, rows[1]).predict(X)
    assert_array_equal(X, rows[0][["x0", "x1"]])


def first_cell(column, value):
    return lambda X, y: (X.assign(**{column: np.r_[value, X[column][1:]]}), y)


BAD_DATA = {
    r"unit \d+ .* overlaps": lambda X, y: (X.assign(stop=X["stop"] + 0.5), y),
    "unit 0 .* is not after its start": first_cell("stop", 0),
    "unit 0 .* is infinite": first_cell("stop", np.inf),
    "is missing.* but it ends in the event": lambda X, y: (
        X.assign(stop=X["stop"].mask(y == 1)),
        y,
    ),
    "is missing.* has a later row": lambda X, y: (X.assign(stop=X["stop"].mask(y == 0)), y),
    "'x1' holds numbers as text, .* 'n/a'": lambda X, y: (
        X.assign(x1=X["x1"].astype(str).mask(y == 1, "n/a")),
        y,
    ),
    "'serial' holds text with 400": lambda X, y: (X.assign(serial="s" + X["unit"].astype(str)), y),
    "'make' holds NaN": lambda X, y: (X.assign(make=np.where(y, "a", None)), y),
    "y is infinity": lambda X, y: (X, np.where(y, np.inf, 0)),
    "'x1' holds NaN for unit 0": first_cell("x1", np.nan),
    "'x1' holds infinity": first_cell("x1", np.inf),
    r"'x1' holds 1e\+200": first_cell("x1", 1e200),
    "of type timedelta": lambda X, y: (X.assign(stop=pd.to_timedelta(X["stop"], "D")), y),
    "no events": lambda X, y: (X, 0 * y),
    "Only binary": lambda X, y: (X, np.arange(len(y)) % 3),
    "y is missing at row": lambda X, y: (X, np.where(y, "failed", None)),
    "give one for each row": lambda X, y: (X, y[1:]),
    "stop_col='stop' is not a column": lambda X, y: (X.drop(columns="stop"), y),
}
BAD_PARAMS = [
    ({"period": 1e-6}, "10,000,000 periods .* longer period"),
    ({"period": 1e-320}, "longer period"),
    ({"period": 0}, "period must"),
    ({"period": "D"}, "period must"),
    ({"n_periods": 10**7}, "n_periods must"),
    ({"period": 50, "partial_periods": "drop"}, "only events"),
    ({"partial_periods": "round"}, "partial_periods must"),
    ({"covariance_type": "tied"}, "covariance_type must"),
    ({"as_of": pd.Timestamp(0)}, "as_of must"),
    ({"as_of": 1e9}, "as_of lies"),
    ({"origin": -5, "n_periods": 2}, "no events"),
    ({"origin": 3}, "before the origin"),
    ({"origin": pd.Timestamp(0)}, "origin must"),
    ({"method": "pf"}, "method must"),
    ({"link": "probit"}, "link must"),
    ({"order": 3}, "order must"),
    ({"standardize": "yes"}, "standardize must"),
    ({"static_cols": ["start"]}, "static_cols must name features"),
    ({"static_cols": ["x9"]}, "static_cols='x9'"),
    ({"pos_label": "failed"}, "pos_label"),
    ({"state_cov": np.eye(3)}, r"state_cov must have shape \(4, 4\)"),
    ({"state_cov": -1}, "semi-definite"),
    ({"initial_cov": 0}, "positive definite"),
    ({"initial_mean": [0, 0]}, "initial_mean must have shape"),
    ({"state_cov": 1, "state_cov_init": 1}, "not both"),
    ({"transition": np.zeros((4, 4)), "state_cov": 0}, "singular"),
    ({"ukf_kappa": -4}, "ukf_kappa"),
    ({"n_jobs": 0}, "n_jobs"),
]


def assert_refused(model, X, y, message):
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("message", BAD_DATA)
def test_bad_data_names_the_cause(spells, message):
    model = DynamicHazardClassifier(**START_STOP).fit(*spells)
    assert_refused(model, *BAD_DATA[message](*spells), message)


@pytest.mark.parametrize(("params", "message"), BAD_PARAMS)
def test_bad_parameters_name_the_cause(spells, params, message):
    model = DynamicHazardClassifier(**START_STOP).fit(*spells)
    assert_refused(model.set_params(**params), *spells, message)


def test_roles_that_do_not_fit_together(rows, spells):
    for params, data, message in (
        (IDS | {"period": 2}, rows, "both lie in one period"),
        (START_STOP | {"unit_col": None}, spells, "need unit_col"),
        (START_STOP | {"time_col": None}, spells, "needs time_col"),
    ):
        assert_refused(DynamicHazardClassifier(**params), *data, message)


def test_sizes_are_checked_before_allocating():
    X = pd.DataFrame({"unit": range(5000), "start": 0, "stop": 90_000})
    y = np.arange(5000) % 2
    assert_refused(DynamicHazardClassifier(**START_STOP), X, y, "450,000,000 times")
    wide = X.join(pd.DataFrame(np.ones((5000, 30))).add_prefix("x"))
    assert_refused(DynamicHazardClassifier(**START_STOP), wide, y, "covariances of")


def test_bad_questions(model, rows):
    X, y = rows[0][:1], rows[1][:1]
    for call, message in (
        (lambda: model.predict(X.assign(start=-1)), "before the origin"),
        (lambda: model.predict(X.assign(start=1e15)), "above the limit"),
        (lambda: model.predict(X.assign(x0=np.nan)), "'x0' holds NaN"),
        (lambda: model.score(X, y + 7), "the label 7"),
        (lambda: model.predict_proba_interval(X, 90), "coverage"),
        (lambda: model.survival_curve(X, 10**6), "n_periods"),
        (lambda: model.survival_curve(X, times=[10**6]), "times must not reach"),
        (lambda: model.survival_curve(X, 3, times=[3]), "either times"),
        (lambda: model.survival_curve(X, 10, n_draws=10**9), "n_draws"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_plain_dates_can_be_cut_into_hours():
    days = pd.date_range("2024-01-01", periods=3, freq="12h")
    X = pd.DataFrame({"unit": [1], "start": days[0].date(), "stop": days[2].date()})
    assert list(make_person_period(X, [1], **START_STOP, period="12h").X["start"]) == list(days[:2])


@pytest.mark.parametrize(("dtype", "kind"), [("boolean", "b"), ("Int64", "i")])
def test_nullable_labels_keep_their_kind(rows, dtype, kind):
    model = DynamicHazardClassifier(**IDS).fit(rows[0], pd.Series(rows[1]).astype(dtype))
    assert model.predict(rows[0]).dtype.kind == kind
