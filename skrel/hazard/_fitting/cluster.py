"""Training on a Dask DataFrame: rows stay on the workers, and only sums by period travel."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from skrel._core.parallel import Mapper, threads
from skrel._core.typing import Floats, Ints, TableLike
from skrel._panel import Partitions, Schema
from skrel.hazard._fitting.batch_filter import BatchFilter
from skrel.hazard._fitting.preparation import LabelledPanel, TrainingSet
from skrel.hazard._fitting.rows import (
    LocalRows,
    StateFilter,
    TrainingRows,
    constant_model,
    newton_tol,
    period_filter,
)
from skrel.hazard._fitting.settings import FitSettings
from skrel.hazard._input.covariates import StaticChoice, check_text_columns, learn_with_text
from skrel.hazard._kernels.passes import NEWTON_TASK, RemotePasses

#: The column in which the weights travel with their rows.
_WEIGHTS = "__skrel_weight__"
#: Stands for all the periods together.
_POOLED = -1


class ClusterShards:
    """The partitions, kept on the workers from one step to the next."""

    def __init__(self, schema: Schema, params: Any, X: TableLike, y: Any, weights: Any) -> None:
        if params.method == "sma":
            raise ValueError(
                "method='sma' takes the rows one by one, so it cannot run on a Dask DataFrame. "
                "Use the default, 'gma'."
            )
        self._parts = parts = Partitions(
            _with_weights(X, weights), schema.unit_col, whole_units=schema.unit_col is not None, y=y
        )
        self.schema, self.static = parts.on_sample(partial(_learn, schema, params.static_cols))
        _check_step_is_known(self.schema, params.period)
        for feature in self.schema.coding.all:
            if feature.holds_labels:
                feature.adopt(parts.labels(feature.position))
        check_text_columns(self.schema)
        # The fit goes on to change its schema, while a lost partition may be read again later.
        read = partial(_read, deepcopy(self.schema))
        self._shards = parts.keep(parts.map(read, parts.labelled_tasks))

    def advance(self, step: Callable[[Any], Any]) -> None:
        self._shards = self._parts.keep(self._parts.map(step, self._shards))

    def collect(self, summary: Callable[[Any], Any]) -> list[Any]:
        return list(self._parts.compute(self._parts.map(summary, self._shards)))

    def total(self, summary: Callable[[Any], Any]) -> Any:
        return self._parts.total(self._parts.map(summary, self._shards))

    def rows(self, data: TrainingSet, run: Mapper | None) -> TrainingRows:
        safe_coefs = constant_model(data.totals, data.settings.link, data.layout.n_coefs)
        return ClusterRows(self, data.totals.n_entries, safe_coefs)


class ClusterRows:
    """``TrainingRows`` whose every pass is a round of tasks."""

    def __init__(self, shards: ClusterShards, n_entries: Ints, safe_coefs: Floats) -> None:
        self._shards, self._n_entries, self._safe_coefs = shards, n_entries, safe_coefs
        self._pooled: BatchFilter | None = None
        self.n_coefs = len(safe_coefs)

    def filter(self, n_states: int, settings: FitSettings) -> StateFilter:
        if settings.method == "gma":
            start = self._safe_coefs if self._pooled is None else self._pooled.anchors[0]
            sums = partial(self._newton_sums, settings)
            return BatchFilter(sums, self._n_entries > 0, start, newton_tol(settings))
        # The EKF and UKF expand about the period before, so each period needs rounds of its own.
        offsets = np.r_[0, self._n_entries.cumsum()]

        def ask(task: int, first: int, stop: int, *arrays: Floats) -> Floats:
            period = int(np.searchsorted(offsets, first, side="right")) - 1
            return self._shards.total(partial(_sums, settings, task, [(period, *arrays)]))[0]

        passes = RemotePasses(self.n_coefs, int(offsets[-1]), ask)
        return period_filter(passes, offsets, n_states, self._safe_coefs, settings)

    def pooled_filter(self, settings: FitSettings) -> StateFilter:
        def sums(_: Ints, coefs: Floats) -> Floats:
            return self._newton_sums(settings, np.array([_POOLED]), coefs)

        self._pooled = BatchFilter(sums, np.array([True]), self._safe_coefs, newton_tol(settings))
        return self._pooled

    def _newton_sums(self, settings: FitSettings, periods: Ints, coefs: Floats) -> Floats:
        requests = list(zip(periods.tolist(), coefs, strict=True))
        return self._shards.total(partial(_sums, settings, NEWTON_TASK, requests))


def _with_weights(X: TableLike, weights: Any) -> TableLike:
    if weights is None:
        return X
    import dask.dataframe

    if not isinstance(weights, dask.dataframe.Series) or weights.npartitions != X.npartitions:
        raise ValueError(
            "With a Dask DataFrame, sample_weight must be a Dask Series with the same partitions. "
            "Keep it as a column of the frame, beside y."
        )
    meta = _join_weights(*map(dask.dataframe.utils.make_meta, (X, weights)))
    options = {"meta": meta, "align_dataframes": False, "enforce_metadata": False}
    return X.map_partitions(_join_weights, weights, **options)


def _join_weights(rows: TableLike, weights: Any) -> TableLike:
    if not rows.index.equals(weights.index):
        raise ValueError(
            "A partition of sample_weight has another index than that of X. Take both from one "
            "frame, after any filter or shuffle."
        )
    return rows.assign(**{_WEIGHTS: weights.array})


def _split_off_weights(rows: TableLike) -> tuple[TableLike, Any]:
    return (rows.drop(columns=_WEIGHTS), rows[_WEIGHTS]) if _WEIGHTS in rows else (rows, None)


def _learn(schema: Schema, static_cols: Any, rows: TableLike) -> tuple[Schema, StaticChoice]:
    schema = deepcopy(schema)
    panel = learn_with_text(schema, _split_off_weights(rows)[0])
    return schema, StaticChoice.read(static_cols, schema, panel.table)


def _check_step_is_known(schema: Schema, period: Any) -> None:
    kind = schema.life_clock.kind
    is_count = isinstance(period, Real) and not isinstance(period, np.timedelta64)
    if schema.unit_col is None and is_count and "time" in kind:
        raise ValueError(
            "Without unit_col, the partitions of a Dask DataFrame do not show the step between its "
            "dates. Give period as a pd.Timedelta or a frequency such as 'MS'."
        )


def _read(schema: Schema, labelled: tuple[TableLike, Any]) -> LabelledPanel:
    (rows, weights), y = _split_off_weights(labelled[0]), labelled[1]
    # One partition may well have no weight at all, which a whole table must not.
    is_weightless = weights is not None and bool((weights == 0).all())
    shard = LabelledPanel.of(schema, schema.read(rows), y, None if is_weightless else weights)
    if is_weightless:
        shard.weights = np.zeros(len(rows))
    return shard


def _sums(
    settings: FitSettings, task: int, requests: list[tuple[Any, ...]], rows: LocalRows
) -> Floats:
    """A row of sums for each request, which is a period and the arrays that its pass needs."""
    passes, offsets, sums = rows.passes(settings), rows.risk.offsets, []
    with threads(1):
        for period, *arrays in requests:
            first, stop = (0, offsets[-1]) if period == _POOLED else offsets[period : period + 2]
            sums.append(passes.sums(task, first, stop, *arrays))
    return np.array(sums)
