"""Distributions of the readings given the hidden state."""

from skrel.emissions._base import Emission
from skrel.emissions._gaussian import Gaussian

__all__ = ["Emission", "Gaussian"]
