"""Draws each display of remaining life and of the hidden model, on a simulated fleet."""

from pathlib import Path

import matplotlib.pyplot as plt

import skrel
from skrel import plotting

fleet = skrel.datasets.make_degradation(
    40, n_test_units=80, mean_life=100, n_fault_modes=2, random_state=0
)
X, y = fleet.X_test, fleet.y_test
ids = {"unit_col": "unit", "time_col": "cycle"}
model = skrel.RULRegressor(regime_cols=fleet.setting_names, random_state=0, **ids).fit(
    fleet.X_train
)
drift = skrel.preprocessing.BaselineRemover(**ids).fit_transform(fleet.X_train)
hmm = skrel.HybridSemiMarkovHMM(5, topology="left_to_right", **ids).fit(drift)

unit, _ = y.idxmin()
figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
plotting.LifeDisplay.from_estimator(model, X, y, unit=unit, ax=axes[0, 0])
plotting.LifeErrorDisplay.from_estimator(model, X, y, rows="last", ax=axes[0, 1])
plotting.IntervalCalibrationDisplay.from_estimator(model, X, y, ax=axes[0, 2])
plotting.StatesDisplay.from_estimator(model, X, unit=unit, ax=axes[1, 0])
plotting.SojournDisplay.from_estimator(hmm, ax=axes[1, 1])
plotting.ConvergenceDisplay.from_estimator(hmm, ax=axes[1, 2])

Path("output").mkdir(exist_ok=True)
figure.savefig("output/diagnostics.png", dpi=80)
print(model.explain(X).loc[unit].tail())
