"""Whatever a user may give as a parameter, a label or an id comes back as it was, by skops too."""

import datetime as dt
import pickle
from collections import OrderedDict
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
import skops.io
from sklearn.utils import Bunch

import skrel
from skrel._core.packing import tagged, unpack

ROME = pd.date_range("2020-10-24 23:00", periods=6, freq="h", tz="Europe/Rome")
FRAME = pd.DataFrame(
    {
        "number": [1.0, np.nan],
        "text": ["a", None],
        "nullable": pd.array([1, None]),
        "kind": pd.Categorical(["b", "a"], ["c", "b", "a"], ordered=True),
        "zoned": ROME[3:5],
        "dates as objects": pd.Series([pd.Timestamp(0)] * 2, dtype=object),
        7: pd.to_timedelta([1, -2], "h"),
    }
).set_axis(pd.MultiIndex.from_tuples([("x", 1), ("x", 1)], names=["unit", None]))
VALUES = {
    "column labels": FRAME.columns.to_numpy(),
    "tuples in an array": pd.Index([("a", 1), ("b", 2)]).to_numpy(),
    "a table of objects": np.array([[pd.Timestamp(0), None], ["a", 1]], dtype=object),
    "containers": [range(1, 9, 2), {pd.Timestamp(0)}, frozenset("a"), {"a": 1}.keys()],
    "mappings": [OrderedDict(a=pd.Timedelta(1)), Bunch(a=(1,)), {1: 2, "1": 3}, {True: 1}],
    "ids": [Decimal("1.10"), Fraction(1, 3), UUID(int=1), pd.Interval(0, 1), b"x", np.str_("a")],
    "missing": [pd.NA, pd.NaT, None],
    "spans": [pd.Timedelta("-90s"), dt.timedelta(-1, 5), np.timedelta64(1, "D")],
    "zoned times": [*ROME, dt.datetime(2020, 10, 25, 2, fold=1, tzinfo=ZoneInfo("Europe/Rome"))],
    "other times": [pd.Timestamp(1, tz="UTC"), dt.date(2020, 1, 1), pd.Period("2020-01")],
    "categorical index": pd.CategoricalIndex(["b", "a"], ["b", "a"]),
    "interval index": pd.interval_range(0, 2),
    "pandas arrays": [pd.array(["a", None], "string"), FRAME["kind"].array, ROME.array],
    "series": [column for _, column in FRAME.items()],
    "frame": [FRAME, FRAME.dtypes.astype(str), FRAME[[]], FRAME[:0]],
    "polars": pl.Series("state", ["a", "b"]),
}
ROUTES = {
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
    "skops": lambda model: skops.io.loads(skops.io.dumps(model), skrel.skops_trusted_types()),
}


def saved_and_loaded(value, route):
    return ROUTES[route](skrel.MarkovChain(states=value)).states


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", VALUES)
def test_values_come_back_as_they_were(name, route):
    assert repr(saved_and_loaded(VALUES[name], route)) == repr(VALUES[name])


@pytest.mark.parametrize("route", ROUTES)
def test_a_frame_keeps_its_types(route):
    pd.testing.assert_frame_equal(saved_and_loaded(FRAME, route), FRAME)


@pytest.mark.parametrize("route", ROUTES)
def test_calendar_steps_keep_their_options(route):
    steps = [
        pd.offsets.CustomBusinessDay(holidays=["2020-01-01"], weekmask="Mon Tue"),
        pd.offsets.BusinessHour(start="06:00"),
        pd.offsets.MonthEnd(2, normalize=True),
        pd.offsets.Hour(3),
    ]
    assert saved_and_loaded(steps, route) == steps


def test_an_unknown_part_asks_for_an_upgrade():
    with pytest.raises(ValueError, match=r"'new\.part'.*Upgrade skrel"):
        unpack(tagged("new.part", {}))
