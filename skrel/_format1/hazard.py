"""Upgrades for DynamicHazardClassifier."""

import numpy as np

from skrel._format1.migration import State, upgrades
from skrel.hazard import DynamicHazardClassifier
from skrel.hazard._fitting.settings import FitSettings
from skrel.hazard._state.layout import StateLayout
from skrel.hazard._state.path import Dynamics


@upgrades(DynamicHazardClassifier)
def _model(state: State) -> None:
    # A fitted model goes on building its risk sets as it did, through its settings. A refit is
    # rid of their bias.
    state.setdefault("partial_periods", "weight")
    state.setdefault("as_of", None)
    if "_timeline" in state:
        state.setdefault("_present", float(state["n_periods_"]))
        state["_timeline"].set_life_clock(state["_schema"])


@upgrades(FitSettings)
def _settings(state: State) -> None:
    if "diagonal" in state:
        state["covariance_type"] = "diag" if state.pop("diagonal") else "full"
        state.update(static_intercept=False, keeps_partial=False)


@upgrades(StateLayout)
def _layout(state: State) -> None:
    state.setdefault("static_intercept", False)


@upgrades(Dynamics)
def _dynamics(state: State) -> None:
    state.setdefault("loading", np.eye(len(state["transition"]), len(state["step_cov"])))
