"""Upgrades for RULRegressor and the transformers.

An old regressor keeps its own way of predicting, so that it gives the same numbers.
"""

from skrel._format1.migration import State, rename, upgrades
from skrel._format1.rul.predictor import OldPredictor
from skrel.preprocessing import RegimeScaler
from skrel.rul import AveragedNetwork, RULRegressor
from skrel.rul._estimates import Refinement
from skrel.rul._indices import HealthIndices


@upgrades(RULRegressor)
def _regressor(state: State) -> None:
    state.setdefault("static_cols", None)
    state.setdefault("threshold", None)
    if "_stages" in state:
        parts = state["regime_scaler_"], state.pop("_indices"), state.pop("_stages")
        midlife_col = state["_schema"].reserved["midlife_col"]
        state.update(_predictor=OldPredictor(*parts, midlife_col, state["max_rul_"]), _folds=None)


@upgrades(HealthIndices)
def _indices(state: State) -> None:
    rename(state, faint="drifts_little")


@upgrades(Refinement)
def _refinement(state: State) -> None:
    rename(state, pivot="life_offset")


@upgrades(AveragedNetwork)
def _network(state: State) -> None:
    if "coefs_" in state:
        state.setdefault("n_features_in_", len(state["coefs_"][0]))


@upgrades(RegimeScaler)
def _scaler(state: State) -> None:
    if "_regimes" in state:
        state.setdefault("_between", None)
