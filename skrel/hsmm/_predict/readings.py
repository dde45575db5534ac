"""What a fitted hidden model says of the readings themselves, at each step of the grid."""

from dataclasses import replace

import numpy as np

from skrel._core.checks import check_result_size
from skrel._core.typing import Floats, TableLike
from skrel._panel import Grid, Schema, make_table
from skrel.hsmm._histories import FAILED, OPEN, HiddenHistories
from skrel.hsmm._predict.inference import Inference
from skrel.hsmm._shards import make_shards
from skrel.hsmm._structure.chain import merge_columns, normalize


def impute(inference: Inference, histories: HiddenHistories, causal: bool) -> Floats:
    grid, shards = histories.grid, make_shards(histories)
    proba = inference.filter(shards)[0] if causal else inference.smooth(shards)
    return inference.emission.impute(grid.values, grid.offsets, _by_emission(inference, proba))


def one_step_ahead(inference: Inference, histories: HiddenHistories) -> Floats:
    grid, chain = histories.grid, inference.chain
    proba = np.roll(inference.forecast(make_shards(histories), np.array([1]))[:, 0], 1, axis=0)
    proba[grid.offsets[:-1]] = chain.visible(chain.start_rows())[histories.midlife.astype(np.intp)]
    if chain.topology.failure is not None:
        running = np.repeat(histories.endings != OPEN, grid.lengths)
        running[grid.offsets[1:][histories.endings == FAILED] - 1] = False
        proba[running, chain.topology.failure] = 0
    by_emission = _by_emission(inference, normalize(proba))
    return inference.emission.predict(grid.values, grid.offsets, by_emission)


def forecast(
    inference: Inference, histories: HiddenHistories, n_steps: int, schema: Schema
) -> TableLike:
    """A table of the readings after each unit's last step."""
    past, n_units = histories.grid, len(histories.grid.units)
    width = past.values.shape[1] + inference.chain.topology.n_states
    check_result_size(n_units * n_steps, width, "n_steps")
    if (histories.endings == FAILED).any():
        raise ValueError("A unit that has failed has no readings to come; drop it from X.")
    values = np.insert(past.values, np.repeat(past.offsets[1:], n_steps), np.nan, axis=0)
    offsets = past.offsets + n_steps * np.arange(n_units + 1)
    future = (offsets[1:, None] + np.arange(-n_steps, 0)).ravel()
    shards = make_shards(replace(histories, grid=Grid(values, offsets, past.units, future)))
    proba = _by_emission(inference, inference.filter(shards)[0])
    columns = schema.decode(inference.emission.predict(values, offsets, proba)[future])

    index = {"step": np.tile(np.arange(n_steps) + 1, n_units)}
    if schema.unit_col is not None:
        name = schema.unit_col if isinstance(schema.unit_col, str) else "unit"
        index = {name: past.units.repeat(n_steps)} | index
    table = make_table(dict(enumerate(columns)) | index, list(index))
    return table.set_axis(schema.feature_names, axis=1)


def _by_emission(inference: Inference, proba: Floats) -> Floats:
    return merge_columns(proba, inference.chain.topology.emits[: proba.shape[1]])
