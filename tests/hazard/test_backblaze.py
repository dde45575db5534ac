import importlib
from pathlib import Path

import pytest

from skrel import DynamicHazardClassifier


@pytest.mark.slow
def test_the_published_risk_sets_and_held_out_disks(real_data, monkeypatch):
    real_data("backblaze")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    task = importlib.import_module("backblaze")
    X, y, fold = task.load()
    model = DynamicHazardClassifier(**task.START_STOP, partial_periods="drop")
    model.fit(X[fold != 0], y[fold != 0])
    assert (model.n_at_risk_.sum(), model.n_events_.sum()) == (1_325_017, 3900)
    assert model.n_at_risk_[:2].tolist() == [8, 49_152]
    assert -model.score(X[fold == 0], y[fold == 0]) <= 0.01510
