"""
Check a model of remaining life
===============================

The displays that show whether a fitted model can be believed, on a simulated fleet.
"""

import matplotlib.pyplot as plt

import skrel
from skrel import plotting

fleet = skrel.datasets.make_degradation(
    40, n_test_units=80, mean_life=100, n_fault_modes=2, random_state=0
)
X, y, ids = fleet.X_test, fleet.y_test, {"unit_col": "unit", "time_col": "cycle"}
model = skrel.RULRegressor(regime_cols=fleet.setting_names, random_state=0, **ids)
print(model.fit(fleet.X_train).summary().round(2))

# %%
# One unit's predictions, and every unit's error at its latest row.
unit, _ = y.idxmin()
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plotting.LifeDisplay.from_estimator(model, X, y, unit=unit, ax=left)
plotting.LifeErrorDisplay.from_estimator(model, X, y, rows="last", ax=right)

# %%
# Intervals are calibrated if they cover as often as they claim.
plotting.IntervalCalibrationDisplay.from_estimator(model, X, y)

# %%
# The stages of wear that the same unit went through, and the sensors that show them.
plotting.StatesDisplay.from_estimator(model, X, unit=unit)
plt.show()
