"""A table's rows sorted by unit and time, and the same rows spread over the time grid."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from skrel._core.typing import Array, Bools, ColumnKey, Floats, Ints
from skrel._panel._clock import Clock
from skrel._panel._frames import Table

#: Most steps between two successive rows of a unit.
MAX_GAP = 100_000
#: Most skipped steps in a table: this many, or MAX_SKIPPED_PER_ROW for each row if that is more.
MAX_SKIPPED = 2_000_000
MAX_SKIPPED_PER_ROW = 50


@dataclass
class Grid:
    """One row of ``values`` per unit per step. A skipped step is a row of NaN."""

    values: Floats
    #: Unit i has the steps offsets[i] to offsets[i + 1].
    offsets: Ints
    units: Array
    #: The step of each of the caller's rows: ``result[grid.rows]`` is in the caller's order.
    rows: Ints

    @property
    def lengths(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def ages(self) -> Ints:
        """Steps since the unit's first."""
        return np.arange(len(self.values)) - np.repeat(self.offsets[:-1], self.lengths)

    def unit_at(self, step: int) -> Hashable:
        return self.units[np.searchsorted(self.offsets, step, side="right") - 1]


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

    @property
    def lengths(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def last_rows(self) -> Ints:
        return self.offsets[1:] - 1

    @property
    def codes(self) -> Ints:
        """The index into ``units`` of each sorted row."""
        return np.repeat(np.arange(len(self.units)), self.lengths)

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
        earlier = np.roll(self.stamps, 1, axis=0)
        earlier[self.offsets[:-1]] = np.nan if previous is None else previous
        follows = np.flatnonzero(~np.isnan(earlier[:, 0]))
        gaps = np.ones(len(earlier))
        gaps[follows] = self.clock.steps_between(earlier[follows], self.stamps[follows])
        return gaps

    def on_grid(self, previous: Floats | None = None) -> Grid:
        """Spreads the rows over whole steps. With ``previous``, units may open with a gap."""
        steps = np.cumsum(self._whole_gaps(previous)) - 1
        values = self.values
        if steps[-1] >= len(values):
            values = np.full((steps[-1] + 1, values.shape[1]), np.nan)
            values[steps] = self.values
        offsets = np.concatenate([[0], steps[self.last_rows] + 1]).astype(np.intp)
        return Grid(values, offsets, self.units, self.restore(steps))

    def _whole_gaps(self, previous: Floats | None) -> Ints:
        gaps = self.gaps(previous)
        off_grid = np.flatnonzero(gaps != np.round(gaps))
        if off_grid.size:
            raise ValueError(
                f"The row of {self.describe(off_grid[0])} is off the time grid: it comes "
                f"{gaps[off_grid[0]]:.6g} steps of {self.clock.step} after the row before. "
                "Round or resample the times to a regular step, or set time_step."
            )
        allowed = max(MAX_SKIPPED, MAX_SKIPPED_PER_ROW * len(gaps))
        if gaps.max() > MAX_GAP or gaps.sum() - len(gaps) > allowed:
            raise ValueError(
                f"The row of {self.describe(int(gaps.argmax()))} follows a gap of "
                f"{gaps.max():,.0f} steps of {self.clock.step}. The limits are {MAX_GAP:,} for one "
                f"gap and {allowed:,} skipped steps in all. Correct the time, or use a longer step."
            )
        return gaps.astype(np.intp)
