"""The frames that a fitted model returns: coefficient paths, their steps, and survival curves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from skrel._core.checks import check_result_size
from skrel._core.typing import Array, Floats, TableLike
from skrel._panel import Panel, make_table
from skrel.hazard._state.layout import StateLayout
from skrel.hazard._state.life import PeriodLife
from skrel.hazard._state.links import period_hazard
from skrel.hazard._state.path import StatePath, lowest_correlation_eigenvalue

BAND_COLUMNS = ("estimate", "std_error", "lower", "upper")


@dataclass
class PathReport:
    path: StatePath
    layout: StateLayout
    feature_names: list[str]
    #: When each fitted period opens.
    times: Array

    @property
    def names(self) -> list[str]:
        intercept = "(intercept)" if "intercept" in self.feature_names else "intercept"
        return [intercept, *self.feature_names]

    def bands(self, levels: Floats) -> TableLike:
        outward = self.layout.to_coefs()
        mean = self.path.mean[1:] @ outward.T
        variance = ((outward @ self.path.total_cov[1:]) * outward).sum(axis=2)
        std = np.sqrt(np.maximum(variance, 0))
        return self._table(mean, std, *(mean + z * std for z in ndtri(levels)))

    def resampled_bands(self, paths: Floats, levels: Floats) -> TableLike:
        mean = self.path.mean[1:] @ self.layout.to_coefs().T
        return self._table(mean, paths.std(axis=0, ddof=1), *np.quantile(paths, levels, axis=0))

    def steps(self, *, standardize: bool) -> TableLike:
        (steps, cov), dynamics = self.path.steps(), self.path.dynamics
        if not standardize:
            steps = steps @ self.layout.steps_to_user(dynamics.loading).T
        elif lowest_correlation_eigenvalue(dynamics.step_cov) < 1e-14:
            raise ValueError(
                "state_cov_ is singular, so steps have no scale. Set standardize=False."
            )
        else:
            steps = np.linalg.solve(np.linalg.cholesky(cov), steps[:, :, None])[:, :, 0]
        drifting = np.r_[0, 1 + self.layout.columns][self.layout.drifting]
        table = make_table(dict(enumerate([self.times, *steps.T])), [0])
        return table.rename_axis("time").set_axis([self.names[i] for i in drifting], axis=1)

    def _table(self, *cells: Floats) -> TableLike:
        names, times = self.names, self.times
        columns = {"coefficient": np.repeat(names, len(times)), "time": np.tile(times, len(names))}
        for name, values in zip(BAND_COLUMNS, cells, strict=True):
            columns[name] = values.T.ravel()
        return make_table(columns, ["coefficient", "time"])


def survival_curves(
    panel: Panel,
    opens: Floats,
    life: PeriodLife,
    horizons: int | Floats,
    levels: Floats,
    n_draws: int,
    rng: np.random.Generator,
) -> TableLike:
    """Each unit's survival from its first row on, with the features of its later rows.

    ``horizons`` are lives, or a number of periods at whose ends the curve is wanted.
    """
    units, firsts, stops = panel.units, panel.offsets[:-1], panel.offsets[1:]
    if units[0] is None:
        units, firsts = np.arange(len(panel.order)), np.argsort(panel.order)
        stops = firsts + 1
    now = life.start[firsts]
    if isinstance(horizons, int):
        check_result_size(len(units), 6 * horizons, "n_periods")
        n_periods, ahead = horizons, np.arange(1, horizons + 1) - now[:, None] % 1
        labels = life.width * ahead
    else:
        check_result_size(len(units), 6 * len(horizons), "times")
        labels = np.tile(horizons, (len(units), 1))
        ahead = life.resolved(labels / life.width)
        n_periods = max(int(np.ceil((now % 1).max() + ahead.max())), 1)
    low, end, d = int(now.min()), int(now.max()) + n_periods, life.design.shape[1]
    check_result_size(end - low, n_draws * life.path.mean.shape[1], "n_draws")
    draws = life.path.draw(low, end, n_draws, rng)[:, :, :d]
    coefs = np.concatenate([life.path.means(end)[low:, None, :d], draws], axis=1)

    curves = np.empty((*ahead.shape, 4))
    for unit, (first, stop) in enumerate(zip(firsts, stops, strict=True)):
        periods = int(now[unit]) + np.arange(n_periods)
        rows = first + np.searchsorted(opens[first + 1 : stop], periods, side="right")
        eta = coefs[periods - low] @ life.design[rows, :, None]
        hazards = period_hazard(life.link, eta[:, :, 0], life.width)
        survival = np.exp(-_cumulative_hazard(hazards, now[unit] % 1, ahead[unit]))
        curves[unit, :, 0] = survival[:, 0]
        curves[unit, :, 1] = survival[:, 1:].std(axis=1)
        curves[unit, :, 2:] = np.quantile(survival[:, 1:], levels, axis=1).T
    columns: dict[str, Any] = {
        "unit": np.repeat(units, ahead.shape[1]).tolist(),
        "horizon": labels.ravel(),
    }
    columns |= dict(zip(BAND_COLUMNS, curves.reshape(-1, 4).T, strict=True))
    return make_table(columns, ["unit", "horizon"])


def _cumulative_hazard(hazards: Floats, start: float, horizons: Floats) -> Floats:
    """Over each horizon from ``start``, which lies in the first period. Columns are paths."""
    opens = np.maximum(np.arange(len(hazards)), start)
    whole = hazards * (np.floor(opens) + 1 - opens)[:, None]
    before = np.vstack([np.zeros(hazards.shape[1]), whole[:-1].cumsum(axis=0)])
    slots = np.minimum(start + horizons, len(hazards) - 1).astype(np.intp)
    return before[slots] + hazards[slots] * (start + horizons - opens[slots])[:, None]
