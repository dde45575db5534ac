"""Mean remaining life by age alone."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from skrel._core.persistence import saved_as
from skrel._core.typing import Bools, Floats, Ints
from skrel.rul._estimates._base import CrossFit, Estimate
from skrel.rul._fleet import TrainingFleet
from skrel.rul._histories import Histories

N_AGES = 96
#: A unit older than all in training has this share of a typical life left.
OVERDUE_SHARE = 0.05


@saved_as("rul.age")
@dataclass
class AgeEstimate(Estimate):
    ages: Floats
    lives: Floats

    def predict(self, histories: Histories, rows: Ints, features: Floats, memory: Floats) -> Floats:
        return np.interp(histories.ages[rows], self.ages, self.lives)


def fit_age(fleet: TrainingFleet) -> CrossFit:
    # The age of a mid-life unit is unknown, so it counts only among its like.
    counted = fleet.teaches & (
        fleet.histories.midlife == fleet.histories.midlife[fleet.teaches].all()
    )
    others = [counted & (fleet.folds != fold) for fold in range(fleet.n_folds)]
    by_fold = [_tabulate(fleet, units if units.any() else counted) for units in others]
    return CrossFit("age", _tabulate(fleet, counted), by_fold)


def _tabulate(fleet: TrainingFleet, units: Bools) -> Estimate:
    """A failed unit's life is blurred by a kernel; a running unit's is spread out already."""
    lives, failed, n_draws = (
        fleet.failure_ages[units],
        fleet.failed[units],
        fleet.failure_ages.shape[1],
    )
    logs = np.log(lives[failed, 0] + fleet.life_offset)
    width = 0.5 * logs.std() * len(logs) ** -0.3 if len(logs) > 1 else 0.1
    blur = np.exp(width * ndtri((np.arange(n_draws) + 0.5) / n_draws))
    lives[failed] *= blur / blur.mean()
    order = np.argsort(lives, axis=None)
    lives, weights = lives.ravel()[order], fleet.weights[units].repeat(n_draws)[order]
    alive, total = (np.append(x[::-1].cumsum()[::-1], 0) for x in (weights, weights * lives))

    def area_beyond(ages: Floats) -> Floats:
        first = lives.searchsorted(ages)
        return total[first] - ages * alive[first]

    ages = np.linspace(0, min(lives[-1], 3 * fleet.histories.ages.max()) + 1, N_AGES)
    area = area_beyond(ages) - area_beyond(np.minimum(ages + fleet.horizon, lives[-1] + 1))
    stray, overdue = weights.mean(), min(OVERDUE_SHARE * fleet.typical_life, fleet.horizon)
    return AgeEstimate(ages, (area + stray * overdue) / (alive[lives.searchsorted(ages)] + stray))
