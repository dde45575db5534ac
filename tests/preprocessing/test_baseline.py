import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skrel.preprocessing import BaselineRemover


def fleet(seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.normal(size=60), "unit": np.repeat(list("xyz"), [39, 20, 1])})
    X["time"], X["b"] = X.groupby("unit").cumcount(), 518.67
    X.loc[rng.random(60) < 0.3, "a"] = np.nan
    return X.sample(frac=1, random_state=seed)


def remover(n_rows=5, **params):
    return BaselineRemover(n_rows, unit_col="unit", time_col="time", **params)


@given(st.integers(0, 999), st.integers(1, 30))
def test_matches_a_row_by_row_mean(seed, n_rows):
    X = fleet(seed)
    want = [
        row.a
        - X[(X.unit == row.unit) & (X.time <= row.time)]
        .sort_values("time")
        .a.dropna()
        .iloc[:n_rows]
        .mean()
        for row in X.itertuples()
    ]
    out = remover(n_rows).fit_transform(X)
    assert_allclose(out.a, want, atol=1e-12)
    assert (out.b == 0).all()


def test_ids_keep_their_place_in_every_container():
    X = fleet()
    want = remover().fit_transform(X)
    pd.testing.assert_frame_equal(want[["unit", "time"]], X[["unit", "time"]])
    assert list(want) == list(X)
    ids = ["unit", "time"]
    for model in (remover(), remover().set_output(transform="pandas")):
        pd.testing.assert_frame_equal(model.fit_transform(X), want)
        pd.testing.assert_frame_equal(model.transform(X.iloc[:, ::-1]), want)
        pd.testing.assert_frame_equal(model.fit_transform(X.set_index(ids)), want.set_index(ids))
    from_polars = remover().fit_transform(pl.from_pandas(X)).to_pandas()
    pd.testing.assert_frame_equal(from_polars, want.reset_index(drop=True))
    array = BaselineRemover(5, unit_col=1, time_col=2).fit_transform(X.to_numpy())
    assert_array_equal(array[:, 1], X.unit)
    assert_allclose(array[:, 0].astype(float), want.a)


def test_kept_columns_pass_through_and_may_be_absent_later():
    X = fleet()
    model = remover(keep_cols="b").fit(X)
    assert (model.transform(X).b == 518.67).all()
    assert model.transform(X.drop(columns="b")).b.isna().all()


def test_auto_follows_the_median_history():
    assert remover("auto").fit(fleet()).n_rows_ == 3
    with pytest.raises(ValueError, match="n_rows must be an integer"):
        remover(0).fit(fleet())


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
def test_boolean_columns_keep_their_values(container):
    X = container({"a": [1.0, 3, 5], "flag": [True, True, True]})
    assert_array_equal(BaselineRemover(1).fit_transform(X).to_numpy(), [[0, 1], [2, 1], [4, 1]])
