"""The defaults on measured data, against the best rival's error by benchmarks/bench_measured.py."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss
from sklearn.metrics import root_mean_squared_error as rmse

from skrel import RULRegressor
from skrel.metrics import interval_coverage
from tests.rul.fleets import ignoring_readings

pytestmark = ignoring_readings


def held_out(table, ask, **params):
    X, parts = table.drop(columns=["rul", "fold"]), []
    for test in (table.fold == fold for fold in table.fold.unique()):
        model = RULRegressor(unit_col="unit", time_col="time", random_state=0, **params)
        parts.append(
            pd.DataFrame(ask(model.fit(X[~test], table.rul[~test]), X[test]), X.index[test])
        )
    return pd.concat(parts).sort_index().to_numpy()


@pytest.mark.parametrize(
    ("name", "settings", "best_rival"),
    [
        ("baumhofer", None, 93.6),
        ("milling", ["DOC", "feed", "material"], 10.8),
        ("virkler", None, 12.4),
    ],
)
def test_it_beats_the_best_simple_rival(real_data, name, settings, best_rival):
    table = pd.read_csv(real_data("measured") / f"{name}.csv.gz")
    found = held_out(
        table, lambda m, X: np.c_[m.predict(X), m.predict_interval(X)], regime_cols=settings
    )
    truth, found = table.rul.dropna(), found[table.rul.notna()]
    assert rmse(truth, found[:, 0]) < best_rival
    assert interval_coverage(truth, found[:, 1:]) > 0.85


@pytest.mark.slow
def test_it_matches_a_classifier_on_disks(real_data):
    table = pd.read_csv(real_data("measured") / "disks.csv.gz")
    survival = held_out(table, lambda model, X: model.predict_survival_function(X, [28]))[:, 0]
    watched = table.rul.notna() | (table.groupby("unit").time.transform("last") - table.time >= 28)
    assert log_loss(table.rul[watched] <= 28, 1 - survival[watched]) < 1.03 * 0.0768
