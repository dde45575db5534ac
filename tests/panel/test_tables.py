import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline

from skrel._panel import Schema, Table
from skrel.preprocessing import BaselineRemover, HistoryFeatures


def frame():
    return pd.DataFrame(
        {
            "unit": [2, 2, 2, 1, 1],
            "time": [1, 2, 4, 7, 8],
            "a": [0.5, np.nan, 2.5, 3.5, 4.5],
            "b": [1, 2, 3, 4, 5],
        }
    )


def grid_of(X, unit_col="unit", time_col="time"):
    return Schema("Model", unit_col, time_col).learn(X).on_grid()


def test_rows_are_sorted_and_skipped_steps_are_missing():
    grid = grid_of(frame())
    assert_array_equal(grid.values[:, 1], [4, 5, 1, 2, np.nan, 3])
    assert_array_equal(grid.offsets, [0, 2, 6])
    assert_array_equal(grid.rows, [2, 3, 5, 0, 1])
    assert grid.values.flags.c_contiguous


FORMS = {
    "index": lambda X: X.set_index(["unit", "time"]),
    "index and column": lambda X: X.set_index("unit", drop=False),
    "nullable": lambda X: X.convert_dtypes(),
    "arrow": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda X: X.astype("float32"),
    "objects": lambda X: X.astype(object),
    "decimals": lambda X: X.assign(b=X.b.map(Decimal)),
    "text ids": lambda X: X.assign(unit=X.unit.map("pump {}".format)),
    "categorical ids": lambda X: X.assign(unit=pd.Categorical(X.unit, [9, 2, 1])),
    "tuple ids": lambda X: X.assign(unit=[("site", unit) for unit in X.unit]),
    "mixed ids": lambda X: X.assign(unit=[(), (), (), "a", "a"]),
    "dates as ids": lambda X: X.assign(unit=[dt.date(2020, 1, unit) for unit in X.unit]),
    "polars": pl.from_pandas,
    "polars text": lambda X: pl.from_pandas(X).cast({"unit": pl.String}),
    "polars enum": lambda X: pl.from_pandas(X.astype({"unit": str})).cast({"unit": pl.Categorical}),
    "arrow table": lambda X: pl.from_pandas(X).to_arrow(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_frame_gives_the_same_numbers(form):
    want, got = grid_of(frame()), grid_of(FORMS[form](frame()))
    assert_array_equal(got.values, want.values)
    assert_array_equal(got.rows, want.rows)


def test_arrays_lists_and_positions():
    want, array = grid_of(frame()).values, frame().to_numpy()
    listed = [[f"u{unit}", *rest] for unit, *rest in array.tolist()]
    for X in (array, np.asfortranarray(array), listed, frame(), pd.DataFrame(array)):
        assert_array_equal(grid_of(X, 0, -3).values, want)


@given(st.permutations(range(5)))
def test_results_come_back_in_the_callers_order(order):
    X = frame().iloc[list(order)]
    panel = Schema("Model", "unit", "time").learn(X)
    grid = panel.on_grid()
    assert_array_equal(grid.values, grid_of(frame()).values)
    assert_array_equal(grid.values[grid.rows, 1], X.b)
    assert_array_equal(panel.restore(panel.values)[:, 1], X.b)


def test_without_a_time_column_interleaved_rows_keep_their_order():
    grid = grid_of([[1, 30], [0, 20], [1, 10], [0, 40]], 0, None)
    assert_array_equal(grid.values[:, 0], [20, 40, 30, 10])


def test_huge_integer_ids_stay_distinct():
    X = frame().assign(unit=frame().unit + 2**60)
    assert len(grid_of(X).units) == len(grid_of(pl.from_pandas(X)).units) == 2


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X: X.drop(columns="unit"), "unit_col='unit' is not a column.*Pipeline"),
        (lambda X: X.to_numpy(), "unit_col='unit'.*array.*set_output"),
        (lambda X: X.assign(unit=X.unit / 3), "'unit' holds fractional.*scaler"),
        (lambda X: X.assign(unit=[2, None, 2, 1, 1]), "missing unit id at row 1.*unit 2"),
        (lambda X: X.assign(time=[1, 2, 2, 7, 8]), "repeated row for unit 2 at 'time' = 2"),
        (lambda X: X.assign(time=[1, 2, 3, np.nan, 8]), "'time' has a missing.*unit 1"),
        (lambda X: X.assign(time=list("abcde")), "'time' holds text.*to_datetime"),
        (lambda X: X.assign(time=[1, 2, 3.4, 7, 8]), "unit 2 at 'time' = 3.4 is off the time grid"),
        (lambda X: X.assign(time=[1, 2, 10**12, 7, 8]), "unit 2 at 'time'.*gap.*limits"),
        (lambda X: X.assign(a=[1, 2, np.inf, 4, 5]), "'a' holds infinity at row 2"),
        (lambda X: X.assign(a=[1, 2, "3", 4, 5]), "'a' holds text"),
        (lambda X: pl.from_pandas(X.assign(a=list("abcde"))), "'a' holds text"),
        (lambda X: X.assign(a=pd.Timestamp("2020")), "'a' has type datetime"),
        (lambda X: X.rename(columns={"a": "b"}), "more than one column named 'b'"),
        (lambda X: X[["unit", "time"]], "0 feature"),
        (lambda X: X.iloc[:0], "X is empty"),
    ],
)
def test_bad_tables_name_the_cause(spoil, message):
    with pytest.raises(ValueError, match=message):
        grid_of(spoil(frame()))


