import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.special import expit

from skrel.datasets import make_drifting_hazard
from skrel.hazard import make_person_period


@pytest.mark.parametrize("link", ["logit", "cloglog", "exponential"])
def test_events_follow_the_true_paths(link):
    data = make_drifting_hazard(8000, link=link, hazard=0.2, random_state=0)
    periods, features = data.X["start"], data.X[["x0", "x1", "x2"]].to_numpy()
    eta = data.intercept_path[periods] + (features * data.coef_path[periods]).sum(axis=1)
    chance = expit(eta) if link == "logit" else -np.expm1(-np.exp(eta))
    design = np.c_[np.ones(len(eta)), features]
    scores = (data.y - chance) @ design / np.sqrt((chance * (1 - chance)) @ design**2)
    assert np.abs(scores).max() < 3.5


@pytest.mark.parametrize("recurrent", [False, True])
def test_both_layouts_tell_the_same_story(recurrent):
    rows, spells = (
        make_drifting_hazard(200, start_stop=layout, recurrent=recurrent, random_state=1)
        for layout in (False, True)
    )
    table = make_person_period(
        spells.X, spells.y, unit_col="unit", time_col="start", stop_col="stop"
    )
    assert len(spells.y) < len(rows.y) / 2
    assert_frame_equal(table.X, rows.X)
    assert_array_equal(table.y, rows.y)
    assert (np.bincount(rows.X["unit"], rows.y).max() > 1) == recurrent


@pytest.mark.parametrize("order", [1, 2])
def test_the_walk_has_the_given_steps(order):
    data = make_drifting_hazard(1, n_periods=2000, drift=0.01, order=order, random_state=0)
    assert_allclose(np.diff(data.coef_path, order, axis=0).std(axis=0), 0.01, rtol=0.06)


def test_entry_and_censoring():
    calm = {"hazard": 1e-12, "n_features": 0, "random_state": 0}
    assert len(make_drifting_hazard(50, late_entry=0, censoring=0, **calm).y) == 50 * 20
    X = make_drifting_hazard(50, late_entry=1, censoring=1, **calm).X
    assert len(X) == 50
    assert X["start"].nunique() > 10


@pytest.mark.parametrize(
    "params",
    [{"n_units": 10**9}, {"hazard": 1}, {"link": "probit"}, {"path": [[0.0]]}, {"order": 3}],
)
def test_bad_parameters_are_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        make_drifting_hazard(**params)
