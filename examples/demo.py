"""Fits a fleet, reports error and interval coverage on test units, and saves a plot."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.metrics import root_mean_squared_error

from skrel import RULRegressor
from skrel.datasets import fetch_cmapss, make_degradation
from skrel.metrics import interval_coverage
from skrel.plotting import LifeDisplay

MAX_RUL, COVERAGE = 125, 0.9

try:
    data = fetch_cmapss("FD001", download_if_missing=False)
    print("Data: NASA C-MAPSS turbofans, subset FD001.")
except FileNotFoundError:
    data = make_degradation(random_state=0)
    print(
        "Data: a simulated fleet, because NASA's C-MAPSS was not found. To use the real one, put\n"
        "CMAPSSData.zip or its files in $SKREL_DATA/cmapss/, or download it with\n"
        '  .venv/bin/python -c "import skrel; skrel.datasets.fetch_cmapss()"'
    )

model = RULRegressor(
    unit_col="unit",
    time_col="cycle",
    regime_cols=data.setting_names,
    max_rul=MAX_RUL,
    random_state=0,
).fit(data.X_train, data.y_train)

last = ~data.X_test.index.get_level_values("unit").duplicated(keep="last")
truth = np.minimum(data.y_test[last], MAX_RUL)
error = root_mean_squared_error(truth, model.predict(data.X_test)[last])
covered = interval_coverage(truth, model.predict_interval(data.X_test, COVERAGE)[last])
print(f"At the last row of {last.sum()} test units:")
print(f"  RMSE, life capped at {MAX_RUL}: {error:.1f}")
print(f"  coverage of {COVERAGE:.0%} intervals: {covered:.2f}")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), sharey=True, layout="constrained")
for ax, (unit, _) in zip(axes, truth.nsmallest(3).index, strict=True):
    LifeDisplay.from_estimator(model, data.X_test, data.y_test, unit=unit, coverage=COVERAGE, ax=ax)
path = Path("output/remaining_life.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=100)
print(f"Plot: {path}")
