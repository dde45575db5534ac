"""Rows at whole steps of time, and the snapping of other times to those."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from skrel._core.typing import Array, Bools, Floats, Ints
from skrel._panel._clock import Clock

#: What snapping remembers of a unit: its first stamp, and the step of its latest row.
_ORIGIN, _LATEST, PLACE_SIZE = slice(0, 2), 2, 3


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


def snapped_gaps(clock: Clock, stamps: Floats, offsets: Ints, place: Floats) -> Floats:
    """Whole steps, perhaps none, since each sorted row's predecessor.

    Steps are counted from each unit's first row, since rounding each gap would drift. ``place``
    has PLACE_SIZE numbers for each unit, NaN for a new one, and is updated.
    """
    first, codes = offsets[:-1], np.repeat(np.arange(len(place)), np.diff(offsets))
    new = np.isnan(place[:, _LATEST])
    place[new, _ORIGIN], place[new, _LATEST] = stamps[first[new]], -1
    steps = np.maximum(clock.nearest_steps(place[codes, _ORIGIN], stamps), place[codes, _LATEST])
    apart = codes * (steps.max() + 1)  # so that one running maximum serves all units
    steps = np.maximum.accumulate(steps + apart) - apart
    gaps = np.diff(steps, prepend=0)
    gaps[first] = steps[first] - place[:, _LATEST]
    place[:, _LATEST] = steps[offsets[1:] - 1]
    return gaps
