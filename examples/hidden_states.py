"""
Hidden stages of wear
=====================

The hidden model is fitted to a simulated fleet. The panels show the stages that it finds in a
held-out unit, how long each stage lasts, and that unit's remaining life.
"""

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
axes[0].set_prop_cycle(color=["black", "dimgray", "saddlebrown"])
axes[1].set_prop_cycle(color=["gold", "darkorange", "red", "darkred"])
StatesDisplay.from_estimator(model, test, unit=unit, ax=axes[0])
SojournDisplay.from_estimator(model, ax=axes[1])
LifeDisplay.from_estimator(model, test, y.loc[[unit]], unit=unit, ax=axes[2])
titles = ["The unit's stages", "How long each stage lasts", "The unit's remaining life"]
for ax, title in zip(axes, titles, strict=True):
    ax.set_title(title)

# One legend for the figure, in place of one in each panel.
entries = [entry for ax in axes for entry in zip(*ax.get_legend_handles_labels(), strict=True)]
for ax in axes:
    ax.get_legend().remove()
figure.legend(*zip(*entries, strict=True), loc="outside lower center", ncols=len(entries))
