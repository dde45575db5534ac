"""Snaps rows to the grid as they arrive, as a batch would."""

from dataclasses import replace

import numpy as np

from skrel._core.typing import Floats
from skrel._panel._clock import Clock
from skrel._panel._grid import PLACE_SIZE
from skrel._panel._interfaces import Stream
from skrel._panel._panel import Panel
from skrel._panel._schema import Schema


class SnappingStream:
    """Makes a ``Stream`` that calls ``on_grid`` agree with a batch when the clock snaps.

    The inner stream sees only the first row of each step, exactly on the grid. A unit's memory is
    its place on its grid, its latest result of ``n_results`` numbers, and the inner stream's.
    """

    def __init__(self, inner: Stream, n_results: int) -> None:
        self._inner, self._bounds = inner, [PLACE_SIZE, PLACE_SIZE + n_results]
        self.initial_memory = np.concatenate(
            [np.full(self._bounds[1], np.nan), inner.initial_memory]
        )

    @classmethod
    def around(cls, inner: Stream, schema: Schema, n_results: int) -> Stream:
        """The stream that a model with this schema needs, which may be ``inner`` itself."""
        snaps = schema.time_col is not None and schema.life_clock.snaps
        return cls(inner, n_results) if snaps else inner

    def advance(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        place, latest, inner_memory = np.hsplit(memory, self._bounds)
        if previous is not None:
            panel.require_after(previous)
        gaps = panel.snapped_gaps(place)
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
