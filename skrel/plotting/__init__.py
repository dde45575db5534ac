"""Displays in scikit-learn's manner. They need matplotlib, which the ``plot`` extra installs.

Each family of models has its module. ``_life`` and ``_maintenance`` serve every model of life.
"""

from skrel.plotting._hazard import (
    CoefficientPathDisplay,
    StateResidualDisplay,
    SurvivalCurveDisplay,
)
from skrel.plotting._hidden import ConvergenceDisplay, SojournDisplay, StatesDisplay
from skrel.plotting._life import IntervalCalibrationDisplay, LifeDisplay, LifeErrorDisplay
from skrel.plotting._maintenance import FailureForecastDisplay, FleetDisplay
from skrel.plotting._markov import (
    ReliabilityCurveDisplay,
    SojournFitDisplay,
    TransitionGraphDisplay,
)
from skrel.plotting._ngss_checks import PosteriorDisplay, ResidualDisplay
from skrel.plotting._ngss_series import (
    ForecastDisplay,
    SeriesDisplay,
    StepHazardDisplay,
    VolatilityDisplay,
)

__all__ = [
    "CoefficientPathDisplay",
    "ConvergenceDisplay",
    "FailureForecastDisplay",
    "FleetDisplay",
    "ForecastDisplay",
    "IntervalCalibrationDisplay",
    "LifeDisplay",
    "LifeErrorDisplay",
    "PosteriorDisplay",
    "ReliabilityCurveDisplay",
    "ResidualDisplay",
    "SeriesDisplay",
    "SojournDisplay",
    "SojournFitDisplay",
    "StateResidualDisplay",
    "StatesDisplay",
    "StepHazardDisplay",
    "SurvivalCurveDisplay",
    "TransitionGraphDisplay",
    "VolatilityDisplay",
]