def test_unhashable_ids():
    with pytest.raises(TypeError, match=r"'unit'.*hashable"):
        grid_of(frame().assign(unit=[[1]] * 5))


def test_later_tables_are_matched_by_name():
    schema = Schema("Model", "unit", "time", {"event_col": "failed"})
    want = schema.learn(frame().assign(failed=False)).values
    assert_array_equal(schema.read(frame().iloc[:, ::-1]).values, want)
    assert_array_equal(schema.read(frame().set_index("unit")).values, want)
    with pytest.raises(ValueError, match=r"unseen at fit time:\n- c\n.*missing:\n- a"):
        schema.read(frame().rename(columns={"a": "c"}))


def test_one_column_cannot_have_two_roles():
    with pytest.raises(ValueError, match="unit_col and time_col both name column 'unit'"):
        grid_of(frame(), "unit", 0)


@pytest.mark.parametrize(
    ("X", "keys"),
    [
        (frame(), ("unit", "time")),
        (frame().set_index(["unit", "time"]), ("unit", "time")),
        (frame().to_numpy(), (0, 1)),
        (frame().assign(time=pd.to_datetime(frame().time, unit="h")), ("unit", "time")),
        (frame().assign(time=pd.Period("2020-01") + frame().time.to_numpy()), ("unit", "time")),
    ],
)
def test_written_tables_read_back(X, keys):
    schema = Schema("Model", *keys)
    schema.learn(X)
    values, offsets = np.arange(10.0).reshape(5, 2), np.array([0, 3, 5])
    grid = schema.read(schema.write(values, offsets)).on_grid()
    assert_array_equal(grid.values, values)
    assert_array_equal(grid.offsets, offsets)


@pytest.mark.parametrize("labels", [["unit", "time", "a", 7], [40, 30, 20, 10], [0, 1, 2, 3]])
def test_labels_that_are_not_text_are_matched_too(labels):
    X, schema = frame().set_axis(labels, axis=1), Schema("Model", *labels[:2])
    want = schema.learn(X).values
    assert_array_equal(schema.read(X.iloc[:, ::-1]).values, want)


