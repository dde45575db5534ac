"""Reads the training table, or a bounded sample of its units."""

from typing import Any

import numpy as np

from skrel._core.typing import Floats, TableLike
from skrel._panel import Panel, Schema, is_partitioned, life_at_rows, sample_units

#: The estimates sample their rows anyway, so more than this adds time and no accuracy.
MAX_ROWS = 400_000
#: Running units keep this share of the rows however many have failed, as in ``sample_units``.
RUNNING_SHARE = 0.2


def read_training_table(
    X: TableLike, y: Any, schema: Schema, rng: np.random.Generator
) -> tuple[Panel, Floats, Floats]:
    """The panel, the life at its sorted rows, and how many units each of its own stands for."""
    if is_partitioned(X):
        sample = sample_units(X, y, schema, MAX_ROWS, rng)
        panel = schema.learn(sample.X)
        weights = sample.weights[panel.order[panel.offsets[:-1]]]
        return panel, life_at_rows(panel, sample.y)[panel.order], weights
    panel = schema.learn(X)
    life, weights = life_at_rows(panel, y)[panel.order], np.ones(len(panel.units))
    if len(life) <= MAX_ROWS:
        return panel, life, weights

    failed, lengths = np.add.reduceat(~np.isnan(life), panel.offsets[:-1]) > 0, panel.lengths
    room = MAX_ROWS - min(lengths[~failed].sum(), RUNNING_SHARE * MAX_ROWS)
    for stratum in (failed, ~failed):
        units = rng.permutation(np.flatnonzero(stratum))
        # A few very long units are all kept, or none could be held out.
        count = min(max(lengths[units].cumsum().searchsorted(room, "right"), 20), len(units))
        weights[units[:count]], weights[units[count:]] = len(units) / max(count, 1), 0
        room = MAX_ROWS - lengths[units[:count]].sum()
    kept = (weights > 0).repeat(lengths)
    return schema.read(panel.table.take(panel.order[kept])), life[kept], weights[weights > 0]
