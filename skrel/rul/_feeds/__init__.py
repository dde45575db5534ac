"""Whether the readings can be trusted, and what is lost when they cannot.

``_guard`` checks each reading, ``_loss`` fills in for lost sensors and says how much they mattered,
``_findings`` puts that into words, and ``_comparison`` compares a whole fleet with training.
"""

from skrel.rul._feeds._comparison import FleetProfile
from skrel.rul._feeds._findings import Findings, Status
from skrel.rul._feeds._guard import Checked, Guard
from skrel.rul._feeds._loss import LostSensors

__all__ = ["Checked", "Findings", "FleetProfile", "Guard", "LostSensors", "Status"]
