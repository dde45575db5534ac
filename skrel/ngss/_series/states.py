"""The hidden level, or a quantity that follows from it, at each row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import poch

from skrel._core.checks import check_option, check_result_size, interval_levels, make_rng
from skrel._core.typing import Bools, Floats
from skrel.ngss._inference.estimate import ParameterEstimate
from skrel.ngss._level.numerics import bounded_exp
from skrel.ngss._level.smoother import LevelSmoother, assign_components, describe_power
from skrel.ngss._series.history import LevelRuns

QUANTITIES = ("level", "state", "mean", "volatility")
#: Draws of each row where a gamma law will not do: the fewest, the most, and the most in all.
FEWEST_DRAWS, MOST_DRAWS, DRAWN_CELLS = 256, 4096, 20_000_000

Columns = dict[str, Floats]


@dataclass
class HiddenQuantity:
    """One of ``QUANTITIES`` along sorted rows, mixed over the components of the fit."""

    fit: ParameterEstimate
    runs: LevelRuns
    name: str

    def __post_init__(self) -> None:
        family, name = self.fit.layout.family, check_option(self.name, "of", QUANTITIES)
        self._components = range(len(self.fit.components))
        # All are powers of the level, but for these two.
        self._is_location = name == "mean" and family.kind == "symmetric"
        self._is_noisy_spread = name == "volatility" and family.overdispersed

    def filtered(self, coverage: float | None, one_step: bool) -> Columns:
        part = slice(0, 2) if one_step else slice(2, 4)
        laws = [self.runs.filter(self.fit, i)[part].copy() for i in self._components]
        return self._add_noise(self._describe(laws, coverage))

    def smoothed(self, coverage: float | None) -> Columns:
        laws, skewed = [], np.zeros(len(self.runs.order), dtype=bool)
        for i in self._components:
            smoother = self._smoother(i)
            laws.append(smoother.matched_gamma())
            skewed |= smoother.unlike_gamma(np.isnan(self.runs.rows.y))
        columns = self._describe(laws, coverage)
        if skewed.any() and not self._is_location:
            for name, cells in self._describe_by_draws(skewed, coverage).items():
                columns[name][skewed] = cells
        return self._add_noise(columns)

    def draws(self, n: int, rng: np.random.Generator) -> Floats:
        """Whole paths given all rows, of shape (n, n_rows)."""
        which = assign_components(n, len(self._components), rng)
        draws = np.empty((n, len(self.runs.order)))
        for i, count in zip(*np.unique(which, return_counts=True), strict=True):
            if self._is_location:
                draws[which == i] = self._location(i)
                continue
            log_factor, power = self._power(i)
            draws[which == i] = np.exp(log_factor + power * self._smoother(i).log_draws(count, rng))
        if self._is_noisy_spread:
            return _count_spread(draws, self.fit.components[which, 1:2])
        return draws

    def _smoother(self, i: int) -> LevelSmoother:
        track, rows = self.runs.filter(self.fit, i), self.runs.rows
        return LevelSmoother.of(track, self.fit.components[i, 0], rows.gaps, rows.offsets)

    def _location(self, i: int) -> Floats:
        return self.runs.rows.predictors(self.fit.layout, self.fit.components[i])[1]

    def _power(self, i: int) -> tuple[Floats, float]:
        """Writes the quantity as a factor, whose log is returned, times a power of the level."""
        layout, theta = self.fit.layout, self.fit.components[i]
        eta, kind = self.runs.rows.predictors(layout, theta)[0], layout.family.kind
        if self.name in ("level", "state") or self._is_noisy_spread:
            return eta * (self.name != "level"), 1.0
        nu, k, _ = layout.family.constants(theta[layout.shapes])
        factor, power = 1.0, -1 / nu
        if kind == "count":
            power = 1.0 if self.name == "mean" else 0.5
        elif kind == "positive":
            factor = poch(k, 1 / nu)
            factor = factor if self.name == "mean" else np.sqrt(poch(k, 2 / nu) - factor**2)
        return np.log(factor) + power * eta, power

    def _add_noise(self, state: Columns) -> Columns:
        """Turns the state into the spread of noisy counts; its moments to first order."""
        if not self._is_noisy_spread:
            return state
        chi = 1 / np.mean(1 / self.fit.components[:, 1])
        spread = {name: _count_spread(cells, chi) for name, cells in state.items()}
        slope = (0.5 + state["estimate"] / chi) / spread["estimate"].clip(1e-300)
        return spread | {"std_error": slope * state["std_error"]}

    def _describe(self, laws: list[Any], coverage: float | None) -> Columns:
        if self._is_location:
            each = np.array([self._location(i) for i in self._components])
            moments = {"estimate": each.mean(axis=0), "std_error": each.std(axis=0)}
            return moments | _quantile_columns(each, coverage)
        levels = None if coverage is None else interval_levels(coverage)
        factors, powers = zip(*map(self._power, self._components), strict=True)
        shape, rate = np.swapaxes(laws, 0, 1)
        return describe_power(shape, rate, np.array(factors), np.array(powers)[:, None], levels)

    def _describe_by_draws(self, rows: Bools, coverage: float | None) -> Columns:
        rng, parts, count = make_rng(self.fit.seed), [], len(self._components)
        n_draws = int(np.clip(DRAWN_CELLS // rows.sum(), FEWEST_DRAWS, MOST_DRAWS))
        check_result_size(int(rows.sum()), n_draws, "Smoothing across these gaps")
        for i in self._components:
            log_factor, power = self._power(i)
            logs = self._smoother(i).log_draws_at(rows, -(-n_draws // count), rng)
            parts.append(bounded_exp(log_factor[rows] + power * logs))
        draws, moments = np.concatenate(parts), {}
        if power != 1:
            with np.errstate(over="ignore"):
                moments = {"estimate": draws.mean(axis=0), "std_error": draws.std(axis=0)}
        return moments | _quantile_columns(draws, coverage)


def _count_spread(mean: Floats, chi: Any) -> Floats:
    return np.sqrt(mean) * np.sqrt(1 + mean / chi)


def _quantile_columns(draws: Floats, coverage: float | None) -> Columns:
    if coverage is None:
        return {}
    quantiles = np.quantile(draws, [0.5, *interval_levels(coverage)], axis=0)
    return dict(zip(("median", "lower", "upper"), quantiles, strict=True))
