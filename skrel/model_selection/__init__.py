"""Splitters that read unit ids from ``X``, so that no unit is cut apart."""

from skrel.model_selection._cutting import cut_histories
from skrel.model_selection._unit_folds import UnitKFold

__all__ = ["UnitKFold", "cut_histories"]
