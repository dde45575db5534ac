"""Upgrades for the hidden model, its emissions and duration laws."""

from skrel._format1.migration import State, upgrades
from skrel.hsmm import HybridSemiMarkovHMM


@upgrades(HybridSemiMarkovHMM)
def _hidden_model(state: State) -> None:
    if "startprob_" in state:
        state.setdefault("_evidence", None)
        state.setdefault("_states_are_readings", False)
