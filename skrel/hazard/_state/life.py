"""Remaining life of rows whose features stay as they are."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from skrel._core.typing import Bools, Floats, Ints
from skrel.hazard._state.links import period_hazard
from skrel.hazard._state.path import StatePath
from skrel.hazard._state.predictor import rows_by_period

#: A life is followed this many periods past the fit or the row, unless the hazard is level.
MAX_SEARCH = 10_000
#: A mean life ignores what follows once survival is below 1e-12.
NEGLIGIBLE_HAZARD = -np.log(1e-12)
#: Rows times periods that are worked on at a time (2 MB), and cells in a batch of drawn paths.
_BLOCK_CELLS, _DRAW_CELLS = 250_000, 5_000_000
#: Periods that stand for ever. Times the largest hazard, it is still finite.
_FOR_EVER = 1e150


@dataclass
class _Stretch:
    """Some rows over successive periods, from the period ``first`` on."""

    rows: Ints
    first: int
    hazards: Floats
    #: How much of each period lies after the row's start.
    lengths: Floats
    #: The cumulative hazard before each period, and after the last.
    totals: Floats


@dataclass
class PeriodLife:
    """Lives count periods. Only the exponential link resolves time within one."""

    path: StatePath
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

    def resolved(self, horizons: Floats) -> Floats:
        """The horizons as far as the link tells them apart."""
        return np.maximum(horizons if self.continuous else np.floor(horizons * (1 + 1e-9)), 0)

    def survival(self, horizons: Floats) -> Floats:
        """At the posterior mean of the path, as are ``quantiles`` and ``mean``."""
        horizons = self.resolved(horizons)
        end = int(self.start.max() + min(horizons.max(), 1e9)) + 1
        coefs = self._coefs(min(end, self.path.n_periods) if self.is_level else end)
        return self._survival_under(coefs, horizons)

    def survival_draws(
        self, horizons: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """Survival under each of some joint draws of the path."""
        horizons = self.resolved(horizons)
        first, end = int(self.start.min()), int(self.start.max() + horizons.max()) + 1
        coefs = np.zeros((end, self.design.shape[1]))
        batch = max(_DRAW_CELLS // ((end - first) * self.path.mean.shape[1]), 1)
        for done in range(0, n_draws, batch):
            for states in self.path.draw(first, end, min(batch, n_draws - done), rng).swapaxes(
                0, 1
            ):
                coefs[first:] = states[:, : coefs.shape[1]]
                yield self._survival_under(coefs, horizons)

    def quantiles(self, levels: Floats) -> Floats:
        """The smallest lives r with P(life <= r) >= level; infinite if there is none in reach."""
        targets = -np.log1p(-levels)
        result = np.full((len(self.start), len(levels)), np.inf)
        for part in self._follow(targets, last_hazard_holds=self.is_level):
            totals = part.totals
            for column, target in enumerate(targets):
                found = np.flatnonzero((totals[:, 0] < target) & (totals[:, -1] >= target))
                slots = (totals[found, 1:] < target).sum(axis=1)
                inside = (target - totals[found, slots]) / part.hazards[found, slots]
                elapsed = np.maximum(part.first + slots - self.start[part.rows[found]], 0)
                if not self.continuous:
                    inside = np.maximum(np.ceil(inside * (1 - 1e-12)), 1)
                result[part.rows[found], column] = elapsed + inside
        return result

    def mean(self) -> Floats:
        """The area under the survival curve; infinite if the hazard fades before all fail."""
        area, reached = np.zeros((2, len(self.start)))
        for part in self._follow(np.array([NEGLIGIBLE_HAZARD]), last_hazard_holds=True):
            lived = part.lengths * exprel(-part.hazards * part.lengths)
            if not self.continuous:
                lived /= exprel(-part.hazards)  # the period of the event counts in full
            area[part.rows] += (np.exp(-part.totals[:, :-1]) * lived).sum(axis=1)
            reached[part.rows] = part.totals[:, -1]
        return np.where(reached < NEGLIGIBLE_HAZARD, np.inf, area)

    def _survival_under(self, coefs: Floats, horizons: Floats) -> Floats:
        """Past the last period of ``coefs``, its hazard holds."""
        result = np.empty((len(self.start), len(horizons)))
        for rows, first in self._groups(len(coefs), min(horizons.max() + 2, len(coefs))):
            reach = int(min(first + horizons.max() + 2, len(coefs)))
            hazards = self._hazards(rows, coefs[first:reach])
            before = np.cumsum(hazards * self._lengths(rows, first, hazards.shape[1]), axis=1)
            before = np.column_stack([np.zeros(len(rows)), before[:, :-1]])
            ends = self.start[rows, None] + horizons
            slots = np.minimum(ends - first, hazards.shape[1] - 1).astype(np.intp)
            inside = np.where(slots == 0, horizons, ends - first - slots)
            with np.errstate(over="ignore"):
                total = inside * np.take_along_axis(hazards, slots, 1)
            result[rows] = np.exp(-total - np.take_along_axis(before, slots, 1))
        return result

    def _follow(self, targets: Floats, *, last_hazard_holds: bool) -> Iterator[_Stretch]:
        """Follows each row until its cumulative hazard has passed every target that it can."""
        fitted = self.path.n_periods
        reach = fitted if self.is_level else max(fitted, int(self.start.max())) + MAX_SEARCH
        coefs = self._coefs(fitted)
        for rows, first in self._groups(reach, span=64):
            spent = np.zeros(len(rows))
            limit = reach if self.is_level else max(fitted, first) + MAX_SEARCH
            while len(rows) and first < limit:
                stop = min(first + max(_BLOCK_CELLS // len(rows) // 4, 16), first + 256, limit)
                if stop > len(coefs):
                    coefs = self._coefs(min(2 * stop, reach))
                hazards = self._hazards(rows, coefs[first:stop])
                lengths = self._lengths(rows, first, stop - first)
                if stop == limit and last_hazard_holds:
                    lengths[:, -1] = _FOR_EVER
                totals = np.column_stack([spent, hazards * lengths]).cumsum(axis=1)
                yield _Stretch(rows, first, hazards, lengths, totals)
                spent, first = totals[:, -1], stop
                going = (spent < targets.max()) & ~self._fades(rows, coefs, stop, spent, targets)
                rows, spent = rows[going], spent[going]

    def _coefs(self, n_periods: int) -> Floats:
        return self.path.means(n_periods)[:, : self.design.shape[1]]

    def _hazards(self, rows: Ints, coefs: Floats) -> Floats:
        return period_hazard(self.link, self.design[rows] @ coefs.T, self.width)

    def _lengths(self, rows: Ints, first: int, count: int) -> Floats:
        return np.clip(first + 1 + np.arange(count) - self.start[rows, None], 0, 1)

    def _groups(self, n_periods: int, span: float) -> list[tuple[Ints, int]]:
        """Batches of rows that start in one period; rows past the last are put in it."""
        periods = np.minimum(self.start, n_periods - 1).astype(np.intp)
        size = max(int(_BLOCK_CELLS // span), 1)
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
