"""Spreads a panel's rows over whole steps, in a batch or in a stream."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from skrel._core.typing import Array, Bools, Floats, Ints
from skrel._core.warning import warn
from skrel._panel._clock import Clock

if TYPE_CHECKING:
    from skrel._panel._panel import Panel
    from skrel._panel._schema import Schema

#: Most steps between two successive rows of a unit.
MAX_GAP = 100_000
#: Most skipped steps in a table: this many, or MAX_SKIPPED_PER_ROW for each row if that is more.
MAX_SKIPPED = 2_000_000
MAX_SKIPPED_PER_ROW = 50
#: What snapping remembers of a unit: its first stamp, and the step of its latest row.
_ORIGIN, _LATEST, _PLACE_SIZE = slice(0, 2), 2, 3


@dataclass
class Grid:
    """One row of ``values`` per unit per step. A skipped step is a row of NaN."""

    values: Floats
    #: Unit i has the steps offsets[i] to offsets[i + 1].
    offsets: Ints
    units: Array
    #: The step of each of the caller's rows: ``result[grid.rows]`` is in the caller's order.
    rows: Ints
    #: The caller's rows that snapped to a step after its first row. Their readings are not in
    #: ``values``, since the first row's result must not depend on them.
    surplus: Bools | None = None

    @property
    def lengths(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def ages(self) -> Ints:
        """Steps since the unit's first."""
        return np.arange(len(self.values)) - np.repeat(self.offsets[:-1], self.lengths)

    def unit_at(self, step: int) -> Hashable:
        return self.units[np.searchsorted(self.offsets, step, side="right") - 1]


def spread(panel: "Panel", previous: Floats | None) -> Grid:
    if panel.clock.snaps and previous is None:
        gaps = _snapped_gaps(panel, np.full((len(panel.units), _PLACE_SIZE), np.nan))
    else:
        gaps = _exact_gaps(panel, previous)
    _check_limits(panel, gaps)
    steps, values, surplus = np.cumsum(gaps.astype(np.intp)) - 1, panel.values, None
    if (gaps != 1).any():
        values = np.full((steps[-1] + 1, values.shape[1]), np.nan)
        values[steps[gaps > 0]] = panel.values if gaps.all() else panel.values[gaps > 0]
    if not gaps.all():
        surplus = panel.restore(gaps == 0)
        _warn_of_surplus(panel, surplus)
    rows = np.zeros(panel.order.max() + 1, dtype=np.intp)  # a stream's panel may leave rows out
    rows[panel.order] = steps
    offsets = np.concatenate([[0], steps[panel.last_rows] + 1]).astype(np.intp)
    return Grid(values, offsets, panel.units, rows, surplus)


class SnappingStream:
    """Makes a ``Stream`` that calls ``on_grid`` agree with a batch when the clock snaps.

    The inner stream sees only the first row of each step, exactly on the grid. A unit's memory is
    its place on its grid, its latest result of ``n_results`` numbers, and the inner stream's.
    """

    def __init__(self, inner: Any, n_results: int) -> None:
        self._inner, self._bounds = inner, [_PLACE_SIZE, _PLACE_SIZE + n_results]
        self.blank = np.concatenate([np.full(self._bounds[1], np.nan), inner.blank])

    @classmethod
    def around(cls, inner: Any, schema: "Schema", n_results: int) -> Any:
        """The stream that a model with this schema needs, which may be ``inner`` itself."""
        snaps = schema.time_col is not None and schema.life_clock.snaps
        return cls(inner, n_results) if snaps else inner

    def advance(self, panel: "Panel", memory: Floats, previous: Floats | None) -> Floats:
        place, latest, inner_memory = np.hsplit(memory, self._bounds)
        if previous is not None:
            panel.require_after(previous)
        gaps = _snapped_gaps(panel, place)
        _check_limits(panel, gaps)
        firsts, codes = np.flatnonzero(gaps), panel.codes
        results = latest[codes]
        if firsts.size:
            moved, starts = np.unique(codes[firsts], return_index=True)
            size = panel.clock.life_per_step
            stamps = np.cumsum(gaps)[firsts, None].repeat(2, axis=1)
            exact = replace(
                panel,
                values=panel.values[firsts],
                offsets=np.append(starts, len(firsts)),
                units=panel.units[moved],
                order=panel.order[firsts],
                stamps=size * stamps,
                clock=Clock(size=size),
            )
            carried, before = inner_memory[moved], stamps[starts] - gaps[firsts[starts], None]
            found = self._inner.advance(exact, carried, size * before)
            inner_memory[moved] = carried
            source = np.cumsum(gaps > 0) - 1
            renewed = (source >= 0) & (codes[firsts[source]] == codes)
            results[renewed] = found[source[renewed]]
        latest[:] = results[panel.last_rows]
        return results


def _snapped_gaps(panel: "Panel", place: Floats) -> Floats:
    """Whole steps, perhaps none, since each row's predecessor. ``place`` is updated.

    Steps are counted from each unit's first row, since rounding each gap would drift.
    """
    first, codes = panel.offsets[:-1], panel.codes
    new = np.isnan(place[:, _LATEST])
    place[new, _ORIGIN], place[new, _LATEST] = panel.stamps[first[new]], -1
    steps = panel.clock.nearest_steps(place[codes, _ORIGIN], panel.stamps)
    steps = np.maximum(steps, place[codes, _LATEST])
    apart = codes * (steps.max() + 1)  # so that one running maximum serves all units
    steps = np.maximum.accumulate(steps + apart) - apart
    gaps = np.diff(steps, prepend=0)
    gaps[first] = steps[first] - place[:, _LATEST]
    place[:, _LATEST] = steps[panel.last_rows]
    return gaps


def _exact_gaps(panel: "Panel", previous: Floats | None) -> Floats:
    gaps = panel.gaps(previous)
    off_grid = np.flatnonzero(gaps != np.round(gaps))
    if off_grid.size:
        raise ValueError(
            f"The row of {panel.describe(off_grid[0])} is off the time grid: it comes "
            f"{gaps[off_grid[0]]:.6g} steps of {panel.clock.step} after the row before. Round the "
            f"times, or fit with time_step={panel.clock.frequency!r}, which moves each row to its "
            "nearest step."
        )
    return gaps


def _check_limits(panel: "Panel", gaps: Floats) -> None:
    allowed = max(MAX_SKIPPED, MAX_SKIPPED_PER_ROW * len(gaps))
    if not gaps.max() <= MAX_GAP or gaps.sum() - len(gaps) > allowed:
        raise ValueError(
            f"The row of {panel.describe(int(gaps.argmax()))} follows a gap of "
            f"{gaps.max():,.0f} steps of {panel.clock.step}. The limits are {MAX_GAP:,} for one "
            f"gap and {allowed:,} skipped steps in all. Correct the time, or use a longer step."
        )


def _warn_of_surplus(panel: "Panel", surplus: Bools) -> None:
    if 2 * surplus.sum() > len(surplus):
        warn(
            f"Most rows share a step of {panel.clock.step} with an earlier row, and only the first "
            "in each step is read. Use a shorter time_step, or average the rows of each step."
        )
