"""Remaining life from the hidden model, a few rows at a time."""

from dataclasses import replace

import numpy as np

from skrel._core.typing import Bools, Floats
from skrel._panel import Grid, Panel
from skrel.hsmm._histories import Histories, HistoryReader
from skrel.hsmm._kernels.forward import initial_memory
from skrel.hsmm._predict.inference import Inference
from skrel.hsmm._predict.life import LifeTables, RemainingLife
from skrel.hsmm._shards import make_shards, with_context


class HiddenStream:
    """A unit's memory is whether it has been seen, the rows that the emission looks back on, and
    the filter: one number per state and one per age of each semi-Markov state."""

    def __init__(self, inference: Inference, reader: HistoryReader, levels: Floats) -> None:
        self._life, self._reader, self._levels = LifeTables(inference), reader, levels
        self._context = (inference.emission.n_context(), inference.emission.n_features_in_)
        self._new, self._midlife = (initial_memory(inference.tables, start) for start in (0, 1))
        self.blank = np.concatenate([[0], np.full(np.prod(self._context), np.nan), self._new])

    def advance(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        grid = panel.on_grid(previous)
        grid = replace(grid, rows=grid.rows[panel.order])
        life = self.filter(grid, self._reader.midlife(panel), memory)
        return panel.clock.life_per_step * np.column_stack([life.mean, life.quantiles])

    def filter(self, grid: Grid, midlife: Bools, memory: Floats) -> RemainingLife:
        """Life in steps and state probabilities at ``grid.rows``."""
        seen, earlier, state = np.hsplit(memory, [1, -len(self._new)])
        state[midlife & (seen[:, 0] == 0)], seen[:] = self._midlife, 1
        context = earlier.reshape(-1, *self._context).copy() if earlier.size else None
        shards = make_shards(Histories.in_service(grid, midlife), context)
        life = self._life.predict(shards, self._levels, memory=state)
        if context is not None:
            values, offsets, _ = with_context(grid.values, grid.offsets, context)
            earlier[:] = values[offsets[1:, None] + np.arange(-self._context[0], 0)].reshape(
                earlier.shape
            )
        return RemainingLife(*(result[grid.rows] for result in vars(life).values()))
