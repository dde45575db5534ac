"""Measures of life predictions, and scorers that reach them through Pipelines and searches.

``_life`` has the measures that need the true life, ``_censored`` those that also count running
units, ``_prognostics`` those that follow a unit through time, and ``_states`` one for states.
"""

from skrel.metrics._censored import brier_score, concordance_index
from skrel.metrics._life import crps, interval_coverage, interval_score, interval_width, nasa_score
from skrel.metrics._prognostics import alpha_lambda_accuracy, prognostic_horizon, relative_accuracy
from skrel.metrics._scorers import LifeScorer, make_life_scorer
from skrel.metrics._states import state_homogeneity

__all__ = [
    "LifeScorer",
    "alpha_lambda_accuracy",
    "brier_score",
    "concordance_index",
    "crps",
    "interval_coverage",
    "interval_score",
    "interval_width",
    "make_life_scorer",
    "nasa_score",
    "prognostic_horizon",
    "relative_accuracy",
    "state_homogeneity",
]
