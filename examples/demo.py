"""
From readings and work orders to this week's plan
=================================================

A simulated plant has 30 pumps, two years of daily readings, and a log of failures and preventive
replacements. A failure costs ten times as much as a planned replacement, and the planner meets
once a week.
"""

from pathlib import Path

import matplotlib.pyplot as plt

from skrel import RULRegressor
from skrel.datasets import make_plant
from skrel.maintenance import ReplacementPolicy, forecast_failures
from skrel.plotting import FailureForecastDisplay, FleetDisplay
from skrel.preprocessing import split_lives

plant = make_plant(random_state=0)
data = split_lives(
    plant.readings, plant.events, asset_col="pump", time_col="date", failed_col="failed"
)

model = RULRegressor(**data.roles, random_state=0)
policy = ReplacementPolicy(model, failure_cost=10, interval=7).fit(data.X, data.y)

print(f"A simulated plant: {len(plant.readings):,} readings, {len(plant.events)} work orders.")
print("\nThis week's most urgent pumps, with their lives in days:")
print(policy.plan(data.in_service).head(8).round({"risk": 3, "rul": 1, "lower": 1, "upper": 1}))

cost = policy.summary().loc["policy"]
print(
    f"\nSaving against replacing at the best fixed age, {policy.fixed_age_:g} days: "
    f"{cost.saving:.0%} (90% interval {cost.saving_lower:.0%} to {cost.saving_upper:.0%})."
)

weeks = range(7, 92, 7)
forecast = forecast_failures(policy, data.in_service, weeks, renew=True, random_state=0)
expected, lower, upper = forecast.loc[91]
print(f"Failures next quarter if none is prevented: {expected:.0f} ({lower:.0f} to {upper:.0f}).")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5.5), layout="constrained")
FleetDisplay.from_estimator(policy, data.in_service, ax=left)
FailureForecastDisplay(forecast, coverage=0.9, label="Days ahead").plot(right)
for ax in (left, right):
    ax.get_legend().remove()
figure.legend(loc="outside lower center", ncols=5, frameon=False)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/maintenance.png", dpi=100)
print("Figure: output/maintenance.png")
