"""Who is at risk in each period, as indices into the rows of a panel."""

from dataclasses import dataclass, replace

import numpy as np

from skrel._core.typing import Array, Bools, ColumnKey, Floats, Ints
from skrel._panel import Panel
from skrel.hazard import _risk_kernel
from skrel.hazard._timeline import Timeline

#: Most periods from the origin to any time that is fitted or predicted.
MAX_PERIODS = 100_000
#: Most rows at risk, summed over the periods (1 GB of indices).
MAX_ENTRIES = 200_000_000


@dataclass
class RiskSets:
    """An entry is one row at risk in one period. Period t has offsets[t] to offsets[t + 1]."""

    offsets: Ints
    #: Sorted rows of the panel, or rows of the packed features, as C ints.
    rows: Array
    events: Bools
    weights: Floats | None = None
    #: Time at risk, for the exponential link.
    exposure: Floats | None = None
    #: Events within these periods that no entry shows.
    n_lost_events: int = 0

    @property
    def n_periods(self) -> int:
        return len(self.offsets) - 1

    @property
    def periods(self) -> Ints:
        """The period of each entry, from 0."""
        return np.repeat(np.arange(self.n_periods), np.diff(self.offsets))

    @property
    def total_weight(self) -> float:
        return float(len(self.rows) if self.weights is None else self.weights.sum())

    @property
    def event_weight(self) -> float:
        return float((self.events if self.weights is None else self.weights[self.events]).sum())

    def weighted(self, row_weights: Floats | None) -> "RiskSets":
        """With each row's weight multiplied, and without the entries of weight 0."""
        if row_weights is None:
            return self
        weights = row_weights[self.rows] * (1.0 if self.weights is None else self.weights)
        risk = replace(self, weights=weights)
        if weights.all():
            return risk
        kept = np.flatnonzero(weights)
        return replace(risk._take(kept), offsets=np.searchsorted(kept, self.offsets))

    def sorted_by(self, *keys: Array) -> "RiskSets":
        """With each period's entries in the order of these keys, the last one leading."""
        return self._take(np.lexsort((*keys, self.periods)))

    def shuffled(self, rng: np.random.Generator) -> "RiskSets":
        order = np.arange(len(self.rows))
        for first, stop in zip(self.offsets[:-1], self.offsets[1:], strict=True):
            rng.shuffle(order[first:stop])
        return self._take(order)

    def packed(self, features: Floats) -> tuple[Floats, "RiskSets"]:
        """The rows that are ever at risk, once each, laid out in the order that passes read."""
        used, places = _risk_kernel.renumber(self.rows, len(features))
        return features.take(used, axis=0), replace(self, rows=places)

    def pooled(self) -> "RiskSets":
        """One period, with an entry per row and outcome: all that fixed coefficients need."""
        keys = 2 * self.rows.astype(np.intp) + self.events
        weights = np.bincount(keys, self.weights)
        kept = np.flatnonzero(weights)
        exposure = self.exposure
        if exposure is not None:
            exposure = exposure if self.weights is None else exposure * self.weights
            exposure = np.bincount(keys, exposure)[kept] / weights[kept]
        rows, offsets = (kept // 2).astype(np.intc), np.array([0, len(kept)])
        return RiskSets(offsets, rows, kept % 2 == 1, weights[kept].astype(np.float64), exposure)

    def _take(self, entries: Ints) -> "RiskSets":
        return replace(
            self,
            rows=self.rows[entries],
            events=self.events[entries],
            weights=None if self.weights is None else self.weights[entries],
            exposure=None if self.exposure is None else self.exposure[entries],
        )


def start_positions(panel: Panel, timeline: Timeline) -> Floats:
    """When each sorted row opens, in periods since the origin."""
    if panel.time_position is None:
        return np.zeros(len(panel.order))
    start = timeline.positions(panel.stamps)
    if start.min() < 0:
        raise ValueError(
            f"The row of {panel.describe(int(start.argmin()))} comes before the origin, where the "
            "model has no coefficients. Drop it, or fit with an earlier origin."
        )
    return start


def check_period_count(count: float, panel: Panel, row: int) -> None:
    if not count <= MAX_PERIODS:
        raise ValueError(
            f"The row of {panel.describe(row)} reaches {count:,.0f} periods from the origin, above "
            f"the limit of {MAX_PERIODS:,}. Use a longer period, in the unit of the time column, "
            "or correct the time."
        )


class Spells:
    """The checked times and outcomes of a panel's sorted rows. Times count periods."""

    def __init__(
        self, panel: Panel, failed: Bools, timeline: Timeline, stop_col: ColumnKey, link: str
    ) -> None:
        self.panel, self.failed, self.width = panel, failed, timeline.steps
        self.continuous = link == "exponential"
        self.start = start_positions(panel, timeline)
        has_units = panel.units[0] is not None
        self.units = panel.offsets if has_units else np.arange(len(failed) + 1)
        if stop_col is None:
            self.start = np.floor(self.start)
            self.stop = self.start + 1
        elif panel.time_position is None:
            raise ValueError("stop_col needs time_col, the column that holds each row's start.")
        elif not has_units and not self.continuous:
            raise ValueError(
                "Start-stop rows need unit_col, because a period's outcome may lie on a later row "
                "of the unit. If each row is a unit of its own, number the rows in an id column."
            )
        else:
            self.stop = self._read_stops(timeline, stop_col)
        if has_units and panel.time_position is not None:
            self._check_overlap(start_stop=stop_col is not None)
        # Snapping may close a very short row, whose failure still counts.
        closed = np.flatnonzero(self.stop <= self.start)
        self.stop[closed] = np.nextafter(self.start[closed], np.inf)

    def count_periods(self) -> int:
        """Periods from the origin to the end of the data."""
        end = float(np.ceil(self.stop.max()))
        check_period_count(end, self.panel, int(self.stop.argmax()))
        last = self.units[1:] - 1
        stops = self.stop[last]
        # If observation ends within the last period, only its failures would be counted in it.
        cut_short = stops.max() < end and ((stops > end - 1) & ~self.failed[last]).any()
        return int(end) - int(cut_short and end > 1 and not self.continuous)

    def risk_sets(self, end: int, first: int = 0) -> RiskSets:
        """The risk sets of periods ``first`` to ``end`` - 1, counted from 0."""
        firsts, counts, endings = _risk_kernel.spans(
            self.start,
            self.stop,
            self.failed.view(np.uint8),
            self.units,
            first,
            end,
            self.continuous,
        )
        if counts.sum(dtype=np.int64) > MAX_ENTRIES:
            raise ValueError(
                f"With this period, the rows are at risk {counts.sum(dtype=np.int64):,} times in "
                f"all, above the limit of {MAX_ENTRIES:,}. Use a longer period or fewer n_periods."
            )
        risk = RiskSets(*_risk_kernel.by_period(firsts, counts, endings, end - first))
        failures = self.stop[self.failed]
        risk.n_lost_events = int(((failures > first) & (failures <= end)).sum() - risk.events.sum())
        if self.continuous:
            risk.exposure = np.empty(len(risk.rows))
            for t in range(risk.n_periods):
                entries = slice(risk.offsets[t], risk.offsets[t + 1])
                rows = risk.rows[entries]
                closes = np.minimum(self.stop[rows], first + t + 1)
                risk.exposure[entries] = closes - np.maximum(self.start[rows], first + t)
            risk.exposure *= self.width
        return risk

    def _read_stops(self, timeline: Timeline, stop_col: ColumnKey) -> Floats:
        panel = self.panel
        times = panel.table.times(panel.table.locate(stop_col, "stop_col"))
        if times.kind != timeline.clock.kind:
            raise ValueError(
                f"Stop column {stop_col!r} holds values of type {times.kind}, but the starts are "
                f"of type {timeline.clock.kind}. Convert it to that."
            )
        stops = times.stamps[:, 0][panel.order]
        for wrong, what in (
            (~np.isfinite(stops), "is missing"),
            (stops <= panel.stamps[:, 0], "is not after its start"),
        ):
            if wrong.any():
                raise ValueError(
                    f"The stop of the row of {panel.describe(int(wrong.argmax()))} {what}. Correct "
                    f"column {stop_col!r} or drop the row."
                )
        return timeline.positions(times.stamps)[panel.order]

    def _check_overlap(self, *, start_stop: bool) -> None:
        overlaps = self.start[1:] < self.stop[:-1] * (1 - 1e-12)
        overlaps[self.units[1:-1] - 1] = False
        if not overlaps.any():
            return
        row = self.panel.describe(int(overlaps.argmax()) + 1)
        if start_stop:
            raise ValueError(
                f"The row of {row} overlaps the row before it. Each of a unit's rows must start at "
                "or after the stop of the previous one."
            )
        raise ValueError(
            f"The row of {row} overlaps the row before it: both lie in one period, and each stands "
            "for a whole period. Set period to the time between rows, or give stop_col."
        )
