"""Remaining useful life and reliability models as scikit-learn estimators."""

from skrel import (
    datasets,
    durations,
    emissions,
    hazard,
    metrics,
    model_selection,
    plotting,
    preprocessing,
)
from skrel._core.persistence import skops_trusted_types
from skrel._life_methods import (
    predict_interval,
    predict_quantiles,
    predict_rul,
    predict_survival_function,
)
from skrel.hazard import DynamicHazardClassifier
from skrel.hsmm import HybridSemiMarkovHMM
from skrel.markov import MarkovChain, SemiMarkovReliability
from skrel.ngss import NGSSRegressor, PiecewiseExponentialHazard
from skrel.rul import RULRegressor
from skrel.streaming import FleetMonitor

__version__ = "0.1.0"

__all__ = [
    "DynamicHazardClassifier",
    "FleetMonitor",
    "HybridSemiMarkovHMM",
    "MarkovChain",
    "NGSSRegressor",
    "PiecewiseExponentialHazard",
    "RULRegressor",
    "SemiMarkovReliability",
    "datasets",
    "durations",
    "emissions",
    "hazard",
    "metrics",
    "model_selection",
    "plotting",
    "predict_interval",
    "predict_quantiles",
    "predict_rul",
    "predict_survival_function",
    "preprocessing",
    "skops_trusted_types",
]
