import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skrel.model_selection import UnitKFold


@given(st.lists(st.sampled_from("abcdefg"), max_size=40), st.booleans())
def test_each_unit_is_tested_once_and_whole(extra, shuffle):
    units = np.array([*"abc", *extra])
    X = pd.DataFrame({"x": 0.0}, index=pd.Index(units, name="unit"))
    folds = list(UnitKFold(3, unit_col="unit", shuffle=shuffle, random_state=0).split(X))
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(len(X)))
    for train, test in folds:
        assert len(test) > 0
        assert len(train) + len(test) == len(X)
        assert not set(units[train]) & set(units[test])


def test_too_few_units():
    with pytest.raises(ValueError, match="n_splits=5 is more than the 2 units"):
        next(UnitKFold(unit_col=0).split([[0], [1]]))
