"""Run-to-failure data: NASA's C-MAPSS turbofans and simulated fleets."""

from skrel.datasets._degradation import make_degradation
from skrel.datasets._drifting_hazard import make_drifting_hazard
from skrel.datasets._fetch import fetch_cmapss
from skrel.datasets._read import read_cmapss

__all__ = ["fetch_cmapss", "make_degradation", "make_drifting_hazard", "read_cmapss"]
