import pandas as pd
import polars as pl
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from skrel.model_selection import cut_histories

X = pd.DataFrame({"unit": list("aaaaaabbbc"), "time": [2, 4, 6, 8, 12, 14, 2, 4, 6, 2]}).iloc[::-1]
IDS = {"unit_col": "unit", "time_col": "time"}


@given(st.integers(0, 999))
def test_each_unit_keeps_a_proper_beginning(seed):
    cut, life = cut_histories(X, min_rows=2, random_state=seed, **IDS)
    kept = cut.unit.value_counts()
    assert 2 <= kept["a"] <= 5
    assert (kept["b"], kept["c"]) == (2, 1)
    pd.testing.assert_frame_equal(cut, X[X.time <= X.unit.map(cut.groupby("unit").time.max())])
    assert_array_equal(life, cut.unit.map({"a": 14, "b": 6, "c": 2}) - cut.time)
    other, labels = cut_histories(pl.from_pandas(X), X.time, min_rows=2, random_state=seed, **IDS)
    assert_array_equal(other["time"], cut.time)
    assert_array_equal(labels, cut.time)


def test_other_columns_may_hold_anything():
    cut, _ = cut_histories(X.assign(code="E1"), random_state=0, **IDS)
    assert set(cut.code) == {"E1"}
