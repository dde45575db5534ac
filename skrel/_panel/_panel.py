"""A table's rows, sorted by unit and time."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from skrel._core.typing import Array, Bools, ColumnKey, Floats, Ints
from skrel._core.warning import warn
from skrel._panel._clock import Clock
from skrel._panel._frames import Table
from skrel._panel._grid import PLACE_SIZE, Grid, snapped_gaps

#: Most steps between two successive rows of a unit.
MAX_GAP = 100_000
#: Most skipped steps in a table: this many, or MAX_SKIPPED_PER_ROW for each row if that is more.
MAX_SKIPPED = 2_000_000
MAX_SKIPPED_PER_ROW = 50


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
        if self.clock.snaps and previous is None:
            gaps = self.snapped_gaps(np.full((len(self.units), PLACE_SIZE), np.nan))
        else:
            gaps = self._whole_gaps(previous)
        steps, values, surplus = np.cumsum(gaps.astype(np.intp)) - 1, self.values, None
        if (gaps != 1).any():
            values = np.full((steps[-1] + 1, values.shape[1]), np.nan)
            values[steps[gaps > 0]] = self.values if gaps.all() else self.values[gaps > 0]
        if not gaps.all():
            surplus = self.restore(gaps == 0)
        if 2 * np.count_nonzero(gaps) < len(gaps):
            warn(
                f"Most rows share a step of {self.clock.step} with an earlier row, and only the "
                "first in each step is read. Use a shorter time_step, or average each step's rows."
            )
        rows = np.zeros(self.order.max() + 1, dtype=np.intp)  # a stream's panel may leave rows out
        rows[self.order] = steps
        offsets = np.concatenate([[0], steps[self.last_rows] + 1]).astype(np.intp)
        return Grid(values, offsets, self.units, rows, surplus)

    def snapped_gaps(self, place: Floats) -> Floats:
        return self._within_limits(snapped_gaps(self.clock, self.stamps, self.offsets, place))

    def _whole_gaps(self, previous: Floats | None) -> Floats:
        gaps = self.gaps(previous)
        off_grid = np.flatnonzero(gaps != np.round(gaps))
        if off_grid.size:
            raise ValueError(
                f"The row of {self.describe(off_grid[0])} is off the time grid: it comes "
                f"{gaps[off_grid[0]]:.6g} steps of {self.clock.step} after the row before. Round "
                f"the times, or fit with time_step={self.clock.frequency!r}, which moves each row "
                "to its nearest step."
            )
        return self._within_limits(gaps)

    def _within_limits(self, gaps: Floats) -> Floats:
        allowed = max(MAX_SKIPPED, MAX_SKIPPED_PER_ROW * len(gaps))
        if not gaps.max() <= MAX_GAP or gaps.sum() - len(gaps) > allowed:
            raise ValueError(
                f"The row of {self.describe(int(gaps.argmax()))} follows a gap of "
                f"{gaps.max():,.0f} steps of {self.clock.step}. The limits are {MAX_GAP:,} for one "
                f"gap and {allowed:,} skipped steps in all. Correct the time, or use a longer step."
            )
        return gaps
