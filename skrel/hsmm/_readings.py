"""What a fitted hidden model says of the readings themselves."""

from dataclasses import replace

import numpy as np

from skrel._core.checks import check_integer, check_result_size
from skrel._core.typing import Floats, TableLike
from skrel._panel import Grid, Table, make_table, over_partitions
from skrel.hsmm._histories import FAILED, OPEN, End
from skrel.hsmm._predictions import MAX_FORECAST_STEPS, HiddenModelPredictions
from skrel.hsmm._shards import make_shards
from skrel.hsmm._structure.chain import merge_columns, normalize


class ReadingPredictions(HiddenModelPredictions):
    """Numbers are predicted by their mean, and labels by the most probable one."""

    @over_partitions
    def impute(self, X: TableLike, *, causal: bool = False, end: End = None) -> TableLike:
        """``X`` with its missing readings filled in.

        Each is predicted from the unit's whole history or, if ``causal``, from its rows so far.
        Skipped steps do not become rows; add them with NaN readings to have them filled.
        """
        grid, shards, _ = self._read(X, end)
        inference = self._inference()
        proba = inference.filter(shards)[0] if causal else inference.smooth(shards)
        filled = self.emission_.impute(grid.values, grid.offsets, self._by_emission(proba))
        return self._schema.rewrite(Table(X), filled[grid.rows])

    @over_partitions
    def predict_readings(self, X: TableLike, *, end: End = None) -> TableLike:
        """``X`` with each reading replaced by its prediction from the unit's earlier rows.

        A regression emission predicts its responses, from the row's own covariates as well.
        """
        histories, _ = self._histories(X, end)
        grid, inference, failure = histories.grid, self._inference(), self._topology.failure
        proba = np.roll(inference.forecast(make_shards(histories), np.array([1]))[:, 0], 1, axis=0)
        proba[grid.offsets[:-1]] = np.where(
            histories.midlife[:, None], self.midlife_startprob_, self.startprob_
        )
        if failure is not None:
            running = np.repeat(histories.endings != OPEN, grid.lengths)
            running[grid.offsets[1:][histories.endings == FAILED] - 1] = False
            proba[running, failure] = 0
        predicted = self.emission_.predict(
            grid.values, grid.offsets, self._by_emission(normalize(proba))
        )
        return self._schema.rewrite(Table(X), predicted[grid.rows])

    def forecast(self, X: TableLike, n_steps: int = 1, *, end: End = None) -> TableLike:
        """The readings of the ``n_steps`` after each unit's last row.

        For a unit that is alive they are conditional on its still running then; ``end="open"``
        lets it fail. A regression's unknown covariates are held at their mean: to use planned
        ones, add rows with NaN responses and call :meth:`impute`.

        Returns
        -------
        DataFrame
            Indexed by unit, if there is a unit column, and by ``step`` from 1.
        """
        n_steps = check_integer(n_steps, "n_steps", 1, MAX_FORECAST_STEPS)
        histories, _ = self._histories(X, end)
        past, n_units = histories.grid, len(histories.grid.units)
        check_result_size(n_units * n_steps, past.values.shape[1] + len(self.startprob_), "n_steps")
        if (histories.endings == FAILED).any():
            raise ValueError("A unit that has failed has no readings to come; drop it from X.")
        values = np.insert(past.values, np.repeat(past.offsets[1:], n_steps), np.nan, axis=0)
        offsets = past.offsets + n_steps * np.arange(n_units + 1)
        future = (offsets[1:, None] + np.arange(-n_steps, 0)).ravel()
        shards = make_shards(replace(histories, grid=Grid(values, offsets, past.units, future)))
        proba = self._by_emission(self._inference().filter(shards)[0])
        readings = self._schema.decode(self.emission_.predict(values, offsets, proba)[future])

        names = self._schema.feature_names
        index = {"step": np.tile(np.arange(n_steps) + 1, n_units)}
        if (unit_col := self._schema.unit_col) is not None:
            index = {
                unit_col if isinstance(unit_col, str) else "unit": past.units.repeat(n_steps)
            } | index
        return make_table(dict(enumerate(readings)) | index, list(index)).set_axis(names, axis=1)

    def _by_emission(self, proba: Floats) -> Floats:
        return merge_columns(proba, self._topology.emits)
