"""State space models with a gamma level, whose likelihood is exact."""

from skrel.ngss._hazard import PiecewiseExponentialHazard
from skrel.ngss._posterior import Posterior
from skrel.ngss._regressor import NGSSRegressor

__all__ = ["NGSSRegressor", "PiecewiseExponentialHazard", "Posterior"]
