"""What a fitted NGSSRegressor can be asked."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, poch

from skrel._core.checks import (
    check_integer,
    check_option,
    check_quantiles,
    check_result_size,
    check_sample_weight,
    interval_levels,
    make_rng,
)
from skrel._core.typing import Array, Bools, Floats, Ints, Seed, TableLike
from skrel._panel import Panel, Schema, make_table, over_partitions
from skrel.ngss._base import GammaLevelEstimator, warn
from skrel.ngss._forecast import Paths, path_moments, path_quantiles
from skrel.ngss._history import History, Runs
from skrel.ngss._laws import Law
from skrel.ngss._levels import Smoother, describe_power, share_out
from skrel.ngss._numerics import bounded_exp
from skrel.ngss._reading import read_response, read_rows
from skrel.ngss._series import SeriesLikelihood

QUANTITIES = ("level", "state", "mean", "volatility")
METHODS = ("paths", "discount")
#: A level whose gamma shape is below this says next to nothing.
VAGUE = 0.5
#: Draws of each row where a gamma law will not do: the fewest, the most, and the most in all.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_CELLS = 256, 4096, 20_000_000


class SeriesPredictions(GammaLevelEstimator):
    """Methods that take ``X`` and ``y`` start from the level just before the first row given.

    Where both may be left out, they stand for all the rows that the model has seen.
    """

    point: str
    _schema: Schema
    _history: History | None
    #: The labels of the rows seen, if they had any.
    _index: Any
    _centre: float | None

    @over_partitions
    def predict(self, X: TableLike) -> Floats:
        """The mean or median of y, as ``point`` says.

        A row inside the training span is predicted one step ahead. Later rows are forecast along
        paths: those of ``X`` will be observed, and the time steps that it skips will not.
        """
        runs = self._to_forecast(X)[0]
        if self._predicts_median():
            return runs.restore(path_quantiles(self._fit, runs, np.array([0.5]))[:, 0])
        return runs.restore(_warn_if_infinite(path_moments(self._fit, runs)[0]))

    @property
    def fitted_values_(self) -> Floats:
        runs = self._observed(None, None)[0]
        law = Law.ahead(self._fit, runs)
        median = self._predicts_median()
        return runs.restore(law.quantile(0.5) if median else _warn_if_infinite(law.moments()[0]))

    @over_partitions
    def predict_quantiles(
        self, X: TableLike, quantiles: ArrayLike, *, method: str = "paths"
    ) -> Floats:
        """Quantiles of y, of shape (n_rows, len(quantiles)). See ``forecast`` for ``method``."""
        levels, runs = check_quantiles(quantiles), self._to_forecast(X, method)[0]
        check_result_size(len(runs.order), len(levels), "quantiles")
        return runs.restore(self._quantiles(runs, levels, method))

    @over_partitions
    def predict_interval(
        self, X: TableLike, coverage: float = 0.9, *, method: str = "paths"
    ) -> Floats:
        """Central intervals of y, of shape (n_rows, 2)."""
        return self.predict_quantiles(X, interval_levels(coverage), method=method)

    def forecast(self, X: TableLike, coverage: float = 0.9, *, method: str = "paths") -> TableLike:
        """A DataFrame with the ``mean``, ``std``, ``median``, ``lower`` and ``upper`` of y.

        With ``method="paths"`` the earlier rows of ``X`` will be observed: moments are exact, and
        quantiles past the first step come from 4,096 simulated paths. With ``"discount"`` they
        will be missing, and all is exact. A moment that does not exist is infinite.
        """
        runs, panel = self._to_forecast(X, method)
        quantiles = self._quantiles(runs, np.r_[0.5, interval_levels(coverage)], method)
        paths = method == "paths"
        moments = path_moments(self._fit, runs) if paths else Law.ahead(self._fit, runs).moments()
        return self._frame(runs, panel, _law_columns(*moments, *quantiles.T))

    def one_step(
        self, X: TableLike = None, y: ArrayLike | None = None, *, coverage: float = 0.9
    ) -> TableLike:
        """The law of each y given those before it: ``forecast``'s columns and the ``cdf`` at y."""
        runs, panel = self._observed(X, y)
        law = Law.ahead(self._fit, runs)
        quantiles = [law.quantile(level) for level in (0.5, *interval_levels(coverage))]
        columns = _law_columns(*law.moments(), *quantiles) | {"cdf": law.tail(runs.rows.y)}
        return self._frame(runs, panel, columns)

    def log_density(self, X: TableLike = None, y: ArrayLike | None = None) -> Floats:
        """The one-step log predictive density of each row; NaN where y is missing."""
        runs, count = self._observed(X, y)[0], len(self._fit.components)
        density = logsumexp([runs.filter(self._fit, i)[4] for i in range(count)], axis=0)
        return runs.restore(np.where(np.isnan(runs.rows.y), np.nan, density - np.log(count)))

    def score(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The mean one-step log predictive density of the rows whose y is not missing."""
        densities = self.log_density(X, y)
        weights = check_sample_weight(sample_weight, len(densities))
        weights = np.where(np.isnan(densities), 0.0, 1.0 if weights is None else weights)
        if not weights.any():
            raise ValueError("There is nothing to score: y is NaN on every row that has weight.")
        return float(np.average(densities[weights > 0], weights=weights[weights > 0]))

    def residuals(
        self,
        X: TableLike = None,
        y: ArrayLike | None = None,
        *,
        kind: str = "quantile",
        random_state: Seed = None,
    ) -> Floats:
        """One-step "quantile", "pearson" or "deviance" residuals.

        They are NaN where y is missing, and Pearson's also where the variance does not exist.
        Quantile residuals of counts are randomised, by default with the model's own seed.
        """
        check_option(kind, "kind", ("quantile", "pearson", "deviance"))
        runs = self._observed(X, y)[0]
        rng = make_rng(self._fit.seed if random_state is None else random_state)
        return runs.restore(Law.ahead(self._fit, runs).residuals(runs.rows.y, kind, rng))

    def filter(
        self,
        X: TableLike = None,
        y: ArrayLike | None = None,
        *,
        of: str = "level",
        coverage: float | None = 0.95,
        one_step: bool = False,
    ) -> TableLike:
        """The level given the rows up to each row, or with ``one_step`` those before it.

        Parameters
        ----------
        X, y : table and array, default=None
            By default, the rows seen so far.
        of : {"level", "state", "mean", "volatility"}, default="level"
            The state includes the covariates. The last two are the mean and standard deviation
            of y, given the state.
        coverage : float or None, default=0.95
            None skips the quantiles.
        one_step : bool, default=False

        Returns
        -------
        DataFrame
            ``estimate`` (the mean), ``std_error``, ``median``, ``lower`` and ``upper``.
        """
        runs, panel = self._observed(X, y)
        part = slice(0, 2) if one_step else slice(2, 4)
        laws = [runs.filter(self._fit, i)[part].copy() for i in range(len(self._fit.components))]
        return self._frame(runs, panel, self._describe(runs, laws, of, coverage))

    def smooth(
        self,
        X: TableLike = None,
        y: ArrayLike | None = None,
        *,
        of: str = "level",
        coverage: float | None = 0.95,
    ) -> TableLike:
        """As ``filter``, given the later rows too.

        The mean and variance of the level are exact. All else comes from the gamma law that has
        those two, or from draws across missing rows, where that law is far off.
        """
        runs, panel = self._observed(X, y)
        laws, skewed = [], np.zeros(len(runs.order), dtype=bool)
        for i in range(len(self._fit.components)):
            smoother = self._smoother(runs, i)
            laws.append(smoother.matched_gamma())
            skewed |= smoother.unlike_gamma(np.isnan(runs.rows.y))
        columns = self._describe(runs, laws, of, coverage)
        if skewed.any() and not self._is_location(of):
            for name, cells in self._describe_by_draws(runs, skewed, of, coverage).items():
                columns[name][skewed] = cells
        return self._frame(runs, panel, columns)

    def sample_states(
        self,
        X: TableLike = None,
        y: ArrayLike | None = None,
        *,
        n_samples: int = 1,
        of: str = "level",
        random_state: Seed = None,
    ) -> Floats:
        """Exact draws of whole paths given all rows, of shape (n_samples, n_rows)."""
        runs, rng = self._observed(X, y)[0], self._rng(random_state)
        check_result_size(len(runs.order), check_integer(n_samples, "n_samples", 1), "n_samples")
        which = share_out(n_samples, len(self._fit.components), rng)
        draws = np.empty((n_samples, len(runs.order)))
        for i, count in zip(*np.unique(which, return_counts=True), strict=True):
            if self._is_location(of):
                draws[which == i] = self._location(runs, i)
                continue
            log_factor, power = self._power(runs, i, of)
            logs = self._smoother(runs, i).log_draws(count, rng)
            draws[which == i] = np.exp(log_factor + power * logs)
        return runs.restore(draws.T).T

    def sample(self, X: TableLike, n_samples: int = 1, *, random_state: Seed = None) -> Floats:
        """Simulated series of y, of shape (n_samples, n_rows).

        Each unit starts from its level just before its first row in ``X``.
        """
        runs, rng = self._runs(X)[0], self._rng(random_state)
        check_result_size(len(runs.order), check_integer(n_samples, "n_samples", 1), "n_samples")
        which, offsets = share_out(n_samples, len(self._fit.components), rng), runs.rows.offsets
        draws = np.empty((len(runs.order), n_samples))
        for run in range(len(offsets) - 1):
            paths = Paths(self._fit, runs, run, which, rng)
            for row in range(offsets[run], offsets[run + 1]):
                draws[row] = paths.draw(row)
        return runs.restore(draws).T

    def _likelihood_of(self, X: TableLike, y: Any) -> SeriesLikelihood:
        layout, panel = self._fitted().layout, self._schema.read(X)
        rows = read_rows(self._schema, panel, read_response(y, panel, layout.family), self._centre)
        if np.isnan(rows.y).all():
            raise ValueError("y is NaN on every row. Pass rows that were observed.")
        return SeriesLikelihood(layout, rows, self._fitted_prior())

    def _runs(
        self, X: TableLike, y: Any = None, *, split: bool = False, needs_y: bool = False
    ) -> tuple[Runs, Panel]:
        fit = self._fitted()
        panel = self._schema.read(X)
        check_result_size(len(panel.order), len(fit.components), "The posterior")
        target = read_response(y, panel, fit.layout.family) if needs_y else None
        rows = read_rows(self._schema, panel, target, self._centre)
        if self._history is None:
            starts = np.repeat(fit.priors[..., None], len(panel.units), axis=2)
            return Runs(rows, starts, panel.order), panel
        own_gaps = self._schema.reserved["gap_col"] is not None
        return self._history.join(fit, panel, rows, own_gaps=own_gaps, split=split), panel

    def _observed(self, X: TableLike, y: Any) -> tuple[Runs, Panel | None]:
        if X is not None or y is not None:
            return self._runs(X, y, needs_y=True)
        self._fitted()
        if self._history is None:
            raise ValueError("This model has seen no rows. Pass X and y, or call update first.")
        return self._history.runs, None

    def _trace(self, X: TableLike, y: Any, unit: Any) -> tuple[Any, Ints, Array, Floats]:
        """For displays: a unit, by default the first, with its rows, times and y in time order."""
        runs, panel = self._observed(X, y)
        if panel is not None:
            unit, rows = panel.rows_of(unit)
            return unit, rows, panel.time_axis(rows)[0], runs.restore(runs.rows.y)[rows]
        assert self._history is not None
        units = self._history.units
        if unit is not None and unit not in units:
            raise ValueError(
                f"The model has seen no unit {unit!r}; its ids look like {units[0]!r}."
            )
        run = 0 if unit is None else units.index(unit)
        part = slice(*runs.rows.offsets[run : run + 2])
        return units[run], runs.order[part], self._history.axis[part], runs.rows.y[part]

    def _frame(self, runs: Runs, panel: Panel | None, columns: dict[str, Floats]) -> TableLike:
        restored = {name: runs.restore(cells) for name, cells in columns.items()}
        if panel is not None:
            return panel.table.result_frame(restored)
        table = make_table(restored, [])
        return table if self._index is None else table.set_axis(self._index)

    def _to_forecast(self, X: TableLike, method: str = "paths") -> tuple[Runs, Panel]:
        runs, panel = self._runs(X, split=True)
        log_w, gaps = np.log(self._fit.components[:, 0]).mean(), runs.rows.gaps
        log_shape = np.repeat(runs.starts[:, 0].mean(axis=0), np.diff(runs.rows.offsets))
        lost = np.maximum(log_shape + gaps * log_w, (gaps - 1) * log_w) < np.log(VAGUE)
        if method == "paths" and lost.any():
            row = int(lost.argmax())
            warn(
                f"The row of {panel.describe(row)} follows {gaps[row] - 1:g} skipped steps. They "
                "count as missing, which leaves almost nothing known of the level, so medians and "
                "intervals there are extreme. Pass a row for every step up to it."
            )
        return runs, panel

    def _predicts_median(self) -> bool:
        point = check_option(self.point, "point", ("auto", "mean", "median"))
        return point == "median" or (point == "auto" and self._fit.layout.family.kind == "positive")

    def _quantiles(self, runs: Runs, levels: Floats, method: str) -> Floats:
        if check_option(method, "method", METHODS) == "paths":
            return path_quantiles(self._fit, runs, levels)
        law = Law.ahead(self._fit, runs)
        return np.column_stack([law.quantile(level) for level in levels])

    def _smoother(self, runs: Runs, i: int) -> Smoother:
        track, discount = runs.filter(self._fit, i), self._fit.components[i, 0]
        return Smoother.of(track, discount, runs.rows.gaps, runs.rows.offsets)

    def _is_location(self, of: str) -> bool:
        symmetric = self._fit.layout.family.kind == "symmetric"
        return check_option(of, "of", QUANTITIES) == "mean" and symmetric

    def _location(self, runs: Runs, i: int) -> Floats:
        return runs.rows.predictors(self._fit.layout, self._fit.components[i])[1]

    def _power(self, runs: Runs, i: int, of: str) -> tuple[Floats, float]:
        """Writes a quantity as a factor, whose log is returned, times a power of the level."""
        layout, theta = self._fit.layout, self._fit.components[i]
        eta, kind = runs.rows.predictors(layout, theta)[0], layout.family.kind
        if of in ("level", "state"):
            return eta * (of == "state"), 1.0
        nu, k, _ = layout.family.constants(theta[layout.shapes])
        factor, power = 1.0, -1 / nu
        if kind == "count":
            power = 1.0 if of == "mean" else 0.5
        elif kind == "positive":
            factor = poch(k, 1 / nu)
            factor = factor if of == "mean" else np.sqrt(poch(k, 2 / nu) - factor**2)
        return np.log(factor) + power * eta, power

    def _describe(
        self, runs: Runs, laws: list[Any], of: str, coverage: float | None
    ) -> dict[str, Floats]:
        levels = None if coverage is None else interval_levels(coverage)
        if self._is_location(of):
            each = np.array([self._location(runs, i) for i in range(len(laws))])
            columns = {"estimate": each.mean(axis=0), "std_error": each.std(axis=0)}
            if levels is not None:
                quantiles = np.quantile(each, [0.5, *levels], axis=0)
                columns |= dict(zip(("median", "lower", "upper"), quantiles, strict=True))
            return columns
        factors, powers = zip(*(self._power(runs, i, of) for i in range(len(laws))), strict=True)
        shape, rate = np.swapaxes(laws, 0, 1)
        return describe_power(shape, rate, np.array(factors), np.array(powers)[:, None], levels)

    def _describe_by_draws(
        self, runs: Runs, rows: Bools, of: str, coverage: float | None
    ) -> dict[str, Floats]:
        rng, parts, count = make_rng(self._fit.seed), [], len(self._fit.components)
        n_draws = int(np.clip(_DRAWN_CELLS // rows.sum(), _FEWEST_DRAWS, _MOST_DRAWS))
        check_result_size(int(rows.sum()), n_draws, "Smoothing across these gaps")
        for i in range(count):
            log_factor, power = self._power(runs, i, of)
            logs = self._smoother(runs, i).log_draws_at(rows, -(-n_draws // count), rng)
            parts.append(bounded_exp(log_factor[rows] + power * logs))
        draws, columns = np.concatenate(parts), {}
        if power != 1:
            with np.errstate(over="ignore"):
                columns = {"estimate": draws.mean(axis=0), "std_error": draws.std(axis=0)}
        if coverage is not None:
            quantiles = np.quantile(draws, [0.5, *interval_levels(coverage)], axis=0)
            columns |= dict(zip(("median", "lower", "upper"), quantiles, strict=True))
        return columns


def _law_columns(mean: Floats, variance: Floats, *quantiles: Floats) -> dict[str, Floats]:
    names = "mean", "std", "median", "lower", "upper"
    return dict(zip(names, (mean, np.sqrt(variance), *quantiles), strict=True))


def _warn_if_infinite(mean: Floats) -> Floats:
    if np.isinf(mean).any():
        warn(
            f"The predictive mean is infinite at {np.isinf(mean).sum()} row(s), where too little "
            "is known of the level. Use point='median', and check X for extreme values."
        )
    return mean
