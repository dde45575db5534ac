"""Every public method, on fits that end at the edge of their parameters' range."""

import inspect

import numpy as np
import pytest

from skrel import NGSSRegressor, PiecewiseExponentialHazard
from tests.ngss.simulated import SHAPES, no_columns

#: Methods that scikit-learn supplies, or that make a model.
NOT_ASKED = ("fit", "from_params", "get_", "set_")
STEADY = np.tile([3.0, 9, 1, 5, 14, 2], 5)
EXPONENTIAL = -np.log((np.arange(40) + 0.5) / 40)
GROUP = np.c_[np.arange(40) % 4 == 0].astype(float)


def outcomes(time, failed=True):
    return np.column_stack([time, np.broadcast_to(failed, len(time))])


def check_every_method(model, X, y):
    arguments = {"X": X[:1], "y": y[:1], "times": [0.0, 0.7, 50], "quantiles": [0.1, 0.9]}
    for name, method in inspect.getmembers(model, inspect.ismethod):
        if name.startswith(("_", *NOT_ASKED)) or name == "update":
            continue
        wanted = inspect.signature(method).parameters
        result = method(**{key: value for key, value in arguments.items() if key in wanted})
        if name in ("summary", "unit_series"):
            result = result["estimate" if name == "summary" else "y"]
        assert not np.isnan(np.asarray(result, dtype=float)).any(), name


@pytest.mark.parametrize(
    ("params", "X", "y", "discount"),
    [
        ({}, no_columns(40), outcomes(EXPONENTIAL), 1),
        ({"grid": "events"}, no_columns(40), outcomes(EXPONENTIAL), 1),
        ({"discount": 1}, no_columns(40), outcomes(EXPONENTIAL), 1),
        ({"discount": 1, "inference": "quadrature"}, GROUP, outcomes(EXPONENTIAL), 1),
        ({"discount": 1e-8}, no_columns(40), outcomes(EXPONENTIAL), 1e-8),
        ({"n_intervals": 1}, GROUP, outcomes(EXPONENTIAL), 1),
        ({"breaks": [1, 100, 200]}, GROUP, outcomes(EXPONENTIAL), None),
        ({}, no_columns(1), outcomes([2.0]), None),
        ({}, no_columns(40), outcomes(np.full(40, 2.0)), None),
        ({}, no_columns(40), outcomes(EXPONENTIAL, np.arange(40) == 0), None),
        ({}, no_columns(40), outcomes(1 + 1e-7 * EXPONENTIAL), None),
        ({}, GROUP, outcomes(EXPONENTIAL, GROUP[:, 0] == 0), None),
        ({}, GROUP, outcomes(EXPONENTIAL, GROUP[:, 0] == 1), None),
        ({}, np.c_[EXPONENTIAL], outcomes(EXPONENTIAL), None),
    ],
)
@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_hazards(params, X, y, discount, monkeypatch):
    monkeypatch.setattr("skrel.ngss._survival.curves.N_BAND_DRAWS", 256)
    model = PiecewiseExponentialHazard(**params).fit(X, y)
    assert discount in (None, model.discount_)
    check_every_method(model, X, y)
    draws = model.__skrel_survival_draws__(X[:2], np.array([0.7]), 50, np.random.default_rng(0))
    assert all(((draw >= 0) & (draw <= 1)).all() for draw in draws)


def test_a_constant_hazard_has_the_exponential_curve_and_band():
    model = PiecewiseExponentialHazard(discount=1).fit(no_columns(40), outcomes(EXPONENTIAL))
    curve = model.survival_curve(times=[1]).iloc[0]
    # The rate's posterior is Gamma(40, 39.65), whose 95% limits are 0.721 and 1.344.
    want = [(1 + 1 / EXPONENTIAL.sum()) ** -40, np.exp(-1.344), np.exp(-0.721)]
    assert curve[["estimate", "lower", "upper"]].tolist() == pytest.approx(want, abs=0.007)


@pytest.mark.parametrize(
    ("family", "params", "y", "discount"),
    [
        *[(family, {}, STEADY, 1) for family in SHAPES if family != "poisson"],
        ("poisson", {}, np.tile([3.0, 4], 15), 1),
        ("negative_binomial", {}, np.tile([3.0, 4], 15), 1),
        ("negative_binomial", {}, np.r_[np.zeros(29), 500], None),
        ("poisson", {}, 1e12 * STEADY, 1e-8),
        ("negative_binomial", {"discount": 1e-8}, STEADY, 1e-8),
        ("weibull", {}, np.full(30, 2.0), None),
        ("gamma", {}, np.full(30, 2.0), None),
        ("ged", {}, np.tile([1.0, -1], 15), 1),
    ],
)
@pytest.mark.filterwarnings("ignore:The fit has not converged", "ignore:The counts are overdisp")
def test_series(family, params, y, discount):
    X = no_columns(30)
    model = NGSSRegressor(family, **params).fit(X, y)
    assert discount is None or model.discount_ == pytest.approx(discount)
    check_every_method(model, X, y)
    model.update(X[:2], [np.nan, y[0]])
    tables = [model.smooth(of="volatility"), model.forecast(X[:3]), model.sample_states()]
    assert not any(np.isnan(np.asarray(table)).any() for table in tables)
