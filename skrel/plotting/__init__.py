"""Displays in scikit-learn's manner. They need matplotlib, which the ``plot`` extra installs."""

from skrel.plotting._hidden import ConvergenceDisplay, SojournDisplay, StatesDisplay
from skrel.plotting._life import IntervalCalibrationDisplay, LifeDisplay, LifeErrorDisplay

__all__ = [
    "ConvergenceDisplay",
    "IntervalCalibrationDisplay",
    "LifeDisplay",
    "LifeErrorDisplay",
    "SojournDisplay",
    "StatesDisplay",
]
