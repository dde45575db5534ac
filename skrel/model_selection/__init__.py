"""Splitters that read ids and times from ``X``, and a way to cut histories short for testing."""

from skrel.model_selection._cutting import cut_histories
from skrel.model_selection._forward import ForwardTimeSplit
from skrel.model_selection._stratified_folds import StratifiedUnitKFold
from skrel.model_selection._unit_folds import UnitKFold

__all__ = ["ForwardTimeSplit", "StratifiedUnitKFold", "UnitKFold", "cut_histories"]
