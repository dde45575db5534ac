"""
Life from occasional inspections
================================

A bearing is good, worn or failed, but that is known only when someone looks. We simulate a fleet,
keep the weeks of its inspections, and recover its reliability from those alone.
"""

import matplotlib.pyplot as plt
import numpy as np

from skrel import SemiMarkovReliability
from skrel.durations import Weibull
from skrel.plotting import ReliabilityCurveDisplay

roles = {"up_states": ["good", "worn"], "unit_col": "bearing", "time_col": "week"}
truth = SemiMarkovReliability.from_params(
    states=["good", "worn", "failed"],
    startprob=[1, 0, 0],
    transmat=[[0, 1, 0], [0, 0, 1], [0, 0, 0]],
    sojourn={"good": Weibull(2, 40), "worn": Weibull(1.5, 20)},
    **roles,
)
weeks = truth.sample(150, 90, random_state=0)
looked = (weeks["week"] == 1) | (np.random.default_rng(0).random(len(weeks)) < 1 / 12)
visits = weeks[looked]

model = SemiMarkovReliability(
    rows="inspection", sojourn="weibull", absorbing_states="failed", **roles
).fit(visits)
print(f"{len(visits) / 150:.1f} inspections per bearing", model.summary().to_string(), sep="\n")
print(model.mttf().round(1), f"The true MTTF is {truth.mttf()['estimate']:.1f} weeks", sep="\n")

figure, ax = plt.subplots(figsize=(5.5, 3.2), layout="constrained")
ReliabilityCurveDisplay.from_estimator(model, range(121), ax=ax)
ReliabilityCurveDisplay.from_estimator(
    truth, range(121), ax=ax, label="True", color="black", linestyle="--"
)
ax.set(title="Reliability of a new bearing", xlabel="Weeks")
plt.show()
