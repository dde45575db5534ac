"""Discrete-time hazard regression whose coefficients drift."""

from skrel.hazard._model import DynamicHazardClassifier
from skrel.hazard._person_period import make_person_period

__all__ = ["DynamicHazardClassifier", "make_person_period"]
