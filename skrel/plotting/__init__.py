"""Displays in scikit-learn's manner. They need matplotlib: ``pip install "skrel[plot]"``."""

from skrel.plotting._life import LifeDisplay

__all__ = ["LifeDisplay"]