def test_one_label_that_is_not_text_does_not_hide_a_wrong_column():
    schema = Schema("Model", "unit", "time")
    schema.learn(frame())
    with pytest.raises(ValueError, match=r"unseen at fit time:\n- 7"):
        schema.read(frame().rename(columns={"a": 7}))


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_transformers_keep_labels_that_are_not_text(output):
    X, ids = frame().set_axis([40, 30, 20, "b"], axis=1), {"unit_col": 40, "time_col": 30}
    steps = make_pipeline(BaselineRemover(**ids), HistoryFeatures(**ids))
    assert list(steps.set_output(transform=output).fit_transform(X))[:2] == [40, 30]
    assert list(steps[0].transform(X)) == list(X)


@pytest.mark.parametrize(
    "cells",
    [
        [True, False, None],
        [True, False, True],
        [dt.date(2020, 1, 2), dt.date(2020, 1, 1), None],
        [dt.datetime(2020, 1, 2), dt.datetime(2020, 1, 1), None],
        [dt.time(6), dt.time(14), None],
        [2**60 + 1, 2**60, None],
        [Decimal("1.5"), Decimal("2.5"), None],
    ],
    ids=lambda cells: type(cells[0]).__name__,
)
def test_polars_and_pandas_give_the_same_labels(cells):
    want = Table(pd.DataFrame({"a": cells}, dtype=object)).categories(0)
    got = Table(pl.DataFrame({"a": cells})).categories(0)
    assert_array_equal(got[0], want[0])
    assert list(got[1]) == list(want[1])
    assert all(map(isinstance, got[1], map(type, want[1])))


def test_format_1_knew_polars_dates_as_timestamps():
    X = pl.from_pandas(FORMS["dates as ids"](frame()))
    units = Schema("Model", "unit", "time", date_ids_as_timestamps=True).learn(X).units
    assert list(units) == [pd.Timestamp("2020-01-01"), pd.Timestamp("2020-01-02")]


def dated(X, zone=None):
    return X.assign(time=pd.Timestamp("2024-03-28", tz=zone) + pd.to_timedelta(X.time, "D"))


ONE_ROW_FORMS = FORMS | {
    "dates": dated,
    "zoned": lambda X: dated(X, "Europe/Berlin"),
    "zoned index": lambda X: dated(X, "Europe/Berlin").set_index(["time", "unit"]),
    "zoned polars": lambda X: pl.from_pandas(dated(X, "Europe/Berlin")),
    "polars dates": lambda X: pl.from_pandas(dated(X)).cast({"time": pl.Date}),
    "timedeltas": lambda X: X.assign(time=pd.to_timedelta(X.time, "h")),
}


@pytest.mark.parametrize("form", ONE_ROW_FORMS)
def test_the_short_cut_for_one_row_reads_what_the_whole_table_does(form):
    X, schema = ONE_ROW_FORMS[form](frame()), Schema("Model", "unit", "time")
    whole = schema.learn(X)
    for row, follows in enumerate(whole.follows):
        one = schema.read(whole.table.take(whole.order[[row]]))
        assert list(one.units) == [whole.unit_at(row)]
        assert_array_equal(one.values, whole.values[[row]])
        assert_array_equal(one.stamps, whole.stamps[[row]])
        assert one.gaps(whole.stamps[[row - 1]] if follows else None) == whole.gaps()[row]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"a": np.inf}, "infinity"),
        ({"a": np.nan, "b": -np.inf}, "infinity"),
        ({"a": "3"}, "holds text"),
        ({"unit": None}, "missing unit id"),
        ({"unit": 0.5}, "fractional"),
        ({"time": np.nan}, "missing or infinite time"),
    ],
)
def test_one_bad_row_is_refused(cells, message):
    with pytest.raises(ValueError, match=message):
        grid_of(frame()[:1].assign(**cells))


def test_a_table_without_columns_needs_no_names():
    schema = Schema("Model", min_features=0)
    schema.learn(frame()[[]])
    for X in (frame()[[]], np.empty((5, 0))):
        assert schema.read(X).values.shape == (5, 0)


def test_a_missing_value_names_no_column():
    with pytest.raises(ValueError, match="unit_col=<NA> is not a column"):
        grid_of(frame(), pd.NA)
