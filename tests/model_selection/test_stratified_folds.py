import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from skrel.model_selection import StratifiedUnitKFold


def fleet(n_failed, n_alive):
    lengths = np.random.default_rng(0).integers(3, 9, n_failed + n_alive)
    units = np.repeat(np.arange(len(lengths)), lengths)
    y = np.zeros(len(units), dtype=int)
    y[lengths.cumsum()[:n_failed] - 1] = 1
    return pd.DataFrame({"unit": units}), y


def held_out(X, y, **params):
    return [
        test.tolist() for _, test in StratifiedUnitKFold(3, unit_col="unit", **params).split(X, y)
    ]


@given(st.integers(5, 20), st.integers(0, 30), st.integers(2, 5), st.booleans())
def test_folds_hold_whole_units_and_share_the_failures(n_failed, n_alive, n_splits, shuffle):
    X, y = fleet(n_failed, n_alive)
    splitter = StratifiedUnitKFold(n_splits, unit_col="unit", shuffle=shuffle, random_state=0)
    folds, units = list(splitter.split(X, y)), X["unit"].to_numpy()
    assert len(folds) == splitter.get_n_splits()
    assert_array_equal(np.sort(np.concatenate([test for _, test in folds])), np.arange(len(y)))
    for train, test in folds:
        assert len(train) + len(test) == len(y)
        assert not set(units[train]) & set(units[test])
    assert np.ptp([y[test].sum() for _, test in folds]) <= 1
    assert np.ptp([len(set(units[test])) for _, test in folds]) <= 1


def test_labels_ids_and_seeds():
    X, y = fleet(6, 20)
    assert held_out(X.set_index("unit"), np.where(y, "failed", "ok")) == held_out(X, y)
    one, same, other = (held_out(X, y, shuffle=True, random_state=seed) for seed in (0, 0, 1))
    assert one == same != other


def test_bad_labels():
    X, y = fleet(2, 10)
    with pytest.warns(UserWarning, match="Only 2 unit"):
        held_out(X, y)
    for labels, message in ((None, "class labels"), (y + 0.5, "class labels"), (y[1:], "y has")):
        with pytest.raises(ValueError, match=message):
            held_out(X, labels)


def test_running_and_failed_units_are_strata_of_a_remaining_life():
    X, _ = fleet(6, 24)
    life = np.where(X.unit < 6, X.index + 0.5, np.nan)
    folds = StratifiedUnitKFold(3, unit_col="unit").split(X, life)
    assert [(X.unit[test].unique() < 6).sum() for _, test in folds] == [2, 2, 2]
