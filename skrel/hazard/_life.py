"""Remaining life of rows whose features stay as they are, at the posterior mean of the path."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from skrel._core.typing import Bools, Floats, Ints
from skrel.hazard._links import period_hazard
from skrel.hazard._path import Path

#: Quantiles are sought this many periods past the fit or the row, unless the hazard is level.
MAX_SEARCH = 10_000
#: A mean life ignores what follows once survival is below 1e-12.
NEGLIGIBLE_HAZARD = -np.log(1e-12)
_CELLS = 250_000


@dataclass
class Life:
    """Lives count periods. Only the exponential link resolves time within one."""

    path: Path
    link: str
    width: float
    #: The intercept's 1 and the standardised features.
    design: Floats
    start: Floats

    def __post_init__(self) -> None:
        self.continuous = self.link == "exponential"
        if not self.continuous:
            self.start = np.floor(self.start)
        transition = self.path.dynamics.transition
        self.is_level = np.array_equal(transition, np.eye(len(transition)))

    def survival(self, horizons: Floats) -> Floats:
        horizons = np.maximum(horizons if self.continuous else np.floor(horizons * (1 + 1e-9)), 0)
        end = int(self.start.max() + min(horizons.max(), 1e9)) + 1
        # Past the last period that is listed, its hazard holds.
        coefs = self._coefs(min(end, self.path.n_periods) if self.is_level else end)
        result = np.empty((len(self.start), len(horizons)))
        for rows, first in self._groups(len(coefs)):
            reach = int(min(first + horizons.max() + 2, len(coefs)))
            hazards = self._hazards(rows, coefs[first:reach])
            shares = self._shares(rows, first, hazards.shape[1])
            before = np.cumsum(hazards * shares, axis=1)
            before = np.column_stack([np.zeros(len(rows)), before[:, :-1]])
            ends = self.start[rows, None] + horizons
            slots = np.minimum(ends - first, hazards.shape[1] - 1).astype(np.intp)
            inside = np.where(slots == 0, horizons, ends - first - slots)
            with np.errstate(over="ignore"):
                total = inside * np.take_along_axis(hazards, slots, 1)
            result[rows] = np.exp(-total - np.take_along_axis(before, slots, 1))
        return result

    def quantiles(self, levels: Floats) -> Floats:
        """The smallest lives r with P(life <= r) >= level; infinite if there is none in reach."""
        targets, fitted = -np.log1p(-levels), self.path.n_periods
        reach = fitted if self.is_level else max(fitted, int(self.start.max())) + MAX_SEARCH
        result = np.full((len(self.start), len(levels)), np.inf)
        coefs = self._coefs(fitted)
        for rows, first in self._groups(reach, span=64):
            spent = np.zeros(len(rows))
            limit = reach if self.is_level else max(fitted, first) + MAX_SEARCH
            while len(rows) and first < limit:
                stop = min(first + max(_CELLS // len(rows) // 4, 16), first + 256, limit)
                if stop > len(coefs):
                    coefs = self._coefs(min(2 * stop, reach))
                hazards = self._hazards(rows, coefs[first:stop])
                shares = self._shares(rows, first, stop - first)
                if stop == limit and self.is_level:
                    shares[:, -1] = 1e150  # the last hazard holds for ever
                totals = np.column_stack([spent, hazards * shares]).cumsum(axis=1)
                for column, target in enumerate(targets):
                    found = np.flatnonzero((spent < target) & (totals[:, -1] >= target))
                    slots = (totals[found, 1:] < target).sum(axis=1)
                    inside = (target - totals[found, slots]) / hazards[found, slots]
                    elapsed = np.maximum(first + slots - self.start[rows[found]], 0)
                    if not self.continuous:
                        inside = np.maximum(np.ceil(inside * (1 - 1e-12)), 1)
                    result[rows[found], column] = elapsed + inside
                spent, first = totals[:, -1], stop
                going = (spent < targets.max()) & ~self._fades(rows, coefs, stop, spent, targets)
                rows, spent = rows[going], spent[going]
        return result

    def mean(self) -> Floats:
        """The area under the survival curve; infinite if the hazard fades before all fail."""
        fitted = self.path.n_periods
        reach = fitted if self.is_level else max(fitted, int(self.start.max())) + MAX_SEARCH
        result, coefs = np.zeros(len(self.start)), self._coefs(fitted)
        enough = np.array([NEGLIGIBLE_HAZARD])
        for rows, first in self._groups(reach, span=64):
            spent = np.zeros(len(rows))
            limit = reach if self.is_level else max(fitted, first) + MAX_SEARCH
            while len(rows) and first < limit:
                stop = min(first + max(_CELLS // len(rows) // 4, 16), first + 256, limit)
                if stop > len(coefs):
                    coefs = self._coefs(min(2 * stop, reach))
                hazards = self._hazards(rows, coefs[first:stop])
                shares = self._shares(rows, first, stop - first)
                totals = np.column_stack([spent, hazards * shares]).cumsum(axis=1)
                lived = shares * exprel(-hazards * shares) if self.continuous else shares
                result[rows] += (np.exp(-totals[:, :-1]) * lived).sum(axis=1)
                spent, first = totals[:, -1], stop
                going = spent < NEGLIGIBLE_HAZARD
                if stop == limit:  # the last hazard holds for ever
                    last = hazards[going, -1] if self.continuous else -np.expm1(-hazards[going, -1])
                    with np.errstate(divide="ignore", over="ignore"):
                        result[rows[going]] += np.exp(-spent[going]) / last
                fades = going & self._fades(rows, coefs, stop, spent, enough)
                result[rows[fades]] = np.inf
                rows, spent = rows[going & ~fades], spent[going & ~fades]
        return result

    def _coefs(self, n_periods: int) -> Floats:
        return self.path.means(n_periods)[:, : self.design.shape[1]]

    def _hazards(self, rows: Ints, coefs: Floats) -> Floats:
        return period_hazard(self.link, self.design[rows] @ coefs.T, self.width)

    def _shares(self, rows: Ints, first: int, count: int) -> Floats:
        """How much of each period lies after the row's start."""
        return np.clip(first + 1 + np.arange(count) - self.start[rows, None], 0, 1)

    def _groups(self, n_periods: int, span: int | None = None) -> list[tuple[Ints, int]]:
        """Batches of rows that start in one period; rows past the last are put in it."""
        periods = np.minimum(self.start, n_periods - 1).astype(np.intp)
        size = max(_CELLS // (span or n_periods), 1)
        return [
            (rows[first : first + size], period)
            for period, rows in rows_by_period(periods)
            for first in range(0, len(rows), size)
        ]

    def _fades(self, rows: Ints, coefs: Floats, stop: int, spent: Floats, targets: Floats) -> Bools:
        """Whether a straight falling forecast leaves too little hazard to reach the next target."""
        fades = np.zeros(len(rows), dtype=bool)
        transition, state = self.path.dynamics.transition, self.path.mean[-1]
        move = transition @ state - state
        if stop <= self.path.n_periods or not np.allclose(transition @ move, move, 1e-9, 1e-15):
            return fades
        slope = self.design[rows] @ move[: coefs.shape[1]]
        # exp(eta) bounds every link's hazard, and sums to a geometric series.
        bound = period_hazard(
            "exponential", self.design[rows] @ coefs[stop - 1], self.width if self.continuous else 1
        )
        needed = np.where(targets > spent[:, None], targets, np.inf).min(axis=1) - spent
        return bound < needed * -np.expm1(np.minimum(slope, -1e-300))


def rows_by_period(periods: Ints) -> list[tuple[int, Ints]]:
    """Each period that occurs, in ascending order, with its positions."""
    order = np.argsort(periods.astype(np.int32), kind="stable")
    cuts = np.flatnonzero(np.diff(periods[order])) + 1
    return [(int(periods[rows[0]]), rows) for rows in np.split(order, cuts) if len(rows)]
