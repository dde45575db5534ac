"""Turns the training table into standardised rows at risk, by the same steps here or on a cluster.

A table is a list of shards of whole units: one in memory, or the partitions of a Dask frame. Each
step changes no shard in place, because a cluster may run it twice.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, Protocol

import numpy as np

from skrel._core.checks import check_integer, check_option
from skrel._core.parallel import Mapper
from skrel._core.typing import Array, Floats, TableLike
from skrel._panel import Panel, Schema, warn_of_label_column
from skrel.hazard._fitting.rows import LocalRows, TrainingRows, in_filter_order
from skrel.hazard._fitting.settings import FitSettings, GivenDynamics, check_path_size
from skrel.hazard._input.covariates import (
    StaticChoice,
    check_text_columns,
    covariates,
    learn_with_text,
)
from skrel.hazard._input.labels import LabelCounts, learn_classes, read_labels
from skrel.hazard._input.outside_scoring import CALIBRATION, calling_tools, check_rows_suit
from skrel.hazard._input.reader import row_weights
from skrel.hazard._input.risk_sets import PeriodTotals
from skrel.hazard._input.spells import MAX_PERIODS, Spells, WatchEnd, read_as_of
from skrel.hazard._input.timeline import Timeline, earliest_stamp
from skrel.hazard._state.layout import ColumnMoments, StateLayout, sum_fourth_powers
from skrel.hazard._state.links import LINKS


@dataclass
class LabelledPanel:
    """A shard as it is read. The panel's values are the covariates, and all is sorted."""

    panel: Panel
    labels: Array
    weights: Floats | None

    @classmethod
    def of(cls, schema: Schema, panel: Panel, y: Any, sample_weight: Any) -> "LabelledPanel":
        values, labels = covariates(panel, schema), read_labels(y, panel)
        # Events are few, and a column that varies among them cannot be the label.
        if (
            labels.dtype.kind in "biuf"
            and not np.ptp(panel.values[labels == labels.max()], 0).all()
        ):
            warn_of_label_column(panel, panel.restore(labels))
        panel.values = values
        return cls(panel, labels, row_weights(sample_weight, panel))


class Shards(Protocol):
    """They start as ``LabelledPanel`` and end as ``LocalRows``."""

    schema: Schema
    static: StaticChoice

    def advance(self, step: Callable[[Any], Any]) -> None:
        """Replaces each shard by what ``step`` makes of it."""

    def collect(self, summary: Callable[[Any], Any]) -> list[Any]: ...

    def rows(self, data: "TrainingSet", run: Mapper | None) -> TrainingRows: ...


class OneShard:
    def __init__(
        self, schema: Schema, static_cols: Any, X: TableLike, y: Any, sample_weight: Any
    ) -> None:
        panel = learn_with_text(schema, X)
        check_text_columns(schema)
        self.schema, self.static = schema, StaticChoice.read(static_cols, schema, panel.table)
        self._shard: Any = LabelledPanel.of(schema, panel, y, sample_weight)

    def advance(self, step: Callable[[Any], Any]) -> None:
        self._shard = step(self._shard)

    def collect(self, summary: Callable[[Any], Any]) -> list[Any]:
        return [summary(self._shard)]

    def rows(self, data: "TrainingSet", run: Mapper | None) -> TrainingRows:
        return LocalRows(self._shard.features, self._shard.risk, run)


@dataclass
class TrainingSet:
    """All that is known of the training table before the first filter runs."""

    timeline: Timeline
    layout: StateLayout
    settings: FitSettings
    given: GivenDynamics
    classes: Array
    #: The position of the event in ``classes``.
    event: int
    #: The latest time seen, in periods.
    present: float
    totals: PeriodTotals
    #: Of each feature in the order of the state, if they are standardised.
    kurtosis: Floats | None


