"""Fits the hidden model to a simulated fleet and draws its states, stays and remaining life."""

from pathlib import Path

import matplotlib.pyplot as plt

import skrel
from skrel.plotting import LifeDisplay, SojournDisplay, StatesDisplay
from skrel.preprocessing import BaselineRemover

fleet = skrel.datasets.make_degradation(40, random_state=0)
X, y = fleet.X_train, fleet.y_train
lives = y.groupby("unit").first()
unit = (lives - lives.median()).abs().idxmin()  # hold out the whole life of a typical unit

ids = {"unit_col": "unit", "time_col": "cycle"}
remover = BaselineRemover(**ids)
train = remover.fit_transform(X.drop(unit, level="unit"))
test = remover.transform(X.loc[[unit]])
model = skrel.HybridSemiMarkovHMM(5, topology="left_to_right", **ids).fit(train)
print(model.summary())

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
StatesDisplay.from_estimator(model, test, unit=unit, ax=axes[0])
SojournDisplay.from_estimator(model, ax=axes[1])
LifeDisplay.from_estimator(model, test, y.loc[[unit]], unit=unit, ax=axes[2])

Path("output").mkdir(exist_ok=True)
figure.savefig("output/hidden_model.png", dpi=80)
