"""What one step of a monitored model remembers of each unit."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from skrel._core.typing import Floats

#: A saved record opens with the unit's last stamp.
STAMP = 2


class Ledger:
    """Fixed-size records in one table, so that a call copies its own units' rows and no more.

    The table grows by half when it is full. Its first row is the record of a unit not yet met.
    """

    def __init__(self, initial_memory: Floats) -> None:
        self._stamps, self._memory = np.full((1, STAMP), np.nan), np.array([initial_memory], float)
        self._free: list[int] = []
        self._scratch = self._memory[:0].copy()
        #: Each unit's row.
        self.rows: dict[Hashable, int] = {}

    def fetch(self, units: Iterable[Hashable]) -> tuple[Floats, Floats]:
        """Copies of the units' last stamps (NaN if new) and, until the next call, their memory."""
        rows = np.array([self.rows.get(unit, 0) for unit in units])
        if len(rows) > len(self._scratch):  # fresh pages would cost more than the copy itself
            self._scratch = np.empty((len(rows), self._memory.shape[1]))
        memory = self._memory.take(rows, axis=0, out=self._scratch[: len(rows)], mode="clip")
        return self._stamps.take(rows, axis=0), memory

    def store(self, units: Iterable[Hashable], stamps: Floats, memory: Floats) -> None:
        rows = np.array([self.rows.get(unit) or self._add(unit) for unit in units], dtype=np.intp)
        self._stamps[rows], self._memory[rows] = stamps, memory

    def reset(self, unit: Hashable) -> None:
        self.store([unit], self._stamps[:1], self._memory[:1])

    def drop(self, unit: Hashable) -> None:
        """Its row goes to the next new unit."""
        if unit in self.rows:
            self._free.append(self.rows.pop(unit))

    def export(self) -> dict[str, Any]:
        """A snapshot in lists and arrays."""
        rows = list(self.rows.values())
        records = np.hstack([self._stamps[rows], self._memory[rows]])
        return {"blank": self._memory[0].copy(), "units": list(self.rows), "records": records}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Ledger":
        ledger = cls(saved["blank"])
        if saved["units"]:
            ledger.store(saved["units"], *np.hsplit(saved["records"], [STAMP]))
        return ledger

    def _add(self, unit: Hashable) -> int:
        if not self._free:
            size, more = len(self._stamps), 1 + len(self._stamps) // 2
            self._stamps = np.vstack([self._stamps, np.empty((more, STAMP))])
            self._memory = np.vstack([self._memory, np.empty((more, self._memory.shape[1]))])
            self._free = list(range(size + more - 1, size - 1, -1))
        row = self.rows[unit] = self._free.pop()
        return row
