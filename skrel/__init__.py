"""Remaining useful life and reliability models as scikit-learn estimators."""

from skrel import datasets, durations, emissions, model_selection, preprocessing
from skrel.hsmm import HybridSemiMarkovHMM

__version__ = "0.1.0"

__all__ = [
    "HybridSemiMarkovHMM",
    "datasets",
    "durations",
    "emissions",
    "model_selection",
    "preprocessing",
]
