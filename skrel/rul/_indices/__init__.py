"""Health indices: the few directions in which sensors drift with wear, and copies of units in them.

``_cleaning`` tames spikes and fills missing cells, ``_health`` finds the directions, and
``_simulation`` replays units at other speeds, with curves from ``_smoothing``.
"""

from skrel.rul._indices._health import HealthIndices
from skrel.rul._indices._simulation import Simulator, Trajectory

__all__ = ["HealthIndices", "Simulator", "Trajectory"]
