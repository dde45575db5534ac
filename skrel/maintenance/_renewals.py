"""Counts the failures of the new units that take the place of failed ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import fftconvolve

from skrel._core.routing import final_step, unwrap
from skrel._core.typing import Floats, TableLike
from skrel._panel import schema_of
from skrel.maintenance._fitting import has_histories
from skrel.maintenance._fleet import Fleet, first_ages, flag_at, map_fleet

#: The first rows of at most this many units stand for a new one.
NEW_UNITS = 100
#: Time is cut into at least this many cells, and as many for each median life of a new unit.
CELLS = 24
#: A unit in service gets such fine cells for this many lives, and widening ones after that.
FINE_LIVES = 3
#: The furthest horizon, in median lives, and the most failures in one unit's place.
MAX_LIVES, MAX_FAILURES = 100, 1000
#: A further failure is left out once it is this unlikely.
NEGLIGIBLE = 1e-7


@dataclass
class Renewals:
    #: The times at which the survival of the units in service is needed.
    times: Floats
    #: For the fitted model and then each draw, of shape (len(times), n_horizons, n_k): given a
    #: failure in the cell that ends at a time, the chance of at least k by the horizon.
    chances: list[Floats]

    @classmethod
    def of(cls, model: Any, X: TableLike, horizons: Floats, n_draws: int, seed: int) -> "Renewals":
        new = Fleet(unwrap(model)[-1], _first_rows(model, X))
        start = first_ages(new.estimator, new.panel).mean()
        reach, life = horizons.max(), start + np.median(new.quantiles(np.array([0.5])))
        if reach > MAX_LIVES * life:
            raise ValueError(
                f"With renew=True, times must not reach past {MAX_LIVES} lives of a new unit, "
                f"which lasts about {life:g}; got {reach:g}."
            )
        grid = np.linspace(0, reach, CELLS * int(reach / life + 2) + 1)
        times = grid[grid <= FINE_LIVES * life][::2]
        if reach > FINE_LIVES * life:
            times = np.append(times, np.geomspace(times[-1], reach, CELLS))
        times = np.unique(np.append(times, horizons).clip(max=reach))
        left = horizons - np.append(0, (times[:-1] + times[1:]) / 2)[:, None]
        within = times[:, None] <= horizons

        ages = (grid - start).clip(0)
        chances = []
        for survival in (new.survival(ages), *new.survival_draws(ages, n_draws, seed)):
            sums = _sums_of_lives((1 - survival.mean(axis=0)) * (grid >= start))
            chances.append(np.stack([np.interp(left, grid, cdf) * within for cdf in sums], axis=2))
        n_k = max(each.shape[2] for each in chances)
        return cls(times, [np.pad(c, [(0, 0), (0, 0), (0, n_k - c.shape[2])]) for c in chances])

    def tails(self, survival: Floats, draw: int) -> Floats:
        """P(at least k failures in each unit's place by each horizon). Draw 0 is the fit."""
        return np.tensordot(-np.diff(survival, axis=1, prepend=1), self.chances[draw], axes=1)


def _sums_of_lives(cdf: Floats) -> list[Floats]:
    """The distribution functions of 0, 1, 2, ... lives in a row, by the trapezoid rule."""
    cells = np.diff(cdf)
    weights = (np.append(cells, 0) + np.append(2 * cdf[0], cells)) / 2
    sums = [np.ones(len(cdf)), cdf]
    while sums[-1][-1] > NEGLIGIBLE:
        if len(sums) > MAX_FAILURES:
            raise ValueError(
                f"With renew=True, one unit could be replaced over {MAX_FAILURES} times by the "
                "last of times. Look less far ahead."
            )
        following = fftconvolve(sums[-1], weights)[: len(cdf)]
        sums.append((following - np.append(cells, 0) * sums[-1][0] / 2).clip(0, 1))
    return sums


def _first_rows(model: Any, X: TableLike) -> TableLike:
    """A spread of the units' first rows, as the estimator of life sees them."""
    parts = map_fleet(_first_rows_of_table, model, X)
    if len(parts) == 1:
        return parts[0]
    return _first_rows_of_table(unwrap(model)[-1], pd.concat(parts))


def _first_rows_of_table(model: Any, X: TableLike) -> TableLike:
    estimator, X = final_step(model, X, "predict_survival_function")
    panel = schema_of(estimator).read(X)
    rows = panel.order[panel.offsets[:-1]] if has_histories(estimator) else panel.order
    from_new = ~flag_at(estimator, "midlife_col", panel, rows)
    rows = rows[from_new] if from_new.any() else rows
    return panel.table.take(rows[:: -(-len(rows) // NEW_UNITS)])
