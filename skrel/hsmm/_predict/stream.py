"""Remaining life from the hidden model, a few rows at a time."""

from dataclasses import replace

import numpy as np

from skrel._core.typing import Bools, Floats
from skrel._panel import Grid, Panel
from skrel.hsmm._histories import HiddenHistories, HistoryReader
from skrel.hsmm._kernels.forward import initial_memory
from skrel.hsmm._predict.inference import Inference
from skrel.hsmm._predict.life import NO_VALUES, LifeTables, RemainingLife, whole_steps
from skrel.hsmm._shards import make_shards, with_context


class HiddenStream:
    """The filter of a fitted hidden model, for estimators and monitors that feed it rows.

    ``model.__skrel_stream__(levels)`` makes one. A unit's memory is a row of numbers: whether it
    has been seen, the rows that the emission looks back on, and the filter, which has one number
    per state and one per age of each semi-Markov state. That layout is part of the saved format.

    Parameters
    ----------
    inference : object
        The model's parameters.
    reader : object
        How the model reads a history.
    levels : ndarray of shape (n_levels,)
        The quantiles of life to give.
    times : ndarray of shape (n_times,)
        The horizons at which ``advance`` gives survival, in the unit of life.
    """

    def __init__(
        self, inference: Inference, reader: HistoryReader, levels: Floats, times: Floats
    ) -> None:
        self._life, self._reader = LifeTables(inference), reader
        self._levels, self._times = levels, times
        self._context = (inference.emission.n_context(), inference.emission.n_features_in_)
        self._new, self._midlife = (initial_memory(inference.tables, start) for start in (0, 1))
        self.initial_memory = np.concatenate(
            [[0], np.full(np.prod(self._context), np.nan), self._new]
        )

    def advance(self, panel: Panel, memory: Floats, previous: Floats | None) -> Floats:
        """Take in the new rows of a table.

        Parameters
        ----------
        panel : Panel
            The rows, sorted by unit and time.
        memory : ndarray of shape (n_units, len(initial_memory))
            Updated in place.
        previous : ndarray or None
            The time of each unit's last row before these.

        Returns
        -------
        ndarray of shape (n_rows, 1 + n_levels + n_times)
            Mean life and its quantiles, in the unit of life, and then survival.
        """
        self._reader.check_states(panel)
        grid, step = panel.on_grid(previous), panel.clock.life_per_step
        grid = replace(grid, rows=grid.rows[panel.order])
        life = self.filter(
            grid, self._reader.midlife(panel), memory, whole_steps(self._times, step)
        )
        return np.column_stack([step * life.mean, step * life.quantiles, life.survival])

    def filter(
        self, grid: Grid, midlife: Bools, memory: Floats, steps: Floats = NO_VALUES
    ) -> RemainingLife:
        """Take in readings that are already on the time grid.

        Parameters
        ----------
        grid : Grid
            A row of readings per unit per step.
        midlife : ndarray of bool, of shape (n_units,)
            Whether a unit is first seen in mid-life. It counts at a unit's first row only.
        memory : ndarray of shape (n_units, len(initial_memory))
            Updated in place.
        steps : ndarray of shape (n_steps,), default=empty
            Whole numbers of steps at which to give survival.

        Returns
        -------
        object
            Its ``mean`` and ``quantiles`` of life in steps, ``survival``, and the state
            probabilities ``proba``, each with a row for each of ``grid.rows``.
        """
        earlier, state = memory[:, 1 : -len(self._new)], memory[:, -len(self._new) :]
        if np.count_nonzero(midlife):
            state[midlife & (memory[:, 0] == 0)] = self._midlife
        memory[:, 0] = 1
        context = earlier.reshape(-1, *self._context).copy() if earlier.size else None
        endings = np.array([self._reader.ending_in_service]).repeat(len(memory))
        shards = make_shards(HiddenHistories(grid, endings, midlife), context)
        life = self._life.predict(shards, self._levels, steps, state)
        if context is not None:
            values, offsets, _ = with_context(grid.values, grid.offsets, context)
            last = values[offsets[1:, None] + np.arange(-self._context[0], 0)]
            earlier[:] = last.reshape(earlier.shape)
        return RemainingLife(*[result.take(grid.rows, axis=0) for result in vars(life).values()])
