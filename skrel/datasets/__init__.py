"""Run-to-failure data: NASA's C-MAPSS turbofans and simulated fleets.

``fetch_cmapss`` finds or downloads the turbofan files, and ``read_cmapss`` parses one of them.
``make_degradation`` simulates wear and the instruments that read it, and ``make_drifting_hazard``
simulates events.
"""

from skrel.datasets._degradation import make_degradation
from skrel.datasets._drifting_hazard import make_drifting_hazard
from skrel.datasets._fetch import fetch_cmapss
from skrel.datasets._plant import make_plant
from skrel.datasets._read import read_cmapss

__all__ = ["fetch_cmapss", "make_degradation", "make_drifting_hazard", "make_plant", "read_cmapss"]
