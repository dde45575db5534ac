"""Recovers drifting coefficients from simulated start-stop rows, and forecasts survival."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from skrel import DynamicHazardClassifier
from skrel.datasets import make_drifting_hazard
from skrel.plotting import CoefficientPathDisplay, StateResidualDisplay, SurvivalCurveDisplay

data = make_drifting_hazard(4000, n_periods=30, n_features=1, start_stop=True, random_state=3)
model = DynamicHazardClassifier(unit_col="unit", time_col="start", stop_col="stop")
model.fit(data.X, data.y)
print(f"{model.n_events_.sum()} events in {model.n_at_risk_.sum()} unit-periods")
print("Drift per period, truly 0.1:", (model.state_cov_.diagonal() ** 0.5).round(3))

# Two plans from period 30 on: keep the feature at 1, or bring it to -1 four periods later.
plans = pd.DataFrame(
    {"unit": ["keep", "change", "change"], "start": [30, 30, 34], "x0": [1, 1, -1]}
)
print(model.survival_curve(plans, 12, random_state=0).xs(12, level="horizon").round(3))

figure, axes = plt.subplots(2, 2, figsize=(8, 5), layout="constrained")
CoefficientPathDisplay.from_estimator(model, ax=axes[0])
for ax, truth in zip(axes[0], (data.intercept_path, data.coef_path[:, 0]), strict=True):
    ax.plot(truth, "k--", linewidth=1)
    ax.legend(ax.lines, ["Fitted", "True"])
StateResidualDisplay.from_estimator(model, ax=axes[1, 0])
SurvivalCurveDisplay.from_estimator(model, plans, 12, random_state=0, ax=axes[1, 1])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/dynamic_hazard.png", dpi=80)
