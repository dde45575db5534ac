"""Causal transformers for long tables. They keep the id and time columns."""

from skrel.preprocessing._baseline import BaselineRemover
from skrel.preprocessing._history import HistoryFeatures
from skrel.preprocessing._regime_scaler import RegimeScaler

__all__ = ["BaselineRemover", "HistoryFeatures", "RegimeScaler"]
