"""Displays in scikit-learn's manner. They need matplotlib, which the ``plot`` extra installs."""

from skrel.plotting._hazard import (
    CoefficientPathDisplay,
    StateResidualDisplay,
    SurvivalCurveDisplay,
)
from skrel.plotting._hidden import ConvergenceDisplay, SojournDisplay, StatesDisplay
from skrel.plotting._life import IntervalCalibrationDisplay, LifeDisplay, LifeErrorDisplay
from skrel.plotting._markov import (
    ReliabilityCurveDisplay,
    SojournFitDisplay,
    TransitionGraphDisplay,
)

__all__ = [
    "CoefficientPathDisplay",
    "ConvergenceDisplay",
    "IntervalCalibrationDisplay",
    "LifeDisplay",
    "LifeErrorDisplay",
    "ReliabilityCurveDisplay",
    "SojournDisplay",
    "SojournFitDisplay",
    "StateResidualDisplay",
    "StatesDisplay",
    "SurvivalCurveDisplay",
    "TransitionGraphDisplay",
]
