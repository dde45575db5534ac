"""What an estimator offers so that FleetMonitor can feed it a few rows at a time."""

from typing import Protocol

from skrel._core.typing import Floats
from skrel._panel._panel import Panel


class Stream(Protocol):
    """Returned by an estimator's ``_open_stream(levels)``, where levels bound the interval.

    A stream keeps nothing about units: all of that is in a fixed-size row of numbers per unit,
    which the monitor owns and saves. The layout of that row is part of the saved format.
    """

    #: The memory of a unit before its first row.
    blank: Floats

    def advance(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        """Life, lower and upper bound for the panel's sorted rows, of shape (n_rows, 3).

        ``memory`` has a row per unit of the panel and is updated in place; the monitor discards
        it if this raises. ``previous`` is as in ``Panel.gaps``.
        """
