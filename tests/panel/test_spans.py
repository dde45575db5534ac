import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skrel._panel import Schema, Table, life_at_rows

WEEK = pd.Timedelta("7D")


def learned(times):
    schema = Schema("Model", None, "time")
    return schema, schema.learn(pd.DataFrame({"time": times, "x": 0.0}))


def dates(freq):
    return pd.date_range("2024-01-01", periods=30, freq=freq)


@pytest.mark.parametrize(
    "week",
    [
        WEEK,
        "7D",
        "7 days",
        dt.timedelta(weeks=1),
        np.timedelta64(1, "W"),
        np.array([7], "m8[D]").astype("m8[ns]"),
        pd.DateOffset(weeks=1),
        pd.offsets.BusinessDay(5),
        pd.TimedeltaIndex([WEEK]),
        pd.Series([WEEK], dtype="duration[ns][pyarrow]"),
        pl.Series([dt.timedelta(7)]),
        [14],
    ],
    ids=lambda week: type(week).__name__,
)
def test_every_way_to_say_a_week(week):
    assert_allclose(learned(dates("12h"))[0].horizons(week), [14])


@pytest.mark.parametrize(
    ("times", "span", "steps"),
    [
        (dates("D"), [WEEK, 3, np.timedelta64(12, "h"), pd.Timedelta(0)], [7, 3, 0.5, 0]),
        (dates("B"), [2 * WEEK, pd.offsets.BusinessDay(3)], [10, 3]),
        (dates("QS"), [pd.DateOffset(years=1), pd.Timedelta(days=365.2425)], [4, 4]),
        (dates("MS").to_period("M"), [pd.DateOffset(years=1)], [12]),
        (dates("2D").to_period("D"), [WEEK], [3.5]),
        (dates("W").to_period("W"), [WEEK], [1]),
        (dates("h") - dates("h")[0], [WEEK], [168]),
    ],
)
def test_horizons_are_in_the_unit_of_life(times, span, steps):
    assert_allclose(learned(times)[0].horizons(span), steps)


def test_a_model_that_has_seen_no_table_counts_in_its_time_step():
    assert_allclose(Schema("Model", time_step="h").horizons(WEEK), [168])


@pytest.mark.parametrize(
    ("times", "span", "message"),
    [
        (np.arange(30), WEEK, "age holds lengths of time.*as numbers"),
        (dates("D"), dates("D"), "age must be lengths of time, not dates"),
        (dates("D"), "soon", "age must be numbers or lengths of time.*'soon'"),
        (dates("D"), pd.to_timedelta(["1D", None]), "age must be numbers or lengths of time"),
        (dates("D"), [], "non-empty"),
    ],
)
def test_bad_horizons(times, span, message):
    with pytest.raises(ValueError, match=message):
        learned(times)[0].horizons(span, "age")


@pytest.mark.parametrize("freq", ["6h", "D", "B", "MS"])
@pytest.mark.parametrize(
    "form",
    [pd.Series, np.asarray, list, pl.from_pandas, lambda y: y.astype("duration[ns][pyarrow]")],
)
def test_timedelta_labels_count_down_by_the_calendar(freq, form):
    times = pd.Series(dates(freq)[::-1])
    y, expected = (times[0] - times).mask(times.index == 29), np.r_[np.arange(29), np.nan]
    assert_array_equal(life_at_rows(learned(times)[1], form(y)), expected)


def test_timedelta_labels_need_dates():
    with pytest.raises(ValueError, match="y holds lengths of time"):
        life_at_rows(learned(np.arange(2))[1], [WEEK, WEEK])


@pytest.mark.parametrize("X", [[], np.empty((0, 3)), pd.DataFrame(), pl.DataFrame({"a": []})])
def test_an_empty_table_can_be_allowed(X):
    assert Table(X, allow_empty=True).result_frame({"rul": np.empty(0)}).shape == (0, 1)
