import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skrel.preprocessing import HistoryFeatures


def fleet(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"unit": np.repeat([5, 3, 4], [25, 14, 1]), "a": rng.normal(size=40)})
    X["time"] = pd.Series(rng.choice([1, 1, 1, 2, 4], 40)).groupby(X.unit).cumsum()
    X.loc[rng.random(40) < 0.3, "a"] = np.nan
    return X.sample(frac=1, random_state=seed)


def slow_features(X, row):
    own = X[(X.unit == row.unit) & (X.time <= row.time)].sort_values("time")
    past, age = own.dropna(), row.time - own.time.min()
    if past.empty:
        return [age] + [np.nan] * 6
    fast, slow = (np.average(past.a, weights=k ** (row.time - past.time)) for k in (0.5, 0.8))
    baseline = past.a.iloc[:4].mean()
    return [age, baseline, fast, slow, fast - baseline, slow - baseline, fast - slow]


@pytest.mark.parametrize("seed", range(5))
def test_matches_weighted_means_of_the_past(seed):
    X = fleet(seed)
    model = HistoryFeatures([9, 3], baseline_rows=4, unit_col="unit", time_col="time")
    out = model.set_output(transform="pandas").fit_transform(X)
    pd.testing.assert_frame_equal(out[["unit", "time"]], X[["unit", "time"]])
    names = ["baseline", "mean_3", "mean_9", "drift_3", "drift_9", "trend_3"]
    got = out[["age", *(f"a_{name}" for name in names)]]
    assert_allclose(got, [slow_features(X, row) for row in X.itertuples()], atol=1e-12)


@given(st.integers(1, 10**5), st.floats(1, 1000))
def test_a_mean_outlasts_any_gap(gap, span):
    X = [[0, 1.0], [1, 1.0], [1 + gap, np.nan]]
    assert HistoryFeatures([span], time_col=0).fit_transform(X)[2, 3] == 1


def test_default_spans_follow_the_histories():
    model = HistoryFeatures().fit(np.zeros((200, 1)))
    assert (model.spans_.tolist(), model.baseline_rows_) == ([10, 30, 80], 30)
    with pytest.raises(ValueError, match="spans must list"):
        HistoryFeatures([0.5]).fit(np.zeros((200, 1)))


@pytest.mark.parametrize("role", ["time_col", "keep_cols"])
def test_a_new_column_never_replaces_a_kept_one(role):
    with pytest.raises(ValueError, match=r"column named 'age'.*Rename"):
        HistoryFeatures(**{role: "age"}).fit(pd.DataFrame({"age": [100, 110], "a": [1.0, 2]}))
