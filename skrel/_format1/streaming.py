"""Monitors and scorers of format 1."""

from skrel._format1.migration import State, upgrades
from skrel.metrics import LifeScorer
from skrel.streaming import FleetMonitor


@upgrades(FleetMonitor)
def _monitor(state: State) -> None:
    state.setdefault("status", False)


@upgrades(LifeScorer)
def _scorer(state: State) -> None:
    state.setdefault("horizon", None)
    state.setdefault("weight_request", None)
