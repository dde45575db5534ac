"""
Risks that change over time
===========================

A simulated fleet fails under a hazard whose coefficients wander. The dynamic hazard model recovers
their paths from start-stop rows, and then compares two plans for a unit in service.
"""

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

# %%
# The fitted paths, beside the ones that made the data.
figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
paths = CoefficientPathDisplay.from_estimator(model, ax=axes)
for ax, truth in zip(axes, (data.intercept_path, data.coef_path[:, 0]), strict=True):
    (true_line,) = ax.plot(truth, "k--", linewidth=1)
handles, labels = [paths.lines_[0], paths.bands_[0], true_line], ["Fitted", "95% band", "True"]
figure.legend(handles, labels, loc="outside lower center", ncols=3)

# %%
# A long run of steps of one sign would suggest a trend, and so ``order=2``.
steps = StateResidualDisplay.from_estimator(model)

# %%
# Two plans from period 30 on: keep the feature at 1, or bring it to -1 four periods later.
plans = pd.DataFrame(
    {"unit": ["keep", "change", "change"], "start": [30, 30, 34], "x0": [1, 1, -1]}
)
print(model.survival_curve(plans, times=[12], random_state=0).round(3))
curves = SurvivalCurveDisplay.from_estimator(model, plans, times=range(13), random_state=0)
