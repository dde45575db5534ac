"""Remaining life from the hidden model, a few rows at a time."""

from dataclasses import replace

import numpy as np

from skrel._core.typing import Floats
from skrel._panel import Grid, Panel
from skrel.hsmm._endings import ALIVE
from skrel.hsmm._filter import blank_memory
from skrel.hsmm._inference import Inference
from skrel.hsmm._life import Life, LifeTables
from skrel.hsmm._shards import make_shards


class HiddenStream:
    """A unit's memory is the filter: one number per state, and one per age of each semi state."""

    def __init__(self, inference: Inference, levels: Floats) -> None:
        self._life, self._levels = LifeTables(inference), levels
        self.blank = blank_memory(inference.tables)

    def advance(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        grid = panel.on_grid(previous)
        life = self.filter(replace(grid, rows=grid.rows[panel.order]), memory)
        return panel.clock.life_per_step * np.column_stack([life.mean, life.quantiles])

    def filter(self, grid: Grid, memory: Floats) -> Life:
        """Life in steps and state probabilities at ``grid.rows``."""
        shards = make_shards(grid, np.full(len(grid.units), ALIVE))
        life = self._life.predict(shards, self._levels, memory=memory)
        return Life(*(result[grid.rows] for result in vars(life).values()))
