"""Format-1 gamma-level models. Their hazards had no trend, and their bands no parameter error."""

import numpy as np

from skrel._format1.migration import State, upgrades
from skrel.ngss import NGSSRegressor, PiecewiseExponentialHazard
from skrel.ngss._survival.baseline import StepBaseline
from skrel.ngss._survival.grid import AgeGrid


@upgrades(NGSSRegressor)
def _regressor(state: State) -> None:
    state.setdefault("params_init", None)


@upgrades(StepBaseline)
def _baseline(state: State) -> None:
    state.setdefault("log_trends", np.zeros((len(state["coefs"]), len(state["starts"]))))


@upgrades(PiecewiseExponentialHazard)
def _hazard(state: State) -> None:
    for name, default in {
        "grid": "auto",
        "trend": "auto",
        "alpha": 0.0,
        "params_init": None,
    }.items():
        state.setdefault(name, default)
    if "_last_time" in state:
        breaks, last_age = state["breaks_"], state.pop("_last_time")
        grid = AgeGrid(breaks, np.ones(len(breaks) + 1), last_age, bool(state["width_discount"]))
        state.update(_grid=grid, _error=None, weibull_shape_=1.0)
