"""Turns a counter of running hours, with its gaps, glitches and resets, into a steady clock."""

from dataclasses import dataclass

import numpy as np

from skrel._core.typing import Bools, Floats, Ints
from skrel._core.warning import warn
from skrel._panel import Panel
from skrel.preprocessing._work_orders import AssetEvents

#: Hours per row fall at about half of their changes, and a counter at hardly any.
MAX_SHARE_OF_FALLS = 0.25
#: So many falls may be resets, however short the table.
MAX_FALLS_IN_ANY_TABLE = 3


@dataclass
class Usage:
    """By sorted row of the panel; NaN where the counter is unknown."""

    #: As the counter showed it, with gaps and glitches bridged.
    shown: Floats
    #: Usage since the asset's row before; 0 at its first.
    added: Floats
    #: Whether the counter starts here, being the asset's first or just reset.
    starts: Bools

    @classmethod
    def read(cls, panel: Panel, position: int, renewals: AssetEvents) -> "Usage":
        shown = panel.table.numbers([position])[panel.order, 0]
        name, times = panel.table.name(position), panel.stamps[:, 0]
        lives = np.searchsorted(renewals.cuts, np.arange(len(shown)), side="right")
        _report_falls(panel, name, shown, lives)
        usage = cls(shown, np.full(len(shown), np.nan), np.zeros(len(shown), dtype=bool))
        for asset, first, stop in zip(panel.units, panel.offsets, panel.offsets[1:], strict=False):
            rows = first + np.flatnonzero(~np.isnan(shown[first:stop]))
            if not rows.size:
                raise ValueError(
                    f"Column {name!r} has no reading for asset {asset!r}. Fill it in, or leave "
                    "usage_col unset to count calendar time."
                )
            glitches = _glitches(shown[rows], lives[rows])
            shown[rows[glitches]] = np.nan
            usage._bridge(rows[~glitches], times)
        return usage

    def _bridge(self, rows: Ints, times: Floats) -> None:
        """Fills in one asset's span from the ``rows`` at which its counter is sound."""
        counts, elapsed = self.shown[rows], np.diff(times[rows])
        added = np.diff(counts)
        reset = added < 0
        if reset.any():
            rates = (added / elapsed)[~reset] if not reset.all() else np.zeros(1)
            # A counter that shows more than it can have run since did not restart from zero.
            restarted = np.maximum(counts[1:], 0)
            guess = np.where(restarted <= rates.max() * elapsed, restarted, rates.mean() * elapsed)
            added = np.where(reset, guess, added)
        span = np.arange(rows[0], rows[-1] + 1)
        total = np.interp(times[span], times[rows], np.r_[0, np.cumsum(added)])
        self.added[span] = np.diff(total, prepend=0)
        self.starts[np.r_[rows[0], rows[1:][reset]]] = True
        sound = rows[np.searchsorted(rows, span, side="right") - 1]
        self.shown[span] = self.shown[sound] + (total - total[sound - rows[0]])

    @property
    def running(self) -> Bools:
        """The rows that are not idle."""
        return (self.added > 0) | self.starts

    def clock(self, rows: Ints, firsts: Ints) -> Floats:
        """The counter at these rows, carried on over any reset within a life.

        ``firsts`` gives the first row of each one's life.
        """
        lost = np.where(self.starts, self.added - np.diff(self.shown, prepend=np.nan), 0)
        lost = np.cumsum(np.nan_to_num(lost))
        return self.shown[rows] + (lost[rows] - lost[firsts])

    def until(self, panel: Panel, rows: Ints, instants: Floats) -> Floats:
        """Usage from each row to an instant that comes before the counter's next reading.

        It runs at the pace between those two, or without a next one at the pace before.
        """
        following = np.minimum(rows + 1, len(self.added) - 1)
        goes_on = (following > rows) & ~self.starts[following] & ~np.isnan(self.added[following])
        paced, times = np.where(goes_on, following, rows), panel.stamps[:, 0]
        added, elapsed = self.added[paced], times[paced] - times[paced - 1]
        pace = np.divide(added, elapsed, out=np.zeros(len(rows)), where=added > 0)
        return pace * (instants - times[rows])


def _report_falls(panel: Panel, name: object, shown: Floats, lives: Ints) -> None:
    """A counter may restart with a life. Any other fall is worth a look."""
    rows = np.flatnonzero(~np.isnan(shown))
    within = (np.diff(lives[rows]) == 0) & (np.diff(panel.codes[rows]) == 0)
    changes = np.diff(shown[rows]) * within
    falls = rows[1:][changes < 0]
    if len(falls) > max(MAX_SHARE_OF_FALLS * np.count_nonzero(changes), MAX_FALLS_IN_ANY_TABLE):
        raise ValueError(
            f"usage_col must be a running total, but column {name!r} falls {len(falls):,} times. "
            "If it holds the usage of each row, add it up by asset, in order of time, with cumsum."
        )
    if falls.size:
        warn(
            f"Column {name!r} falls {len(falls):,} time(s) without an event, first for "
            f"{panel.describe(falls[0])}. That is bridged as a reset or a glitch of the counter. "
            "If the asset was renewed then, add the event."
        )


def _glitches(counts: Floats, lives: Ints) -> Bools:
    """Runs of readings that a counter jumps to and then back from, such as 0 or 99999."""
    wrong = np.zeros(len(counts), dtype=bool)
    for fall in np.flatnonzero((np.diff(counts) < 0) & (np.diff(lives) == 0)) + 1:
        high, low, runs = counts[fall - 1], counts[fall], []
        back = fall + np.argmax(counts[fall:] >= high)
        if back > fall and counts[back] - counts[back - 1] > (high - low) / 2:
            runs.append(range(fall, back))
        up = fall - np.argmax(counts[fall - 1 :: -1] <= low)
        if up < fall and counts[up] - counts[up - 1] > (high - low) / 2:
            runs.append(range(up, fall))
        wrong[min(runs, key=len, default=range(0))] = True
    return wrong
