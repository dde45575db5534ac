"""Units' rows as the estimates see them.

Time is in ticks, a tick being the usual time between two rows in training, so that nothing here
depends on the unit of the user's times.
"""

from dataclasses import dataclass, replace

import numpy as np

from skrel._core.history import running_total
from skrel._core.typing import Array, Bools, Floats, Ints


@dataclass
class Histories:
    #: The sensors' trusted readings, and then the settings and static facts, all on one scale.
    values: Floats
    #: The readings of the columns that have a threshold, in their own units.
    levels: Floats
    #: Since the unit's row before; 0 at its very first.
    gaps: Floats
    #: Since its very first row.
    ages: Floats
    #: Unit i has the rows offsets[i] to offsets[i + 1].
    offsets: Ints
    #: By unit, whether it was first seen in mid-life.
    midlife: Bools

    def __post_init__(self) -> None:
        self.values = np.ascontiguousarray(self.values)

    @property
    def n_units(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> Ints:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def last_rows(self) -> Ints:
        return self.offsets[1:] - 1

    def by_row(self, by_unit: Array) -> Array:
        return by_unit.repeat(self.lengths, axis=0)

    def take(self, units: Ints) -> tuple["Histories", Ints]:
        """These units, and their rows here."""
        return self._pieces(units, self.offsets[units], self.lengths[units])

    def cut(self, units: Ints, skipped: Ints, lengths: Ints) -> tuple["Histories", Ints]:
        """Stretches of these units, as if nothing had been seen before, and their rows here."""
        part, rows = self._pieces(units, self.offsets[units] + skipped, lengths)
        part.gaps[part.offsets[:-1]] = 0
        part.midlife = part.midlife | (skipped > 0)
        return part.aged(np.zeros(len(units))), rows

    def aged(self, memory: Floats) -> "Histories":
        """With ages that carry on from those in ``memory``."""
        return replace(self, ages=running_total(self.gaps, self.offsets, memory))

    def _pieces(self, units: Ints, starts: Ints, lengths: Ints) -> tuple["Histories", Ints]:
        offsets = offsets_of(lengths)
        rows = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)
        columns = self.values[rows], self.levels[rows], self.gaps[rows], self.ages[rows]
        return Histories(*columns, offsets, self.midlife[units]), rows


def offsets_of(lengths: Ints | list[int]) -> Ints:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.intp)
