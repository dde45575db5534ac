"""The default takes as much drift as the data support, and no more."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from skrel import DynamicHazardClassifier
from skrel.datasets import make_drifting_hazard
from tests.hazard.hard_data import IDS

WALKS = np.random.default_rng(0).normal(size=(40, 5)).cumsum(axis=0)


@pytest.mark.parametrize(
    ("expected", "moves"),
    [
        ("shared", 0 * WALKS),
        ("shared", 0.08 * WALKS),
        ("diag", WALKS * [0.05, 0.3, 0, 0, 0]),
        ("full", 0.15 * WALKS[:, :1] * [0, 1, -1, 1, 1]),
    ],
)
def test_the_pattern_of_the_drift_is_found(expected, moves):
    path = moves - moves.mean(axis=0) - [2, 0, 0, 0, 0]
    options = {"n_periods": 40, "n_features": 4, "recurrent": True, "random_state": 0}
    data = make_drifting_hazard(1000, path=path, **options)
    model = DynamicHazardClassifier(**IDS).fit(data.X, data.y)
    assert model.covariance_type_ == expected
    assert np.sqrt(np.mean((model.coef_path_ - path[:, 1:]) ** 2)) < 0.11


@pytest.mark.parametrize(
    ("n_units", "n_features", "n_effects"),
    [(300, 40, 1), (100, 40, 1), (300, 40, 40), (150, 20, 20)],
)
@pytest.mark.parametrize("order", [1, 2])
def test_many_features_cost_no_more_than_in_a_static_fit(n_units, n_features, n_effects, order):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n_units + 1000, n_features))
    effects = 0.7 * (np.arange(n_features) < n_effects) / n_effects**0.25
    life = np.ceil(rng.exponential(60 * np.exp(-x @ effects)))
    unit, start = np.nonzero(np.arange(20) < life[:, None])
    X = pd.DataFrame(x[unit]).add_prefix("x").assign(unit=unit, start=start)
    y, train = start + 1 == life[unit], unit < n_units
    model = DynamicHazardClassifier(**IDS, order=order).fit(X[train], y[train])
    static = LogisticRegression().fit(x[unit][train], y[train])
    static_loss = log_loss(y[~train], static.predict_proba(x[unit][~train]))
    assert -model.score(X[~train], y[~train]) < 1.03 * static_loss


def test_shrinkage_gives_way_to_a_prior_or_a_named_pattern(rows):
    def prior_variances(**params):
        model = DynamicHazardClassifier(**IDS, **params).fit(*rows)
        return model._path.dynamics.initial_cov.diagonal().tolist()

    assert prior_variances() == pytest.approx([1, 1 / 3, 1 / 3, 1 / 3], abs=0.15)
    for params in ({"covariance_type": "diag"}, {"initial_mean": [0] * 4}, {"standardize": False}):
        assert prior_variances(**params) == [1] * 4


@pytest.mark.parametrize("name", ["pbc", "veteran"])
def test_small_real_studies_cost_no_more_than_a_static_fit(name, real_data, monkeypatch):
    real_data("survival")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    studies = importlib.import_module("bench_hazard_accuracy")
    losses = studies.cross_validate_study(name, ["LogisticRegression", "Defaults"])
    assert losses["Defaults"] < 1.03 * losses["LogisticRegression"]
