"""When each row opens and closes, counted in periods, and the risk sets that follow."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from skrel._core.typing import Bools, ColumnKey, Floats
from skrel._panel import Panel, Schema
from skrel.hazard._input.risk_sets import RiskSets
from skrel.hazard._input.timeline import Timeline
from skrel.hazard._kernels import at_risk

#: Most periods from the origin to any time that is fitted or predicted.
MAX_PERIODS = 100_000
#: Most rows at risk, summed over the periods (1 GB of indices).
MAX_ENTRIES = 200_000_000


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


@dataclass
class WatchEnd:
    """Where the watching of some units ends, in periods."""

    latest: float
    #: The latest end of a unit that did not fail there.
    latest_censored: float
    has_running: bool

    @classmethod
    def of_all(cls, ends: Sequence["WatchEnd"], present: float = 0.0) -> "WatchEnd":
        """Rows that are still running last until ``present``, or until the latest row if later."""
        latest, censored = max(e.latest for e in ends), max(e.latest_censored for e in ends)
        if any(end.has_running for end in ends):
            return cls(max(latest, present), max(latest, present), True)
        return cls(latest, censored, False)

    def count_periods(self, *, continuous: bool) -> int:
        """Periods from the origin to the end of the data.

        A last period that is not over is left for ``update``, which could not add to it later.
        """
        end = max(int(np.ceil(self.latest)), 1)
        is_cut_short = self.latest < end and self.latest_censored > end - 1
        return end - int(is_cut_short and end > 1 and not continuous)


class Spells:
    """The checked times and outcomes of a panel's sorted rows. Times count periods.

    A row with a blank stop has no length until ``running_until`` gives it one.
    """

    def __init__(
        self, panel: Panel, failed: Bools, timeline: Timeline, stop_col: ColumnKey, link: str
    ) -> None:
        self.panel, self.failed, self.width = panel, failed, timeline.steps
        self.continuous = link == "exponential"
        self.start = start_positions(panel, timeline)
        has_units = panel.units[0] is not None
        self.units = panel.offsets if has_units else np.arange(len(failed) + 1)
        self.is_running = np.zeros(len(failed), dtype=bool)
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
            self.stop, self.is_running = read_stops(panel, timeline, stop_col)
            self._check_running(stop_col)
        if has_units and panel.time_position is not None:
            self._check_overlap(start_stop=stop_col is not None)
        # Snapping may close a very short row, whose failure still counts.
        closed = np.flatnonzero((self.stop <= self.start) & ~self.is_running)
        self.stop[closed] = np.nextafter(self.start[closed], np.inf)

    def end(self) -> WatchEnd:
        last = self.units[1:] - 1
        censored = self.stop[last][~self.failed[last]]
        return WatchEnd(self.stop.max(), censored.max(initial=0), bool(self.is_running.any()))

    def running_until(self, time: float) -> "Spells":
        if not self.is_running.any():
            return self
        closed = copy(self)
        closed.stop = np.where(self.is_running, time, self.stop)
        return closed

    def check_reach(self) -> None:
        check_period_count(np.ceil(self.stop.max()), self.panel, int(self.stop.argmax()))

    def count_periods(self) -> int:
        self.check_reach()
        return WatchEnd.of_all([self.end()]).count_periods(continuous=self.continuous)

    def risk_sets(self, end: int, first: int = 0, *, keeps_partial: bool) -> RiskSets:
        """The risk sets of periods ``first`` to ``end`` - 1, counted from 0.

        With ``keeps_partial``, a survivor's share is the part of the period that it was watched.
        """
        failed = self.failed.view(np.uint8)
        firsts, counts, endings, shares = at_risk.spans(
            self.start, self.stop, failed, self.units, first, end, self.continuous, keeps_partial
        )
        if counts.sum(dtype=np.int64) > MAX_ENTRIES:
            raise ValueError(
                f"With this period, the rows are at risk {counts.sum(dtype=np.int64):,} times in "
                f"all, above the limit of {MAX_ENTRIES:,}. Use a longer period or fewer n_periods."
            )
        offsets, rows, events, finals = at_risk.by_period(firsts, counts, endings, end - first)
        risk = RiskSets(offsets, rows, events)
        failures = self.stop[self.failed]
        risk.n_lost_events = int(((failures > first) & (failures <= end)).sum() - events.sum())
        if (partial := shares < 1).any():
            risk.weights = risk.shares = np.ones(len(rows))
            risk.shares[finals[partial]] = shares[partial]
        if self.continuous:
            risk.exposure = np.empty(len(rows))
            for t in range(risk.n_periods):
                entries = slice(offsets[t], offsets[t + 1])
                closes = np.minimum(self.stop[rows[entries]], first + t + 1)
                risk.exposure[entries] = closes - np.maximum(self.start[rows[entries]], first + t)
            risk.exposure *= self.width
        return risk

    def follow_up(self) -> tuple[Floats, Bools]:
        """Periods from each row to its unit's next event or last stop, and which of the two."""
        n_rows = len(self.failed)
        ends_watch = self.failed.copy()
        ends_watch[self.units[1:] - 1] = True
        ends = np.flatnonzero(ends_watch)
        ends = ends[np.searchsorted(ends, np.arange(n_rows))]
        start, stop, failed = self.start, self.stop[ends], self.failed[ends]
        if not self.continuous:
            start, stop = np.floor(start), np.where(failed, np.ceil(stop), np.floor(stop))
        return stop - start, failed

    def _check_running(self, stop_col: ColumnKey) -> None:
        is_followed = np.ones(len(self.failed), dtype=bool)
        is_followed[self.units[1:] - 1] = False
        for wrong, reason, remedy in (
            (self.failed, "it ends in the event", "the time of the event"),
            (is_followed, "the unit has a later row", "the time at which it closed"),
        ):
            if (rows := np.flatnonzero(wrong & self.is_running)).size:
                raise ValueError(
                    f"The stop of the row of {self.panel.describe(int(rows[0]))} is missing, which "
                    f"means still running, but {reason}. Put {remedy} in column {stop_col!r}."
                )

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


