"""Upgrades for the observed chains."""

from skrel._format1.migration import State, upgrades
from skrel.markov import SemiMarkovReliability
from skrel.markov._records.schema import RecordSchema


@upgrades(SemiMarkovReliability)
def _without_covariates_or_inspections(state: State) -> None:
    added = ["covariate_cols", "transitions", "timed_states"]
    for name in added + ["_hazards", "_visit_rules"] * ("_chain" in state):
        state.setdefault(name, None)


@upgrades(RecordSchema)
def _dropping_short_stays(state: State) -> None:
    state.setdefault("keeps_short_stays", False)
    state.setdefault("covariates", None)