def prepare(params: Any, shards: Shards) -> TrainingSet:
    """Advances the shards to ``LocalRows``. ``params`` has the estimator's parameters."""
    schema, link = shards.schema, check_option(params.link, "link", LINKS)
    label_counts, stamps = zip(*shards.collect(_survey), strict=True)
    has_times = schema.time_col is not None
    classes, event = learn_classes(label_counts, params.pos_label, has_times=has_times)
    timeline = Timeline.learn(
        schema, earliest_stamp(np.array(stamps)), params.period, params.origin
    )

    shards.advance(partial(_to_spells, classes[event], timeline, params.stop_col, link))
    ends = shards.collect(partial(_watch_end, params.n_periods is None))
    end = WatchEnd.of_all(ends, read_as_of(params.as_of, timeline, schema))
    n_periods = params.n_periods
    if n_periods is None:
        n_periods = end.count_periods(continuous=link == "exponential")
    n_periods = check_integer(n_periods, "n_periods", 1, MAX_PERIODS)
    layout = StateLayout.unscaled(
        shards.static.flags(schema),
        check_integer(params.order, "order", 1, 2),
        static_intercept=shards.static.intercept,
    )
    check_path_size(n_periods, layout.n_states)
    settings, given = FitSettings.read(params, layout, n_periods), GivenDynamics(params, layout)

    shuffling = params.shuffle, params.random_state
    shards.advance(partial(_to_risk_sets, settings, end.latest, n_periods, shuffling))
    shards.advance(partial(_remove_bias, reduce(add, shards.collect(_totals))))
    totals, kurtosis = reduce(add, shards.collect(_totals)), None
    _require_events(totals, link)
    if standardizes := given.standardizes(params.standardize):
        moments = reduce(add, shards.collect(_moments))
        layout = layout.scaled(moments, keep_constants=not given.is_empty)
    shards.advance(partial(_standardized, layout))
    if standardizes:
        kurtosis = sum(shards.collect(_fourth_powers)) / totals.weight.sum()
    return TrainingSet(
        timeline, layout, settings, given, classes, event, end.latest, totals, kurtosis
    )


def _survey(shard: LabelledPanel) -> tuple[LabelCounts, Floats]:
    return LabelCounts.of(shard.labels, shard.panel), earliest_stamp(shard.panel.stamps)


def _to_spells(
    event: Any, timeline: Timeline, stop_col: Any, link: str, shard: LabelledPanel
) -> tuple[Spells, Floats | None]:
    spells = Spells(shard.panel, shard.labels == event, timeline, stop_col, link)
    # A calibrator may ask for its predictions in other processes, where it is not on the stack.
    if stop_col is not None and CALIBRATION in calling_tools():
        check_rows_suit([CALIBRATION], shard.panel, timeline, stop_col)
    return spells, shard.weights


def _watch_end(is_fitted_whole: bool, shard: tuple[Spells, Floats | None]) -> WatchEnd:
    if is_fitted_whole:
        shard[0].check_reach()
    return shard[0].end()


def _to_risk_sets(
    settings: FitSettings,
    present: float,
    n_periods: int,
    shuffling: tuple[bool, Any],
    shard: tuple[Spells, Floats | None],
) -> LocalRows:
    spells, weights = shard[0].running_until(present), shard[1]
    risk = spells.risk_sets(n_periods, keeps_partial=settings.keeps_partial).weighted(weights)
    return LocalRows(
        spells.panel.values, in_filter_order(risk, spells, settings.method, *shuffling)
    )


def _totals(rows: LocalRows) -> PeriodTotals:
    return rows.risk.totals()


def _remove_bias(totals: PeriodTotals, rows: LocalRows) -> LocalRows:
    return LocalRows(rows.features, rows.risk.unbiased(totals))


def _moments(rows: LocalRows) -> ColumnMoments:
    return ColumnMoments.of(rows.features, rows.risk.row_totals(len(rows.features)))


def _standardized(layout: StateLayout, rows: LocalRows) -> LocalRows:
    features, risk = rows.risk.packed(rows.features)
    return LocalRows(layout.standardize(features), risk)


def _fourth_powers(rows: LocalRows) -> Floats:
    return sum_fourth_powers(rows.features, rows.risk.row_totals(len(rows.features)))


def _require_events(totals: PeriodTotals, link: str) -> None:
    n_events = totals.n_events.sum()
    if not n_events or (n_events == totals.n_entries.sum() and link != "exponential"):
        raise ValueError(
            f"The risk sets hold {'only' if n_events else 'no'} events, so there is one class at "
            f"most ({totals.n_lost_events} events were lost to binning). Check period, n_periods "
            "and sample_weight, or use link='exponential', which needs no whole periods."
        )
