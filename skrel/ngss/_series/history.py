"""The rows that a model has seen, and where later rows join them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skrel._core.checks import check_result_size
from skrel._core.persistence import saved_as
from skrel._core.typing import Array, Bools, Floats, Ints
from skrel._core.warning import warn
from skrel._panel import Panel
from skrel.ngss import _filter
from skrel.ngss._inference.estimate import ParameterEstimate
from skrel.ngss._level.numerics import LOG_RANGE
from skrel.ngss._series import negative_binomial
from skrel.ngss._series.rows import PER_ROW, SeriesRows


@saved_as("ngss.runs")
@dataclass
class LevelRuns:
    """Rows, and the level from which each run of them starts."""

    rows: SeriesRows
    #: The filter's state, of shape (n_components, 2 or 3, n_runs): see ``states_of``.
    starts: Floats
    #: The caller's row for each sorted row.
    order: Ints

    @classmethod
    def from_prior(cls, fit: ParameterEstimate, panel: Panel, rows: SeriesRows) -> "LevelRuns":
        starts = np.repeat(states_of(fit, fit.priors)[..., None], len(panel.units), axis=2)
        return cls(rows, starts, panel.order)

    @classmethod
    def of_new_unit(
        cls, fit: ParameterEstimate, level: Floats, n_steps: int, centre: float | None
    ) -> "LevelRuns":
        """Steps not yet observed, each of unit exposure, from this gamma level on."""
        Z = np.ones((n_steps, int(centre is None)))
        if fit.layout.coef_names or len(fit.layout.location_names) > Z.shape[1]:
            raise ValueError("This model has covariates, so pass the rows to simulate as X.")
        y, zeros, offsets = np.full(n_steps, np.nan), np.zeros(n_steps), np.array([0, n_steps])
        rows = SeriesRows(y, Z[:, :0], Z, centre or 0.0, zeros, zeros + 1, offsets)
        return cls(rows, states_of(fit, level)[..., None], np.arange(n_steps))

    def filter(self, fit: ParameterEstimate, component: int) -> Floats:
        """Per row: the logs of p, q, a and b, and the one-step log density."""
        theta = fit.components[component]
        h, k, log_c = self.rows.terms(fit.layout, theta)
        if fit.layout.family.overdispersed:
            sums = self.sums(fit, component, k, log_c)
            levels = [negative_binomial.matched_level(part, theta[1]) for part in sums]
            return np.vstack(
                [*levels, negative_binomial.log_probability(k, log_c, sums[0], theta[1])]
            )
        track = self.advance(fit, component, k, log_c)
        track[4] += h
        return track

    def sums(self, fit: ParameterEstimate, component: int, y: Floats, eta: Floats) -> Floats:
        """The negative binomial family's states before and after each row."""
        log_w = np.log(fit.components[component, 0])
        return negative_binomial.run_sums(self.rows, y, eta, log_w, self.starts[component])

    def advance(self, fit: ParameterEstimate, component: int, k: Floats, log_c: Floats) -> Floats:
        log_a, log_b = np.ascontiguousarray(self.starts[component])
        log_w = np.log(fit.components[component, 0])
        return _filter.run_filter(k, log_c, self.rows.gaps, self.rows.offsets, log_w, log_a, log_b)

    def states_after(self, fit: ParameterEstimate, rows: Ints) -> Floats:
        def after(i: int) -> Floats:
            if fit.layout.family.overdispersed:
                return self.sums(fit, i, *self.rows.terms(fit.layout, fit.components[i])[1:])[1]
            return self.filter(fit, i)[2:4]

        return np.array([after(i)[:, rows] for i in range(len(fit.components))])

    def restore(self, result: Array) -> Array:
        restored = np.empty_like(result)
        restored[self.order] = result
        return restored


