"""What one step of a monitored model remembers of each unit."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from skrel._core.typing import Floats

#: Each record opens with the unit's last stamp.
STAMP = 2


class Ledger:
    """Fixed-size records by unit. Each is its own array, so no call ever copies the fleet."""

    def __init__(self, blank: Floats) -> None:
        self.blank = np.concatenate([np.full(STAMP, np.nan), blank])
        self.records: dict[Hashable, Floats] = {}

    def fetch(self, units: Iterable[Hashable]) -> tuple[Floats, Floats]:
        """Copies of the units' last stamps (NaN if new) and of their memory."""
        records = np.array([self.records.get(unit, self.blank) for unit in units])
        return records[:, :STAMP], np.ascontiguousarray(records[:, STAMP:])

    def store(self, units: Iterable[Hashable], stamps: Floats, memory: Floats) -> None:
        records = np.concatenate((stamps, memory), axis=1)
        self.records.update(zip(units, map(np.ndarray.copy, records), strict=True))

    def export(self) -> dict[str, Any]:
        """A snapshot in lists and arrays."""
        records = np.array(list(self.records.values()))
        return {"blank": self.blank[STAMP:], "units": list(self.records), "records": records}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Ledger":
        ledger = cls(saved["blank"])
        ledger.records = dict(zip(saved["units"], map(np.array, saved["records"]), strict=True))
        return ledger
