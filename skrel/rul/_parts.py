"""The public transformers that a fitted RULRegressor shows as attributes."""

import numpy as np

from skrel._core.warning import silenced
from skrel._panel import Panel, Schema, as_keys
from skrel.preprocessing import BaselineRemover, HistoryFeatures, RegimeScaler
from skrel.rul._estimates import spans_for
from skrel.rul._indices import HealthIndices


def fit_regime_scaler(panel: Panel, schema: Schema) -> RegimeScaler | None:
    if not schema.features:
        return None
    kept = [*as_keys(schema.reserved["static_cols"]), *as_keys(schema.reserved["midlife_col"])]
    scaler = RegimeScaler(
        schema.reserved["regime_cols"],
        unseen="missing",
        keep_cols=kept or None,
        unit_col=schema.unit_col,
        time_col=schema.time_col,
    )
    with silenced():  # the table has been warned of once already
        return scaler.fit(panel.table.take(panel.order))


def fit_index_transformers(
    indices: HealthIndices | None, typical_life: float
) -> tuple[BaselineRemover | None, HistoryFeatures | None]:
    """For a table of a unit's id and then its health indices, with a row for each tick."""
    if indices is None:
        return None, None
    table, n_rows = np.zeros((2, 1 + indices.count)), indices.baseline_rows
    history = HistoryFeatures(spans_for(typical_life).tolist(), baseline_rows=n_rows, unit_col=0)
    return BaselineRemover(n_rows, unit_col=0).fit(table), history.fit(table)
