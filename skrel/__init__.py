"""Remaining useful life and reliability models as scikit-learn estimators."""

import sys as _sys

from skrel import (
    _format1,
    datasets,
    durations,
    emissions,
    hazard,
    maintenance,
    metrics,
    model_selection,
    ngss,
    plotting,
    preprocessing,
    rul,
)
from skrel._core.persistence import FormatStamp, skops_trusted_types
from skrel._core.persistence import publish_names as _publish_names
from skrel._core.reading_warning import ReadingWarning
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

__version__ = "0.2.0"

__all__ = [
    "DynamicHazardClassifier",
    "FleetMonitor",
    "FormatStamp",
    "HybridSemiMarkovHMM",
    "MarkovChain",
    "NGSSRegressor",
    "PiecewiseExponentialHazard",
    "RULRegressor",
    "ReadingWarning",
    "SemiMarkovReliability",
    "datasets",
    "durations",
    "emissions",
    "hazard",
    "maintenance",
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

_publish_names(
    _sys.modules[__name__],
    durations,
    emissions,
    maintenance,
    metrics,
    model_selection,
    ngss,
    preprocessing,
    rul,
)
_format1.install()
