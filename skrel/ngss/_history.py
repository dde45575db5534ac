"""The rows that a model has seen, and where later rows join them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skrel._core.checks import check_result_size
from skrel._core.persistence import saved_as
from skrel._core.typing import Array, Bools, Floats, Ints
from skrel._panel import Panel
from skrel.ngss import _filter
from skrel.ngss._base import Fit, warn
from skrel.ngss._series import Rows

_PER_ROW = ("y", "X", "Z", "log_exposure", "gaps")


@saved_as("ngss.runs")
@dataclass
class Runs:
    """Rows, and the level from which each run of them starts."""

    rows: Rows
    #: Log shapes and log rates, of shape (n_components, 2, n_runs).
    starts: Floats
    #: The caller's row for each sorted row.
    order: Ints

    def filter(self, fit: Fit, component: int) -> Floats:
        """Per row: the logs of p, q, a and b, and the one-step log density."""
        theta = fit.components[component]
        h, k, log_c = self.rows.terms(fit.layout, theta)
        track = self.advance(fit, component, k, log_c)
        track[4] += h
        return track

    def advance(self, fit: Fit, component: int, k: Floats, log_c: Floats) -> Floats:
        log_a, log_b = np.ascontiguousarray(self.starts[component])
        log_w = np.log(fit.components[component, 0])
        return _filter.run_filter(k, log_c, self.rows.gaps, self.rows.offsets, log_w, log_a, log_b)

    def states_after(self, fit: Fit, rows: Ints) -> Floats:
        return np.array([self.filter(fit, i)[2:4, rows] for i in range(len(fit.components))])

    def restore(self, result: Array) -> Array:
        restored = np.empty_like(result)
        restored[self.order] = result
        return restored


@saved_as("ngss.history")
@dataclass
class History:
    """One run for each unit seen. It is replaced, never changed."""

    runs: Runs
    units: list[Any]
    stamps: Floats
    #: The times as a plot takes them.
    axis: Array
    #: Each unit's level after its last row, shaped like ``Runs.starts``.
    ends: Floats
    #: The level of a unit that has not been seen, of shape (n_components, 2).
    fleet: Floats

    @classmethod
    def of(cls, fit: Fit, panel: Panel, rows: Rows, fleet: Floats | None = None) -> "History":
        check_result_size(len(rows.y), len(fit.components), "The posterior")
        runs = Runs(rows, np.repeat(fit.priors[..., None], len(panel.units), axis=2), panel.order)
        ends = runs.states_after(fit, panel.last_rows)
        if fleet is None:
            observed = np.logical_or.reduceat(~np.isnan(rows.y), rows.offsets[:-1])
            fleet = _pool(ends[..., observed])
        axis = panel.time_axis(panel.order)[0]
        return cls(runs, panel.units.tolist(), panel.stamps, axis, ends, fleet)

    def find(self, panel: Panel) -> Ints:
        """The run of each of the panel's units, or -1."""
        known = {unit: run for run, unit in enumerate(self.units)}
        runs = np.array([known.get(unit, -1) for unit in panel.units.tolist()], dtype=np.intp)
        if (runs < 0).all():
            alike = {str(unit): unit for unit in self.units}
            for unit in [unit for unit in panel.units if str(unit) in alike][:1]:
                warn(
                    f"Unit {unit!r} counts as new, though the model has seen {alike[str(unit)]!r}. "
                    "Give the ids in the type that they had in training."
                )
        return runs

    def join(self, fit: Fit, panel: Panel, rows: Rows, *, own_gaps: bool, split: bool) -> Runs:
        """Starts each unit's rows from its level just before the first of them.

        With ``split``, each row inside the span already seen is a run of its own.
        """
        offsets = self.runs.rows.offsets
        unit = np.repeat(self.find(panel), panel.lengths)
        first, stop = offsets[unit], offsets[unit + 1]
        before, inside = stop - 1, np.zeros(len(unit), dtype=bool)
        if panel.time_position is not None:
            inside = (unit >= 0) & (panel.stamps[:, 0] <= self.stamps[before, 0])
        if inside.any():
            # Complex numbers sort by their real part and then their imaginary one.
            seen = np.repeat(np.arange(len(self.units)), np.diff(offsets)) + 1j * self.stamps[:, 0]
            before[inside] = np.searchsorted(seen, (unit + 1j * panel.stamps[:, 0])[inside]) - 1
        opens: Bools = np.roll(inside, 1) if split else np.zeros_like(inside)
        opens[panel.offsets[:-1]] = True
        heads = np.flatnonzero(opens)
        unit, before, inside = unit[heads], before[heads], inside[heads]
        follows = (unit >= 0) & (before >= first[heads])

        starts = self.ends[..., unit]
        starts[..., unit < 0] = self.fleet[..., None]
        starts[..., inside] = self.runs.starts[..., unit[inside]]
        if (inside & follows).any():
            starts[..., inside & follows] = self.runs.states_after(fit, before[inside & follows])
        gaps = rows.gaps.copy()
        if not own_gaps and panel.time_position is not None:
            gaps[heads] = 1.0
            stamps = self.stamps[before[follows]], panel.stamps[heads[follows]]
            gaps[heads[follows]] = panel.clock.steps_between(*stamps)
        return Runs(replace(rows, gaps=gaps, offsets=np.r_[heads, len(gaps)]), starts, panel.order)

    def extended(self, fit: Fit, panel: Panel, rows: Rows, *, own_gaps: bool) -> "History":
        unit, old, axis = self.find(panel), self.runs, panel.time_axis(panel.order)[0]
        known, stamps = unit >= 0, panel.stamps
        previous = np.where(known[:, None], self.stamps[old.rows.offsets[unit + 1] - 1], np.nan)
        if panel.time_position is None:
            stamps = stamps + np.repeat(np.nan_to_num(previous + 1), panel.lengths, axis=0)
            axis = stamps[:, 0]
        else:
            panel.require_after(previous, "fit again on all rows")
        new = self.join(fit, panel, rows, own_gaps=own_gaps, split=False)
        unit[~known] = len(self.units) + np.arange((~known).sum())
        starts = np.concatenate([old.starts, new.starts[..., ~known]], axis=2)
        ends = np.concatenate([self.ends, new.starts[..., ~known]], axis=2)
        ends[..., unit] = new.states_after(fit, panel.last_rows)

        old_runs = np.repeat(np.arange(len(self.units)), np.diff(old.rows.offsets))
        run = np.r_[old_runs, np.repeat(unit, panel.lengths)]
        place = np.argsort(run, kind="stable")

        def merged(earlier: Array, later: Array) -> Any:
            return np.concatenate([earlier, later])[place]

        cells = {
            name: merged(getattr(old.rows, name), getattr(new.rows, name)) for name in _PER_ROW
        }
        rows = replace(rows, offsets=np.r_[0, np.cumsum(np.bincount(run))], **cells)
        runs = Runs(rows, starts, merged(old.order, new.order + len(old.order)))
        units = self.units + panel.units[~known].tolist()
        times = merged(self.stamps, stamps), merged(self.axis, axis)
        return History(runs, units, *times, ends, self.fleet)


def _pool(ends: Floats) -> Floats:
    """The gamma law with the mean and variance of the level of a unit drawn at random."""
    log_means = ends[:, 0] - ends[:, 1]
    top = log_means.max(axis=1)
    means = np.exp(log_means - top[:, None])
    within = np.exp(np.minimum(2 * (log_means - top[:, None]) - ends[:, 0], 690))
    log_mean = np.log(means.mean(axis=1))
    log_shape = 2 * log_mean - np.log(within.mean(axis=1) + means.var(axis=1))
    return np.column_stack([log_shape, log_shape - log_mean - top])