def read_stops(panel: Panel, timeline: Timeline, stop_col: ColumnKey) -> tuple[Floats, Bools]:
    """When each sorted row closes, and whether that is blank. A blank stop is put at the start."""
    times = panel.table.times(panel.table.locate(stop_col, "stop_col"))
    stamps = times.stamps.take(panel.order, axis=0)
    is_blank = np.isnan(stamps[:, 0])
    if times.kind != timeline.clock.kind and not is_blank.all():
        raise ValueError(
            f"Stop column {stop_col!r} holds values of type {times.kind}, but the starts are "
            f"of type {timeline.clock.kind}. Convert it to that."
        )
    for wrong, what in (
        (np.isinf(stamps[:, 0]), "is infinite"),
        (stamps[:, 0] <= panel.stamps[:, 0], "is not after its start"),
    ):
        if wrong.any():
            raise ValueError(
                f"The stop of the row of {panel.describe(int(wrong.argmax()))} {what}. Correct "
                f"column {stop_col!r}, or leave it blank if the unit is still running."
            )
    stamps[is_blank] = panel.stamps[is_blank]
    return timeline.positions(stamps), is_blank


def read_as_of(as_of: Any, timeline: Timeline, schema: Schema) -> float:
    """The ``as_of`` parameter in periods since the origin; 0 for None."""
    if as_of is None:
        return 0.0
    present = timeline.position_of(as_of, "as_of", schema)
    if not present <= MAX_PERIODS:
        raise ValueError(
            f"as_of lies {present:,.0f} periods from the origin, above the limit of "
            f"{MAX_PERIODS:,}. Correct it, or use a longer period."
        )
    return present
