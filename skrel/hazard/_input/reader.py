"""Reads later tables as a fitted model read its training table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skrel._core.checks import check_sample_weight
from skrel._core.typing import Array, ColumnKey, Floats, TableLike
from skrel._panel import Panel, Schema
from skrel.hazard._input.covariates import covariates
from skrel.hazard._input.labels import find_events, read_labels
from skrel.hazard._input.outside_scoring import calling_tools, check_rows_suit
from skrel.hazard._input.risk_sets import RiskSets
from skrel.hazard._input.spells import MAX_PERIODS, Spells, check_period_count, start_positions
from skrel.hazard._input.timeline import Timeline
from skrel.hazard._state.layout import StateLayout


@dataclass
class SpellReader:
    """The panels that it returns hold the features as the state sees them."""

    schema: Schema
    timeline: Timeline
    layout: StateLayout
    link: str
    keeps_partial: bool
    classes: Array
    #: The position of the event in ``classes``.
    event: int
    #: The latest time that the model has seen, in periods.
    present: float
    #: Where the user's ``n_periods`` ends the fit, if it does.
    last_period: int | None

    @property
    def stop_col(self) -> ColumnKey:
        return self.schema.reserved["stop_col"]

    def panel(self, X: TableLike) -> Panel:
        panel = self.schema.read(X)
        panel.values = self.layout.standardize(covariates(panel, self.schema))
        return panel

    def panel_to_classify(self, X: TableLike) -> Panel:
        panel = self.panel(X)
        if self.stop_col is not None:
            check_rows_suit(calling_tools(), panel, self.timeline, self.stop_col)
        return panel

    def starts(self, panel: Panel) -> Floats:
        """When each sorted row opens. Its stop gives its outcome away, so no prediction uses it."""
        start = start_positions(panel, self.timeline)
        check_period_count(np.floor(start.max()) + 1, panel, int(start.argmax()))
        return start

    def horizons(self, times: Any, *, is_bounded: bool) -> Floats:
        """In the unit of life. ``is_bounded`` is for work that visits every period of them."""
        horizons = self.schema.horizons(times)
        if is_bounded and horizons.max() / self.timeline.steps > MAX_PERIODS:
            raise ValueError(f"times must not reach past {MAX_PERIODS:,} periods from the row.")
        return horizons if self.link == "exponential" else self.timeline.whole_months(horizons)

    def spells(self, X: TableLike, y: ArrayLike, at_least_until: float = 0.0) -> Spells:
        """A blank stop is the latest time that is known, from these rows or earlier ones."""
        panel = self.panel(X)
        failed = find_events(read_labels(y, panel), self.classes, self.event)
        spells = Spells(panel, failed, self.timeline, self.stop_col, self.link)
        return spells.running_until(max(spells.stop.max(), self.present, at_least_until))

    def risk_sets(
        self, spells: Spells, sample_weight: ArrayLike | None, end: int, first: int = 0
    ) -> RiskSets:
        risk = spells.risk_sets(end, first, keeps_partial=self.keeps_partial)
        return risk.weighted(row_weights(sample_weight, spells.panel)).unbiased()

    def entries(
        self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> tuple[Panel, RiskSets]:
        """The risk sets that a score counts."""
        spells = self.spells(X, y)
        end = None if self.stop_col is None else self.last_period
        risk = self.risk_sets(spells, sample_weight, end or spells.count_periods())
        return spells.panel, require_entries(risk)


def row_weights(sample_weight: ArrayLike | None, panel: Panel) -> Floats | None:
    weights = check_sample_weight(sample_weight, len(panel.order))
    return None if weights is None else weights[panel.order]


def require_entries(risk: RiskSets) -> RiskSets:
    if not len(risk.rows):
        raise ValueError(
            "No row of X is at risk when a period opens, among the periods that count. Check the "
            "times against period and n_periods, and the weights."
        )
    return risk
