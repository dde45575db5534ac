"""
Reliability from a record of states
===================================

This is the waste treatment of a textile factory (Barbu and Limnios, 2008), in hours.
When the treatment unit fails, a buffer tank takes the waste. If the tank fills before the repair,
production stops. We fit a simulated record and compare the fit with the model behind it.
"""

import matplotlib.pyplot as plt
import numpy as np

from skrel import SemiMarkovReliability
from skrel.durations import Geometric, Weibull
from skrel.plotting import ReliabilityCurveDisplay, SojournFitDisplay, TransitionGraphDisplay

columns = {"up_states": ["treating", "buffering"], "time_col": "hour", "state_col": "state"}
factory = SemiMarkovReliability.from_params(
    states=["treating", "buffering", "stopped"],
    startprob=[1, 0, 0],
    transmat=[[0, 1, 0], [0.95, 0, 0.05], [1, 0, 0]],
    sojourn={
        ("treating", "buffering"): Geometric(0.8),
        ("buffering", "treating"): Weibull.from_discrete(0.3, 0.5),
        ("buffering", "stopped"): Weibull.from_discrete(0.5, 0.7),
        ("stopped", "treating"): Weibull.from_discrete(0.6, 0.9),
    },
    **columns,
)
record = factory.sample(n_steps=2 * 8_760, random_state=0)  # two years
model = SemiMarkovReliability(sojourn="discrete_weibull", states=factory.states_, **columns)
model.fit(record)

print(model.summary().to_string())
for name in ("mttf", "mttr"):
    fitted, true = getattr(model, name)(), getattr(factory, name)()["estimate"]
    print(
        f"{name.upper()}: {fitted['estimate']:.1f} hours, 95% interval {fitted['lower']:.1f} to "
        f"{fitted['upper']:.1f}; the true value is {true:.1f}"
    )

figure, (graph, *panels) = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
TransitionGraphDisplay.from_estimator(model, ax=graph)
graph.set_title("Fitted transitions")
for ax, curve, last in zip(panels, ("reliability", "availability"), (250, 40), strict=True):
    hours = np.arange(last + 1)
    ReliabilityCurveDisplay.from_estimator(model, hours, curve=curve, ax=ax)
    ReliabilityCurveDisplay.from_estimator(
        factory, hours, curve=curve, ax=ax, label="True", color="black", linestyle="--"
    )
    ax.set(title=curve.capitalize(), xlabel="Hours", ylabel="Probability")
panels[1].get_legend().remove()

SojournFitDisplay.from_estimator(model)
plt.show()
