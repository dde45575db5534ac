"""Measures of life predictions, and scorers that reach them through Pipelines and searches."""

from skrel.metrics._life import crps, interval_coverage, interval_score, interval_width, nasa_score
from skrel.metrics._scorers import LifeScorer, make_life_scorer
from skrel.metrics._states import state_homogeneity

__all__ = [
    "LifeScorer",
    "crps",
    "interval_coverage",
    "interval_score",
    "interval_width",
    "make_life_scorer",
    "nasa_score",
    "state_homogeneity",
]
