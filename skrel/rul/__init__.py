"""Remaining useful life from sensor histories."""

from skrel.rul._network import AveragedNetwork
from skrel.rul._regressor import RULRegressor

__all__ = ["AveragedNetwork", "RULRegressor"]
