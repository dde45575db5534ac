import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.model_selection import TimeSeriesSplit, cross_val_score

from skrel import NGSSRegressor
from skrel.model_selection import ForwardTimeSplit

DAYS = pd.date_range("2024-01-01", periods=24)
X = pd.DataFrame({"unit": np.repeat(list("abc"), 24), "day": np.tile(DAYS, 3)})
X = X.sample(frac=1, random_state=0)


@pytest.mark.parametrize("sizes", [{}, {"test_size": 2, "gap": 1, "max_train_size": 5}])
@pytest.mark.parametrize("table", [X, X.set_index(["unit", "day"]), pl.from_pandas(X)])
def test_every_unit_is_cut_as_one_series_would_be(table, sizes):
    folds = ForwardTimeSplit(3, time_col="day", **sizes).split(table)
    for fold, plain in zip(folds, TimeSeriesSplit(3, **sizes).split(DAYS), strict=True):
        for rows, days in zip(fold, plain, strict=True):
            assert_array_equal(rows, np.flatnonzero(X.day.isin(DAYS[days])))


def test_a_unit_that_joins_late_is_scored():
    late = X[(X.unit != "c") | (X.day > DAYS[18])]
    y = np.random.default_rng(0).poisson(3, len(late))
    model, folds = NGSSRegressor(unit_col="unit", time_col="day"), ForwardTimeSplit(time_col="day")
    assert (cross_val_score(model, late, y, cv=folds) > -3).all()


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="24 distinct times"):
        next(ForwardTimeSplit(24, time_col="day").split(X))
    with pytest.raises(ValueError, match="missing or infinite time at row 1"):
        next(ForwardTimeSplit(time_col=0).split([[1.0], [np.nan]]))
    with pytest.raises(ValueError, match="test_size"):
        ForwardTimeSplit(time_col=0, test_size=0)
