"""A table's rows, sorted by unit and time."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from skrel._core.typing import Array, Bools, ColumnKey, Floats, Ints
from skrel._panel._clock import Clock
from skrel._panel._frames import Table
from skrel._panel._grid import Grid, spread


@dataclass
class Panel:
    """The rows of a table, sorted by unit and then by time."""

    table: Table
    values: Floats
    #: Unit i has the sorted rows offsets[i] to offsets[i + 1].
    offsets: Ints
    #: Ids in ascending order; ``[None]`` without a unit column.
    units: Array
    #: The caller's row for each sorted row: ``y[panel.order]`` is sorted like ``values``.
    order: Ints
    #: See ``Times``. Without a time column they count each unit's rows from 0.
    stamps: Floats
    clock: Clock
    time_position: int | None
    #: The positions in the table of the columns of ``values``.
    features: Sequence[int] = ()

    @property
    def lengths(self) -> Ints:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def last_rows(self) -> Ints:
        return self.offsets[1:] - 1

    @property
    def codes(self) -> Ints:
        """The index into ``units`` of each sorted row."""
        return np.repeat(np.arange(len(self.units)), self.lengths)

    @property
    def follows(self) -> Bools:
        """Whether each sorted row follows another of its unit."""
        follows = np.ones(len(self.order), dtype=bool)
        follows[self.offsets[:-1]] = False
        return follows

    def unit_at(self, row: int) -> Hashable:
        return self.units[np.searchsorted(self.offsets, row, side="right") - 1]

    def describe(self, row: int) -> str:
        """Words for a sorted row, for error messages."""
        unit = self.unit_at(row)
        who = "the sequence" if unit is None else f"unit {unit!r}"
        if self.time_position is None:
            return f"{who} at row {self.order[row]}"
        time = self.table.cell(int(self.order[row]), self.time_position)
        return f"{who} at {self.table.name(self.time_position)!r} = {time}"

    def restore(self, result: Array) -> Array:
        """A result for the sorted rows, in the caller's row order."""
        restored = np.empty_like(result)
        restored[self.order] = result
        return restored

    def rows_of(self, unit: Hashable) -> tuple[Hashable, Ints]:
        """A unit, or the first for None, and its rows in the caller's table in order of time."""
        known = self.units.tolist()
        if unit is not None and unit not in known:
            raise ValueError(f"X has no unit {unit!r}; its ids look like {known[0]!r}.")
        index = 0 if unit is None else known.index(unit)
        return known[index], self.order[self.offsets[index] : self.offsets[index + 1]]

    def time_axis(self, rows: Ints) -> tuple[Array, str]:
        """The times of some of the caller's rows as a plot takes them, and a label."""
        if self.time_position is None:
            return self.restore(self.stamps[:, 0])[rows], "Step"
        return self.table.axis(self.time_position)[rows], str(self.table.name(self.time_position))

    def first_flags(self, key: ColumnKey, parameter: str) -> Bools:
        """A true-or-false column at each unit's first row."""
        return self.table.flags(self.table.locate(key, parameter))[self.order[self.offsets[:-1]]]

    def require_after(
        self, previous: Floats, remedy: str = "reset the unit and replay its rows"
    ) -> None:
        """Raises unless each unit's rows come after its stamp in ``previous``."""
        if len(self.stamps) == 1 and not self.stamps[0, 0] <= previous[0, 0]:
            return
        late = self.offsets[:-1][self.stamps[self.offsets[:-1], 0] <= previous[:, 0]]
        if late.size:
            raise ValueError(
                f"The row of {self.describe(late[0])} is late or repeated: it does not come after "
                f"the last row seen for that unit. Drop it, or {remedy}."
            )

    def gaps(self, previous: Floats | None = None) -> Floats:
        """Steps since the unit's row before, which need not be whole; 1 at its first row.

        ``previous`` holds each unit's last stamp before this table, or NaN for a new unit.
        """
        if previous is not None:
            self.require_after(previous)
        if len(self.stamps) == 1:  # a monitor's usual call
            if previous is None or np.isnan(previous[0, 0]):
                return np.ones(1)
            return self.clock.steps_between(previous, self.stamps)
        earlier, first = np.roll(self.stamps, 1, axis=0), self.offsets[:-1]
        earlier[first] = np.nan if previous is None else previous
        new = first[np.isnan(earlier[first, 0])]
        earlier[new] = self.stamps[new]
        gaps = self.clock.steps_between(earlier, self.stamps)
        gaps[new] = 1
        return gaps

    def on_grid(self, previous: Floats | None = None) -> Grid:
        """Spreads the rows over whole steps, or if the clock ``snaps`` over the nearest ones.

        With ``previous``, units may open with a gap, and snapping is left to ``SnappingStream``.
        """
        return spread(self, previous)