@saved_as("ngss.history")
@dataclass
class SeriesHistory:
    """One run for each unit seen. It is replaced, never changed."""

    runs: LevelRuns
    units: list[Any]
    stamps: Floats
    #: The times as a plot takes them.
    axis: Array
    #: Each unit's level after its last row, shaped like ``LevelRuns.starts``.
    ends: Floats
    #: The log shape and log rate of the level of a unit not yet seen, for each component.
    fleet: Floats

    @classmethod
    def of(
        cls, fit: ParameterEstimate, panel: Panel, rows: SeriesRows, fleet: Floats | None = None
    ) -> "SeriesHistory":
        check_result_size(len(rows.y), len(fit.components), "The posterior")
        runs = LevelRuns.from_prior(fit, panel, rows)
        ends = runs.states_after(fit, panel.last_rows)
        if fleet is None:
            observed = np.logical_or.reduceat(~np.isnan(rows.y), rows.offsets[:-1])
            fleet = _pool(levels_of(fit, ends[..., observed]))
        axis = panel.time_axis(panel.order)[0]
        return cls(runs, panel.units.tolist(), panel.stamps, axis, ends, fleet)

    def rows_of(self, unit: Any) -> tuple[Any, Ints, Array]:
        """A unit, or the first for None, with its rows in the caller's order and their times."""
        if unit is not None and unit not in self.units:
            raise ValueError(
                f"The model has seen no unit {unit!r}; its ids look like {self.units[0]!r}."
            )
        run = 0 if unit is None else self.units.index(unit)
        part = slice(*self.runs.rows.offsets[run : run + 2])
        return self.units[run], self.runs.order[part], self.axis[part]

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

    def join(
        self, fit: ParameterEstimate, panel: Panel, rows: SeriesRows, *, own_gaps: bool, split: bool
    ) -> LevelRuns:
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
        starts[..., unit < 0] = states_of(fit, self.fleet)[..., None]
        starts[..., inside] = self.runs.starts[..., unit[inside]]
        if (inside & follows).any():
            starts[..., inside & follows] = self.runs.states_after(fit, before[inside & follows])
        gaps = rows.gaps.copy()
        if not own_gaps and panel.time_position is not None:
            gaps[heads] = 1.0
            stamps = self.stamps[before[follows]], panel.stamps[heads[follows]]
            gaps[heads[follows]] = panel.clock.steps_between(*stamps)
        return LevelRuns(
            replace(rows, gaps=gaps, offsets=np.r_[heads, len(gaps)]), starts, panel.order
        )

    def extended(
        self, fit: ParameterEstimate, panel: Panel, rows: SeriesRows, *, own_gaps: bool
    ) -> "SeriesHistory":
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

        cells = {name: merged(getattr(old.rows, name), getattr(new.rows, name)) for name in PER_ROW}
        rows = replace(rows, offsets=np.r_[0, np.cumsum(np.bincount(run))], **cells)
        runs = LevelRuns(rows, starts, merged(old.order, new.order + len(old.order)))
        units = self.units + panel.units[~known].tolist()
        times = merged(self.stamps, stamps), merged(self.axis, axis)
        return SeriesHistory(runs, units, *times, ends, self.fleet)


def states_of(fit: ParameterEstimate, levels: Floats) -> Floats:
    """The filter's states for gamma levels, whose log shapes and rates lie along the second axis.

    They are the same thing, but for the negative binomial family's three sums.
    """
    if not fit.layout.family.overdispersed:
        return levels
    return negative_binomial.opening_sums(levels[:, 0], levels[:, 1]).swapaxes(0, 1)


def levels_of(fit: ParameterEstimate, states: Floats) -> Floats:
    """The inverse of ``states_of``, for states of shape (n_components, 2 or 3, n_runs)."""
    if not fit.layout.family.overdispersed:
        return states
    chi = fit.components[:, 1:2]
    return negative_binomial.matched_level(states.swapaxes(0, 1), chi).swapaxes(0, 1)


def _pool(ends: Floats) -> Floats:
    """The gamma law with the mean and variance of the level of a unit drawn at random."""
    log_means = ends[:, 0] - ends[:, 1]
    top = log_means.max(axis=1)
    means = np.exp(log_means - top[:, None])
    within = np.exp(np.minimum(2 * (log_means - top[:, None]) - ends[:, 0], LOG_RANGE))
    log_mean = np.log(means.mean(axis=1))
    log_shape = 2 * log_mean - np.log(within.mean(axis=1) + means.var(axis=1))
    return np.column_stack([log_shape, log_shape - log_mean - top])
